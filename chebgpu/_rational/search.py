"""Finds the best quotient of a type, which may be of a lower type, and proves it by its alternation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._remez.alternation import alternating
from .exchange import exchange
from .problem import Problem
from .quotient import Lagrange, Polynomial, Quotient
from .start import least_squares

_ROUNDING_UNITS = 64
_QUICK, _THOROUGH = 8, 60  # steps of least squares for a type


class Answer(NamedTuple):
    quotient: Quotient
    error: float
    lower_bound: float
    points: np.ndarray


def _zero(problem: Problem) -> Quotient:
    basis = Lagrange(problem.t[:1])
    return Quotient(Polynomial(basis, np.zeros(1)), Polynomial(basis, np.ones(1)))


def _candidates(problem: Problem, m: int, n: int, patience: int) -> Iterator[tuple[Quotient, np.ndarray]]:
    """Quotients of this type, each with some points near the extrema of its error."""
    count, (low, high) = m + n + 2, problem.pieces[0]
    closest, least, tried = None, math.inf, math.inf
    for step, (quotient, errors, is_free) in zip(range(patience), least_squares(problem, m, n), strict=False):
        error, reference = float(abs(errors).max()), alternating(problem.t, errors, count)[0]
        if is_free and error < least:
            closest, least = (quotient, reference), error
        if error < _ROUNDING_UNITS / 8 * problem.noise:
            break
        if len(reference) == count and (error < 0.7 * tried or step % 3 == 1):
            tried = error
            if found := exchange(problem, reference, m, n):
                yield found.quotient, found.reference
    if closest:
        yield closest
    if least > 1e3 * problem.noise:
        reference = low + (high - low) * np.sin(np.linspace(0, np.pi / 2 - 0.2 / count, count)) ** 2
        if found := exchange(problem, reference, m, n):
            yield found.quotient, found.reference


def _measured(problem: Problem, quotient: Quotient, reference: np.ndarray, count: int) -> Answer | None:
    """By de la Vallée Poussin, no quotient is better at all of `count` points where this one's error alternates."""
    (low, high), poles = problem.pieces[0], quotient.denominator.roots()
    places, values = problem.measured(quotient, reference)
    if ((poles.imag == 0) & (low <= poles.real) & (poles.real <= high)).any() or not np.isfinite(values).all():
        return None
    points, heights = alternating(places, values, count)
    bound = max(float(abs(heights).min()) - 8 * problem.noise, 0.0) if len(points) == count else 0.0
    return Answer(quotient, float(abs(values).max()), bound, points)


def is_proven(problem: Problem, answer: Answer) -> bool:
    return answer.error - answer.lower_bound <= problem.request.tol * answer.error + _ROUNDING_UNITS * problem.noise


def _answers(problem: Problem, m: int, n: int) -> Iterator[Answer | None]:
    defects = range(min(m, n) + 1)
    # An even or an odd function has a defect of 1 at every other type.
    plan = [(defect, steps) for steps in (_QUICK, _THOROUGH) for defect in defects[:2]]
    for defect, steps in plan + [(defect, 3 * _QUICK) for defect in defects[2:]] if problem.size else ():
        for quotient, reference in _candidates(problem, m - defect, n - defect, steps):
            yield _measured(problem, quotient, reference, m + n + 2 - defect)
    yield _measured(problem, _zero(problem), problem.pieces[0], m + 2)


def best_quotient(problem: Problem, m: int, n: int) -> Answer:
    answers = []
    for answer in filter(None, _answers(problem, m, n)):
        answers.append(answer)
        best, proof = min(answers, key=lambda own: own.error), max(answers, key=lambda own: own.lower_bound)
        best = best._replace(lower_bound=min(proof.lower_bound, best.error), points=proof.points)
        if is_proven(problem, best):
            break
    return best
