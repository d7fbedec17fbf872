"""The steps that evaluate a rational function."""

import numpy as np

from ..._hardware.dialects import evaluated
from ..._hardware.numbers import DOUBLE
from ..._hardware.program import Steps
from ..core.export import horner, plus
from ..core.zeros import Zeros
from .quotient import Polynomial, Quotient


def in_powers(top: np.ndarray, bottom: np.ndarray) -> Steps:
    return [*horner(bottom.tolist(), "x"), ("q", "p"), *horner(top.tolist(), "x"), ("p", "p / q")]


def _through_nodes(polynomial: Polynomial, unit: float) -> Steps:
    """Lagrange's form without a division, so that it holds at the nodes too. `unit` keeps the products in range."""
    nodes = polynomial.basis.nodes
    gaps = (nodes[:, None] - nodes) * unit + np.eye(len(nodes))
    steps = [("p", "0.0"), ("w", "1.0")]
    for node, weight in zip(nodes.tolist(), (polynomial.values / gaps.prod(axis=1)).tolist(), strict=True):
        steps += [("d", f"(x{plus(-node)}) * {unit!r}"), ("p", f"p * d + w * {weight!r}"), ("w", "w * d")]
    return steps


def in_lagrange_form(quotient: Quotient, zeros: Zeros, length: float) -> Steps:
    top, bottom = (_through_nodes(own, 4 / float(length)) for own in quotient)
    factors = [f"p * (x{plus(-own.place)}{plus(-own.rest)})" for own in zeros.found for _ in range(own.order)]
    return [*bottom, ("q", "p"), *top, ("p", "p / q"), *(("p", text) for text in factors)]


def is_accurate(steps: Steps, x: np.ndarray, values: np.ndarray, allowed: np.ndarray | float) -> bool:
    is_finite = not any(word in text for _, text in steps for word in ("inf", "nan"))
    return is_finite and bool((abs(evaluated(steps, {"x": x}, DOUBLE) - values) <= allowed).all())
