"""Welch's bound, for a square matrix whose diagonal stands out."""

import math

import numpy as np

from ..._core.linalg import EPS


def welch_bound(order: int, rank: int, least_diagonal: float, largest_other: float) -> float:
    """With each row divided by its diagonal entry, trace² <= rank times the sum of squares forces a large entry."""
    if not 0 < rank < order:
        return 0.0
    coherence = math.sqrt((order - rank) / (rank * (order - 1))) * (1 - 8 * EPS)
    return max((coherence * least_diagonal - largest_other * (1 + 8 * EPS)) / (1 + coherence) * (1 - 8 * EPS), 0.0)


def extremes(A: np.ndarray) -> tuple[float, float]:
    """The least magnitude on the diagonal, and the largest off it."""
    sizes = abs(A)
    least = float(sizes.diagonal().min())
    np.fill_diagonal(sizes, 0)
    return least, float(sizes.max())
