"""Reaches a degree by way of lower ones, each of which starts from the last reference, stretched."""

import numpy as np

from ..core.alternation import piece_of
from .exchange import FLOORS, Goal, Levelled, exchange

_MOST_GROWTH = 0.3  # of the count of points, in one stage
_STAGE_GAP = 0.02
LEAST_FALL = 1e-3  # of the level, in one stage


def _stretched(found: Levelled, count: int) -> np.ndarray:
    pieces, reference = found.target.pieces, found.reference
    piece = piece_of(pieces, reference)
    have = np.bincount(piece, minlength=len(pieces))
    shares = np.where(pieces[:, 1] > pieces[:, 0], np.maximum(have - 1, 0.3 * have), 0) + 1e-9 * have
    added = np.diff(np.rint(np.cumsum(shares) / shares.sum() * (count - len(reference))), prepend=0).astype(int)
    parts = []
    for k in np.flatnonzero(have):
        own = reference[piece == k]
        if len(own) == 1 and added[k]:
            own = np.sort([own[0], (own[0] + pieces[k, abs(pieces[k] - own[0]).argmax()]) / 2])
        parts.append(np.interp(np.linspace(0, len(own) - 1, have[k] + added[k]), range(len(own)), own))
    return np.concatenate(parts)


def by_rising_degree(target: Goal, degree: int, reference: np.ndarray) -> list[Levelled]:
    """The last stage, and then some earlier ones in case rounding has spoilt it. It stops where rounding begins."""
    stages, growth = [exchange(Levelled(target, reference[: degree + 2]), _STAGE_GAP)], _MOST_GROWTH
    while (count := len((last := stages[-1]).reference)) < degree + 2:
        if count > 12 and last.level < 5 * FLOORS[0] * last.noise:
            break
        added = max(1, int(growth * count))
        guess = LEAST_FALL * max(last.level, last.noise)
        start = Levelled(target, _stretched(last, min(count + added, degree + 2)), guess)
        found = exchange(start, _STAGE_GAP, guess=guess)
        if found.gap < 10 * _STAGE_GAP and found.share == 1:
            stages.append(found)
            growth = min(1.5 * growth, _MOST_GROWTH)
        elif added > 1:
            growth = added / count / 3
        else:
            break
    return stages[:-4:-1]
