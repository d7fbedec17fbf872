"""A rational function as two polynomials in barycentric form, each on nodes that suit its size along the interval.

That keeps the type exact, and stays accurate where poles crowd at a singularity.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..._core.linalg import EPS
from ..remez.barycentric import products


def leja_nodes(x: np.ndarray, log_weights: np.ndarray, count: int) -> np.ndarray:
    """Indices of points on which Lagrange's polynomials, times the weights, stay small."""
    scores, chosen = log_weights.copy(), np.empty(count, int)
    for k in range(count):
        chosen[k] = scores.argmax()
        scores += np.log(abs(x - x[chosen[k]]))
    return chosen


class Lagrange:
    """The polynomials that are 1 at one node and 0 at the others."""

    def __init__(self, nodes: np.ndarray) -> None:
        self.nodes, (self.mantissas, self.exponents) = nodes, products(nodes, nodes)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        differences = x[:, None] - self.nodes
        mantissas, exponents = products(x, self.nodes)
        is_node = differences == 0
        rows = np.ldexp(1 / self.mantissas, exponents[:, None] - self.exponents) * (
            mantissas[:, None] / (differences + is_node)
        )
        hits = is_node.any(axis=1)
        rows[hits] = is_node[hits]
        return np.asarray(rows)


class Polynomial(NamedTuple):
    basis: Lagrange
    values: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.basis(x) @ self.values)

    def exact_powers(self) -> np.ndarray:
        """Fractions, from the constant on."""
        nodes, table = (
            np.array([Fraction(own) for own in array.tolist()]) for array in (self.basis.nodes, self.values)
        )
        for k in range(1, len(nodes)):
            table[k:] = (table[k:] - table[k - 1 : -1]) / (nodes[k:] - nodes[:-k])
        powers = table[-1:]
        for node, entry in zip(nodes[-2::-1], table[-2::-1], strict=True):
            powers = np.r_[entry, powers] - node * np.r_[powers, 0]
        return powers

    def roots(self) -> np.ndarray:
        """By Aberth's iteration on the barycentric sum, which finds tiny ones to full relative accuracy."""
        order, basis = np.argsort(self.basis.nodes), self.basis
        nodes = basis.nodes[order]
        weights = np.ldexp(self.values / basis.mantissas, basis.exponents.min() - basis.exponents)[order]
        if len(nodes) == 1 or not weights.any():
            return np.empty(0, complex)
        roots = nodes[:-1] + np.diff(nodes) * (0.5 + 0.7j * (-1) ** np.arange(len(nodes) - 1) + 0.1j)
        for _ in range(500):
            inverses = 1 / (roots[:, None] - nodes)
            apart = roots[:, None] - roots + np.diag(np.full(len(roots), np.inf))
            total = inverses @ weights
            is_settled = abs(total) <= 8e-16 * (abs(inverses) @ abs(weights))
            step = 1 / (inverses.sum(axis=1) - inverses**2 @ weights / total - (1 / apart).sum(axis=1))
            step = np.where(np.isfinite(step) & ~is_settled, step, 0)
            roots = roots - step
            if (abs(step) <= 1e-15 * abs(roots)).all():
                break
        is_real = abs(roots.imag) <= 1e-9 * abs(roots.real[:, None] - nodes).min(axis=1) + 1e-15 * abs(roots)
        roots = np.where(is_real, roots.real, roots)
        return np.sort_complex(roots[abs(roots - nodes.mean()) < 1e11 * np.ptp(nodes)])  # the rest are rounding


class Quotient(NamedTuple):
    numerator: Polynomial
    denominator: Polynomial

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.numerator(x) / self.denominator(x))

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """About the error of a call, which is large where the terms of either polynomial cancel."""
        top, bottom = (abs(own.basis(x)) @ abs(own.values) for own in self)
        return np.asarray(EPS * (top + bottom * abs(self(x))) / abs(self.denominator(x)))


class Powers(NamedTuple):
    """A polynomial, in place of one in Lagrange's form."""

    values: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(np.polynomial.polynomial.polyval(x, self.values))

    def roots(self) -> np.ndarray:
        return np.sort_complex(np.polynomial.polynomial.polyroots(np.polynomial.polynomial.polytrim(self.values)))
