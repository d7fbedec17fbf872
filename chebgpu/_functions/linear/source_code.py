"""The steps that evaluate a polynomial."""

from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import chebyshev

from ..._core.linalg import EPS
from ..._hardware.numbers import number_type
from ..._hardware.program import Program, Steps
from ..core.bases import Monomials
from ..core.export import horner, plus

if TYPE_CHECKING:
    from .approximant import Approximant

_MOST_HORNER_DEGREE = 40


def _clenshaw(coefficients: list[float]) -> Steps:
    steps, names = [("b0", "0.0"), ("b1", "0.0")], ["b0", "b1"]
    for own in coefficients[:0:-1]:
        names.reverse()
        steps.append((names[0], f"2.0 * u * {names[1]} - {names[0]}{plus(own)}"))
    return [*steps, ("p", f"u * {names[0]} - {names[1]}{plus(coefficients[0])}")]


def _shifted(powers: np.ndarray, middle: Fraction, half: Fraction) -> np.ndarray:
    """From powers of (x - middle) / half to powers of x."""
    found = powers[-1:]
    for own in powers[-2::-1]:
        found = (np.r_[0, found] - middle * np.r_[found, 0]) / half
        found[0] += own
    return found


def _chebyshev_steps(result: "Approximant") -> Steps:
    (low, high), series = result._domain.hull[0].tolist(), result.coefficients.tolist()
    middle = (low + high) / 2
    half = (high - low) / 2
    centring = [("u", f"(x{plus(-middle)}) / {half!r}")]
    least = abs(result(np.linspace(low, high, 257))).min() if result.relative else 1
    allowed = max(1e-3 * result.error * least, 4 * EPS * sum(map(abs, series)))
    if len(series) <= _MOST_HORNER_DEGREE + 1:
        centred = np.array([Fraction(own) for own in chebyshev.cheb2poly(np.array([Fraction(own) for own in series]))])
        plain = _shifted(centred, Fraction(middle), Fraction(half))
        for powers, reach, before, variable in ((plain, max(-low, high), [], "x"), (centred, 1, centring, "u")):
            if sum(abs(own) * Fraction(reach) ** k for k, own in enumerate(powers)) <= allowed / (2 * EPS):
                return before + horner([float(own) for own in powers], variable)
    return centring + _clenshaw(series)


def _steps(result: "Approximant") -> Steps:
    if isinstance(result.basis, Monomials):
        return horner(result.basis.with_all_powers(result.coefficients).tolist(), "x")
    if result._factored is None:
        return _chebyshev_steps(result)
    zeros = result._factored.zeros.found
    factors = [f"p * ((x{plus(-zero.place)}){plus(-zero.rest)})" for zero in zeros for _ in range(zero.order)]
    return _chebyshev_steps(result._factored.quotient) + [("p", text.replace("((x))", "x")) for text in factors]


def program_of(result: "Approximant") -> Program:
    if result.coefficients.dtype.kind == "c":
        raise ValueError("only a real polynomial prints as source")
    intervals = result._domain.pieces[:, 0].tolist()
    return Program(_steps(result), number_type(result.dtype), intervals, result.error, result.relative)
