"""The steps that evaluate a rational function."""

from typing import TYPE_CHECKING

import numpy as np

from ..._core.linalg import EPS
from ..._hardware.dialects import evaluated
from ..._hardware.numbers import DOUBLE
from ..._hardware.program import Steps
from ..core.export import horner, plus
from .narrow import Powers
from .quotient import Polynomial

if TYPE_CHECKING:
    from .api import Rational


def _in_powers(result: "Rational") -> Steps:
    top, bottom = result.coefficients
    return [*horner(bottom.tolist(), "x"), ("q", "p"), *horner(top.tolist(), "x"), ("p", "p / q")]


def _through_nodes(polynomial: Polynomial, unit: float) -> Steps:
    """Lagrange's form without a division, so that it holds at the nodes too. `unit` keeps the products in range."""
    nodes = polynomial.basis.nodes
    gaps = (nodes[:, None] - nodes) * unit + np.eye(len(nodes))
    steps = [("p", "0.0"), ("w", "1.0")]
    for node, weight in zip(nodes.tolist(), (polynomial.values / gaps.prod(axis=1)).tolist(), strict=True):
        steps += [("d", f"(x{plus(-node)}) * {unit!r}"), ("p", f"p * d + w * {weight!r}"), ("w", "w * d")]
    return steps


def _in_lagrange_form(result: "Rational") -> Steps:
    (top, bottom), unit = result._quotient, 4 / float(np.ptp(result._domain.hull))
    steps = [*_through_nodes(bottom, unit), ("q", "p"), *_through_nodes(top, unit), ("p", "p / q")]
    zeros = result._zeros.found
    return steps + [("p", f"p * (x{plus(-own.place)}{plus(-own.rest)})") for own in zeros for _ in range(own.order)]


def steps_of(result: "Rational") -> Steps:
    """Powers where they lose nothing of the accuracy."""
    if isinstance(result._quotient.numerator, Powers):
        return _in_powers(result)
    low, high = result._domain.hull[0]
    x = result._zeros.nudged(np.r_[np.linspace(low, high, 1025), result.points])
    values = result(x)
    allowed = 1e-3 * result.error * (abs(values) if result.relative else 1) + 64 * EPS * abs(values).max()
    with np.errstate(all="ignore"):
        for form in (_in_powers, _in_lagrange_form):
            steps = form(result)
            is_finite = not any(word in text for _, text in steps for word in ("inf", "nan"))
            if is_finite and (abs(evaluated(steps, {"x": x}, DOUBLE) - values) <= allowed).all():
                return steps
    raise ValueError("plain double-precision code cannot keep this function's accuracy: lower the degree")
