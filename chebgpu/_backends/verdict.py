"""What may be claimed of a fit: the rules of kernels/fit/verdict.h, for arrays of problems."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._core.arrays import Array, namespace
from .._core.linalg import EPS, EPS_SINGLE, largest, orthonormalise

Figures: TypeAlias = Any  # a number, or an array with one for each problem
ACCEPTED_GAP = 1e-9
ACCEPTED_GAPS = (ACCEPTED_GAP, 1e-8)  # for real and for complex data
ROUNDING_UNITS = 16  # of the last place, for the sum that gives a residual
HARMLESS_GROWTH = 16  # terms this much above the data still round at the level of the data
MOST_EXCUSED_GAP = 1e-3  # where the rounding comes from larger coefficients than that
AMBIGUOUS_LEAK = 1e-4  # above it, very different x are equally good
# Of the other columns. Up to this, a clear gap parts them from the dropped ones, which count as exactly dependent.
_MOST_GROWTH_BESIDE_DROPPED = {False: 1e9, True: 1e4}


class Evidence(NamedTuple):
    error: Figures
    size: Figures  # the largest weighted |a|
    terms: Figures  # bounds the terms summed in one residual
    leak: Figures = 0.0  # of the dual into the span of the basis, relative to a residual
    columns: int = 1

    @property
    def rounding(self) -> float:
        """Of one residual, for each unit of the terms. That of a long sum grows as the root of its length."""
        return EPS * min(max(self.columns**0.5 / 2, 2), ROUNDING_UNITS / 2)

    def proven(self, dual_value: Figures) -> Array:
        """The dual's value at one x is a bound only up to its rounding, and up to its leak on the way to any other."""
        bound = dual_value - self.rounding * self.terms - 2 * self.leak * self.error
        return namespace(bound).where(bound > 0, namespace(bound).minimum(bound, self.error), 0.0)

    def allowed_gap(self, single: bool, share: float = ACCEPTED_GAP) -> Array:
        xp = namespace(self.error)
        unit = ROUNDING_UNITS * (EPS_SINGLE if single else EPS)
        from_data = unit * xp.minimum(self.terms, HARMLESS_GROWTH * self.size)
        from_coefficients = unit * self.terms + 2 * self.leak * self.error
        return share * self.error + from_data + xp.minimum(from_coefficients, MOST_EXCUSED_GAP * self.error)


def least_independent(coarse: bool) -> float:
    """With `coarse`, columns count as dependent when float32 cannot tell them apart."""
    return EPS_SINGLE if coarse else 16 * EPS


def leak_of(matrices: Array, T: Array, coarse: bool = False) -> Array:
    """For T as from `orthonormalise`. It is 1 where no dual proves anything."""
    xp, (_, rows, columns) = namespace(T), matrices.shape
    spread = (abs(T) * largest(matrices, 1).swapaxes(1, 2)).sum(axis=1)
    growth = xp.sqrt(rows * (spread**2).sum(axis=1))
    leak = xp.minimum(EPS * growth, 1.0)
    rank = T.any(axis=1).sum(axis=1)
    if not (rank < min(rows, columns)).any():
        return leak
    # A few heavy rows can make independent columns look dependent.
    with np.errstate(under="ignore"):
        balanced = orthonormalise(matrices / largest(matrices, 2), 1e3 * least_independent(coarse))[1]
    is_hidden = balanced.any(axis=1).sum(axis=1) > rank
    return xp.where(is_hidden | ((rank < columns) & (growth > _MOST_GROWTH_BESIDE_DROPPED[coarse])), 1.0, leak)
