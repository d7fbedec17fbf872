"""What a bound on a variable means for the numbers that are stored, and whether values keep it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.types import EffortName

if TYPE_CHECKING:
    from ...codecs import ZarrCodec

PACKING = ("scale_factor", "add_offset", "_Unsigned")
MARKS = ("_FillValue", "missing_value")
VALID = ("valid_min", "valid_max", "valid_range")


def _numbers(name: str, attributes: Mapping[str, Any], key: str, default: Any) -> np.ndarray:
    values = np.ravel(attributes.get(key, default))
    try:
        return values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} takes no bound, because its {key} is not a number: {attributes[key]!r}") from None


def valid_range(name: str, attributes: Mapping[str, Any]) -> tuple[float, float]:
    low, high = (_numbers(name, attributes, key, end)[0] for key, end in zip(VALID, (-np.inf, np.inf), strict=False))
    ends = _numbers(name, attributes, "valid_range", (low, high))
    return float(ends[0]), float(ends[-1])


def marks_of(name: str, *places: Mapping[str, Any]) -> list[float]:
    """The finite values that stand for missing cells."""
    found = (_numbers(name, place, key, ()) for place in places for key in MARKS if place.get(key) is not None)
    return [mark for marks in found for mark in marks.tolist() if np.isfinite(mark)]


def stored_bound(name: str, dtype: np.dtype, ndim: int, attributes: Mapping[str, Any], bound: float) -> float:
    """The user's bound is in the variable's own units, after any scale factor."""
    if dtype.kind not in "iuf" or not ndim:
        held = dtype if ndim else f"a single {dtype}"
        raise ValueError(f"{name} holds {held}; only arrays of real numbers take a bound")
    if not (bound and any(key in attributes for key in PACKING)):
        return bound
    if "_Unsigned" in attributes:
        raise ValueError(f"{name} is marked _Unsigned: open the file with xarray, and compress that Dataset")
    scale, offset = _numbers(name, attributes, "scale_factor", 1.0)[0], _numbers(name, attributes, "add_offset", 0.0)[0]
    if not (scale and np.isfinite(scale)):
        raise ValueError(f"{name} takes no bound, because its scale_factor is {scale}")
    top = abs(float(offset)) + abs(float(scale)) * float((np.iinfo if dtype.kind in "iu" else np.finfo)(dtype).max)
    rounding = 2 * float(np.finfo(np.result_type(scale, offset, np.float32)).eps) * top  # of unpacking
    return max(bound - rounding, 0) / abs(float(scale))


def codec_for(bound: float, marks: list[float], effort: EffortName) -> "ZarrCodec":
    from ...codecs import ZarrCodec

    return ZarrCodec(bound, effort, write_once=True, keep=marks)


def all_valid(block: np.ndarray, name: str, ends: tuple[float, float], marks: list[float]) -> np.ndarray:
    """Then they stay valid, since decoded values keep to the range of their chunk."""
    if ends != (-np.inf, np.inf) and (((block < ends[0]) | (block > ends[1])) & ~np.isin(block, marks)).any():
        raise ValueError(
            f"{name} has cells outside its valid range, which an error could carry across: mask them first"
        )
    return block


def _distances(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    if before.dtype == after.dtype and before.dtype.kind in "iu":  # doubles would round large ones
        return (np.maximum(before, after) - np.minimum(before, after)).view(f"u{before.itemsize}")
    with np.errstate(invalid="ignore", over="ignore"):
        return abs(np.subtract(before, after, dtype=float))


def _is_equal(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray):
        return one.tobytes() == np.asarray(other).tobytes()
    return bool(one == other)


def departures(before: np.ndarray, after: np.ndarray, bound: float, marks: list[float]) -> np.ndarray:
    """True where an entry has moved by more than the bound, or has become or ceased to be a missing one."""
    if "O" in (before.dtype.kind, after.dtype.kind):
        return ~np.vectorize(_is_equal, [bool])(before, after)
    if before.dtype.names:
        raw = f"V{before.itemsize}"
        return before.view(raw) != after.view(raw)
    is_changed = (before != after) & ((before == before) | (after == after))
    if not bound:
        return is_changed
    is_mark = np.isin(before, marks) | np.isin(after, marks)
    return is_changed & (is_mark | ~(_distances(before, after) <= bound))


def first_departure(name: str, box: tuple[slice, ...], *compared: Any) -> str | None:
    """Takes the arguments of `departures` for one box of a variable, and describes the first."""
    before, after, bound, _ = compared
    if not (found := departures(*compared)).any():
        return None
    place = np.unravel_index(found.argmax(), found.shape)
    index = ", ".join(str(part.start + int(k)) for part, k in zip(box, place, strict=True))
    where = f"{name}[{index}]" if box else name
    return f"{where} is {after[place]!s} in place of {before[place]!s}" + (
        f", with a bound of {bound:g}" if bound else ""
    )
