"""A result as the text of a function, and the error of running that text."""

import keyword
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from .._core.checks import check_choice
from .._core.types import UserFunction
from .dialects import LANGUAGES, Dialect, dialect, evaluated
from .numbers import NumberType

Steps = list[tuple[str, str]]  # assignments in Python's syntax; the result is p
_SAMPLED_INPUTS = 1 << 20
_C_WORDS = """auto bool case char const default do double enum extern float goto inline int long main register restrict
    short signed sizeof static struct switch typedef union unsigned void volatile"""
_CUDA_WORDS = "catch delete false namespace new operator private public template this throw true typename using virtual"
_RESERVED = {"c": _C_WORDS, "cuda": f"{_C_WORDS} {_CUDA_WORDS}", "python": "abs int float float16 float32 bfloat16"}


@dataclass(frozen=True)
class SourceError:
    """How far the code of `to_source` is from a function, with the rounding of each operation."""

    error: float
    """The largest, and relative where the result's is. Weights do not count."""
    ulps: float
    """The largest absolute error, in units of the last place of the true value."""
    at: float
    """The input with the most ulps."""
    inputs: int
    exhaustive: bool
    """True if every input that the type has in the domain was tried."""


class PieceTable(NamedTuple):
    """Variables that differ by the piece. For integer positions, t is the distance from the origin."""

    inner_breaks: np.ndarray
    columns: dict[str, np.ndarray]
    integer_origins: np.ndarray | None = None
    is_even: bool = False


class Program(NamedTuple):
    steps: Steps
    kind: NumberType
    intervals: list[list[Any]]
    error: float
    is_relative: bool
    table: PieceTable | None = None

    def source(self, language: str, name: str) -> str:
        check_choice(language, "language", LANGUAGES)
        is_word = isinstance(name, str) and re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII)
        if not is_word or keyword.iskeyword(name) or name in _RESERVED[language].split():
            raise ValueError(f"name must be an identifier, and no reserved word, not {name!r}")
        self.kind.check_range(np.array(self.intervals, float), "an end of the domain")
        style, low, high = dialect(language, self.kind, name), self.intervals[0][0], self.intervals[-1][1]
        measure = "Relative error" if self.is_relative else "Error"
        note = f"{measure} {self.error:.3g} on [{low!r}, {high!r}], before rounding."
        if (bits := self.kind.fraction_bits) is not None:
            note += f" The argument and the result count units of 2^-{bits}."
        steps = [(left, style.written(right)) for left, right in self.steps]
        write = self._in_python if language == "python" else self._in_c
        lines = write(style, name, note, steps, language)
        return "\n".join([style.preamble, ""] * bool(style.preamble) + lines) + "\n"

    def _tables(self, style: Dialect, suffixes: tuple[str, str]) -> Iterator[tuple[str, str, str]]:
        """The name, the type and the entries of each."""
        assert self.table is not None
        breaks, columns, origins, _ = self.table
        # The last break is only there because C has no empty arrays.
        tables = {"breaks": np.append(breaks, breaks[-1:] if len(breaks) else np.zeros(1, breaks.dtype))}
        for label, values in (tables | columns | ({} if origins is None else {"origin": origins})).items():
            if values.dtype.kind == "f":
                kind, entries = style.stored or style.type, (style.literal(own) for own in values.tolist())
            else:
                is_unsigned = values.dtype.kind == "u"
                kind = "unsigned " * is_unsigned + "long long"
                entries = (
                    f"{own}{suffixes[is_unsigned]}" if own > -(2**63) else f"{own + 1} - 1" for own in values.tolist()
                )
            yield label, kind, textwrap.fill(", ".join(entries) + ",", 116, break_on_hyphens=False)

    def _in_python(self, style: Dialect, name: str, note: str, steps: Steps, _: str) -> list[str]:
        head, body = [], [f"# {note}"]
        has_integers = self.table is not None and self.table.integer_origins is not None
        if has_integers or self.kind.name != "float64":
            body.append(f"x = {'int' if has_integers or style.type == 'long long' else style.type}(x)")
        if self.table is not None:
            head = ["import bisect as _bisect", ""]
            body.append(f"k = _bisect.bisect({name}_breaks, x, 0, {len(self.table.inner_breaks)})")
            for label, _, entries in self._tables(style, ("", "")):
                head += [f"{name}_{label} = (", textwrap.indent(entries, "    "), ")"]
                body += [f"{label} = {name}_{label}[k]"] * (label != "breaks")
            head, body = [*head, "", ""], body + ["t = float(x - origin)"] * has_integers
        body += [*(f"{left} = {right}" for left, right in steps), "return p"]
        return [*head, f"def {name}(x):", *(f"    {line}" for line in body)]

    def _search_in_c(self, name: str, style: Dialect) -> list[str]:
        assert self.table is not None
        last, x = len(self.table.inner_breaks), f"({style.stored})x" if style.stored else "x"
        if not self.table.is_even:
            return [
                f"int k = 0, end = {last};",
                "while (k < end) {",
                "    const int half = (k + end) / 2;",
                f"    if ({x} < {name}_breaks[half]) end = half; else k = half + 1;",
                "}",
            ]
        low, high = (own * 2 ** (self.kind.fraction_bits or 0) for own in self.intervals[0])
        return [
            f"const double place = ((double){x} - {low!r}) * {(last + 1) / (high - low)!r};",
            f"int k = place > 0 ? (place < {last} ? (int)place : {last}) : 0;",
            f"while (k > 0 && {x} < {name}_breaks[k - 1]) --k;",
            f"while (k < {last} && {x} >= {name}_breaks[k]) ++k;",
        ]

    def _in_c(self, style: Dialect, name: str, note: str, steps: Steps, language: str) -> list[str]:
        place, head, body, argument = "__device__ " * (language == "cuda"), [f"/* {note} */"], [], style.type
        if self.table is not None:
            body = self._search_in_c(name, style)
            for label, kind, entries in self._tables(style, ("LL", "ULL")):
                head += [f"static {place}const {kind} {name}_{label}[] = {{", textwrap.indent(entries, "    "), "};"]
                if label in self.table.columns:
                    body.append(f"const {style.type} {label} = {name}_{label}[k];")
                elif label == "origin":
                    argument = kind
                    body.append(f"const double t = (double)(long long)((unsigned long long)x - {name}_origin[k]);")
        body += [f"{style.type} {', '.join(dict.fromkeys(left for left, _ in steps))};"]
        body += [*(f"{left} = {right};" for left, right in steps), "return p;"]
        return [*head, f"{place}{style.type} {name}({argument} x) {{", *(f"    {line}" for line in body), "}"]

    def values(self, x: np.ndarray) -> np.ndarray:
        variables = {"x": x}
        if self.table is not None:
            k = np.searchsorted(self.table.inner_breaks, x, side="right")
            variables |= {name: column[k] for name, column in self.table.columns.items()}
        return evaluated(self.steps, variables, self.kind)

    def _inputs(self) -> Iterator[np.ndarray]:
        for low, high in self.intervals:
            if self.kind.name != "float64":
                yield from self.kind.all_between(low, high)
            else:
                yield np.r_[low, high, np.random.default_rng(0).uniform(low, high, _SAMPLED_INPUTS)]

    def measured(self, f: UserFunction) -> SourceError:
        if not callable(f):
            raise TypeError(f"f must be the function that was approximated, not {type(f).__name__}")
        self.kind.check_range(np.array(self.intervals, float), "an end of the domain")
        is_exhaustive, error, ulps, at, count = self.kind.name != "float64", 0.0, -1.0, np.nan, 0
        with np.errstate(all="ignore"):
            for x in self._inputs():
                true = _true_values(f, x, is_wide=not is_exhaustive)
                errors = np.nan_to_num(abs(self.values(x) - true), copy=False, nan=np.inf, posinf=np.inf)
                units = errors / self.kind.spacing(true)
                if units.max() > ulps:
                    ulps, at = float(units.max()), float(x[units.argmax()])
                errors = np.where(errors == 0, 0, errors / abs(true)) if self.is_relative else errors
                error = max(error, float(errors.max()))
                count = count + len(x)
        if not count:
            raise ValueError(f"{self.kind.name} has no number in the domain")
        return SourceError(error, ulps, at, count, is_exhaustive)


class AsSource:
    """A result that prints as a function."""

    def _program(self) -> Program:
        raise NotImplementedError

    def to_source(self, language: Literal["c", "cuda", "python"] = "c", name: str = "approximation") -> str:
        """The text of a function that computes in the result's `dtype`, with literals that read back exactly."""
        return self._program().source(language, name)

    def source_error(self, f: UserFunction) -> SourceError:
        """The error of that function beside f: on every input for 32 bits or fewer, and else on a million."""
        return self._program().measured(f)


def _true_values(f: UserFunction, x: np.ndarray, is_wide: bool) -> np.ndarray:
    try:
        values = np.broadcast_to(f(x.astype(np.longdouble if is_wide else float)), x.shape)
    except TypeError:
        if is_wide:  # SciPy's special functions take no long doubles
            return _true_values(f, x, is_wide=False)
        raise TypeError("f must take an array of doubles here: use NumPy's or SciPy's functions") from None
    if not (is_finite := np.isfinite(values)).all():
        raise ValueError(f"f is not finite at the point {x[is_finite.argmin()]}")
    return values
