"""Judges by a random submatrix whether a sketch will pay, and what rank a tolerance takes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.linalg import EPS, EPS_SINGLE
from ..._sources.local import FunctionArray
from ..._sources.source import Source
from ..._sources.submatrices import submatrices

_FIRST_SIZE, _MOST_SIZE = 64, 1024
_SIZE_OVER_RANK = 3.5
_BYTES_AN_ENTRY = 48  # of a sample, with the copies that its SVD makes
# Of the tail, when the rank doubles. Photographs give 0.55 and more, and are never symmetric.
_SLOWEST_FALL = {False: 0.4, True: 0.56}


def tails(sigma: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The root mean square of what each rank leaves, with allowance for the freedom that the rank has used."""
    ranks = np.arange(len(sigma))
    return np.sqrt(np.cumsum(sigma[::-1] ** 2)[::-1] / ((rows - ranks) * (columns - ranks)))


class Probe(NamedTuple):
    rank: int
    unit: float  # an even power of two, about the size of the entries
    is_mirrored: bool  # symmetric, as far as the sample shows
    falls: bool  # fast enough for a sketch
    fall: float  # of the tail, when the rank doubles


def probe(
    source: Source,
    rank: int | None,
    tail_for: Callable[[float], float],
    most_rank: int,
    limit: int,
    rng: np.random.Generator,
    allowed_asymmetry: Callable[[float], float],
) -> Probe | None:
    """Without a rank, finds the one that leaves the tail for its fall. None if that is above `most_rank`."""
    (m, n), size, fall = source.shape, _FIRST_SIZE, 0.0
    most = min(m, n, max(min(_MOST_SIZE, math.isqrt(int(limit) // _BYTES_AN_ENTRY)), _FIRST_SIZE, 4 * (rank or 0)))
    rows = rng.choice(m, most, replace=False)
    columns = rows if m == n else rng.choice(n, most, replace=False)
    is_cheap = source.in_memory or isinstance(getattr(source, "data", None), FunctionArray)
    known = None if is_cheap else submatrices(source, [(rows, columns)])[0]  # in one pass, for all sizes
    while True:
        size = min(most, max(size, int(_SIZE_OVER_RANK * (rank or 0))))
        sample = submatrices(source, [(rows[:size], columns[:size])])[0] if known is None else known[:size, :size]
        if not 1e-200 < (top := abs(sample).max()) < 1e200:
            return None
        unit = 4.0 ** (np.frexp(top)[1] // 2)
        sample = sample / unit
        eps = EPS_SINGLE if source.dtype.char in "fF" else EPS
        allowed = max(64 * eps, allowed_asymmetry(top) / unit)
        is_mirrored = m == n and sample.dtype.kind == "f" and abs(sample - sample.T).max() <= allowed
        sigma = np.linalg.svd(sample, compute_uv=False, hermitian=is_mirrored)
        left = np.r_[tails(sigma, size, size), 0]
        found = rank or max(1, int(np.argmax(left <= tail_for(fall) / unit)))
        seen = min(found, int(size / _SIZE_OVER_RANK))
        fall = float(left[min(2 * seen, size)] / left[seen]) if left[seen] > 4 * eps else 0.0
        falls = fall <= _SLOWEST_FALL[is_mirrored]
        if found == seen or rank:
            return Probe(found, float(unit), bool(is_mirrored), falls, fall) if found <= most_rank else None
        if size == most or seen > most_rank or (not falls and size > 2 * _FIRST_SIZE):
            return None
        size = min(2 * size, max(int(1.2 * _SIZE_OVER_RANK * found), int(1.4 * size)))
