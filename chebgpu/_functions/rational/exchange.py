"""The rational Remez exchange, after Filip, Nakatsukasa, Trefethen and Beckermann."""

from typing import NamedTuple

import numpy as np

from ..core.alternation import next_reference
from ..remez.barycentric import products
from .problem import RationalProblem
from .quotient import Lagrange, Polynomial, Quotient, leja_nodes

_MOST_STEPS = 40
_ROUGH = 0.1  # above this gap the extrema need not be exact


class LevelledQuotient(NamedTuple):
    quotient: Quotient
    reference: np.ndarray
    level: float  # the error at the first point; it alternates from there


def levelled(problem: RationalProblem, x: np.ndarray, m: int, n: int) -> LevelledQuotient | None:
    """The quotient whose error alternates on m + n + 2 points, if one has no pole among them.

    Its numerator (f - level * sign / weight) q has degree m, so the barycentric weights of the points annihilate it
    times any polynomial of degree n. That is a symmetric eigenproblem for q.
    """
    (f, weights), (mantissas, exponents) = problem.at(x), products(x, x)
    weights = np.maximum(weights, 1e-30 * problem.weights.max())
    signs = (-1.0) ** np.arange(len(x))
    root = np.sqrt(np.ldexp(1 / abs(mantissas), exponents % 2) / weights) * np.ldexp(
        1.0, (exponents.min() + 1) // 2 - (exponents + 1) // 2
    )
    below = leja_nodes(x, np.log(root), n + 1)
    bottom = Lagrange(x[below])
    try:
        Q = np.linalg.qr(root[:, None] * bottom(x) / root[below])[0]
        levels, vectors = np.linalg.eigh((Q.T * (signs * f * weights)) @ Q)
    except np.linalg.LinAlgError:
        return None
    candidates = Q @ vectors
    if not len(free := np.flatnonzero(abs(np.sign(candidates).sum(axis=0)) == len(x))):
        return None
    level = float(levels[free[0]])
    q = abs(candidates[:, free[0]]) / root
    denominator = Polynomial(bottom, q[below] / q.max())
    p = (f - level * signs / weights) * denominator(x)
    above = leja_nodes(x, np.log(weights / q), m + 1)
    return LevelledQuotient(Quotient(Polynomial(Lagrange(x[above]), p[above]), denominator), x, level)


def _is_free(problem: RationalProblem, found: LevelledQuotient | None) -> bool:
    return found is not None and bool(found.quotient.denominator(problem.t).min() > 0)


def exchange(
    problem: RationalProblem, reference: np.ndarray, m: int, n: int, enough_gap: float | None = None
) -> LevelledQuotient | None:
    """The best of its steps. Where a new reference would bring a pole, it goes only part of the way there."""
    now, best, least, gap, idle = levelled(problem, reference, m, n), None, np.inf, np.inf, 0
    if not _is_free(problem, now):
        return None
    for _ in range(_MOST_STEPS):
        assert now is not None
        is_rough = gap > _ROUGH
        level = max(abs(now.level), problem.noise)
        places, values = problem.extrema(now.quotient, now.reference, 1 if is_rough else 8)
        gap = max(float(abs(values).max()) / level - 1, _ROUGH * is_rough)
        idle = 0 if (1 + gap) * level < least * (1 - 0.01 * min(gap, 1)) else idle + 1
        if (1 + gap) * level < least:
            best, least = now, (1 + gap) * level
        if not gap > (enough_gap or 0.1 * problem.request.tol) + 2 * problem.noise / level or idle > (
            2 if gap < _ROUGH else 8
        ):
            break
        signs = np.copysign(1, now.level) * (-1.0) ** np.arange(len(reference))
        old, new = now.reference, next_reference(now.reference, signs, places, values / level)
        if len(new) < len(old):
            break
        for share in (0, 0.5, 0.8, 0.95):
            if _is_free(problem, now := levelled(problem, new + share * (old - new), m, n)):
                break
        else:
            break
    return best
