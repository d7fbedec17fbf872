"""Smoothing on the CPU in float32, where the error is too small for float32 to see it in the data.

The residual at an anchor (U0, V0) is formed in float64 and stored in float32. Nearby, the kernel adds
(U - U0) V' + U0 (V - V0)' to it, whose terms are about as large as the error.
"""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Array
from .._core.linalg import EPS_SINGLE
from .interface import Anchor, Backend, Penalty, PenaltySums, Residual

# Entries for each entry of the factors. Below this, preparing the terms costs what the shorter pass saves.
LEAST_ENTRIES_PER_UNKNOWN = 8
LEAST_ENTRIES = 1 << 19
_CLEARANCE = 50  # roundings in the band of 1 / p below the error, whose entries count

# kernel(data, weights, left, right, planes, penalty, terms)
Kernel = Callable[[Array, Array | None, Array, Array, int, Penalty, tuple[Array, Array]], PenaltySums]


def saves_time(shape: tuple[int, ...], rank: int, dtype: np.dtype) -> bool:
    entries = shape[0] * shape[1]
    return dtype == np.float64 and entries >= max(LEAST_ENTRIES, LEAST_ENTRIES_PER_UNKNOWN * rank * sum(shape))


class SingleAnchor(Anchor):
    def __init__(self, backend: Backend, kernel: Kernel, residual: Residual) -> None:
        self.backend, self.kernel, self.residual = backend, kernel, residual
        self.stored = np.empty(residual.data.shape, np.float32)

    def move(self, left: Array, right: Array, scale: float) -> None:
        self.left, self.right, self.scale = left.copy(), right.copy(), scale
        height = max(16, self.backend.part_entries // len(right))

        def store(first: int) -> None:
            rows = slice(first, first + height)
            with np.errstate(all="ignore"):  # a missing entry may hold anything
                product = left[rows] @ right.T
                np.subtract(self.residual.data[rows] * self.residual.data_factor, product, out=self.stored[rows])

        list(self.backend.each(store, range(0, len(left), height)))

    def __call__(self, left: Array, right: Array, penalty: Penalty) -> PenaltySums:
        terms = (
            np.concatenate([left - self.left, self.left], axis=1, dtype=np.float32),
            np.concatenate([right, right - self.right], axis=1, dtype=np.float32),
        )
        narrow = left.astype(np.float32), right.astype(np.float32)
        totals, by_left, by_right = self.kernel(
            self.stored, self.residual.weights, *narrow, self.residual.planes, penalty._replace(data_factor=1.0), terms
        )
        reach = self.scale + float(np.linalg.norm(abs(terms[0]).max(axis=0) * abs(terms[1]).max(axis=0)))
        if not reach * EPS_SINGLE * _CLEARANCE * max(penalty.p, 64) <= totals[1] * penalty.scale:
            totals[:] = np.nan
        return (totals, by_left.astype(float), by_right.astype(float)) if penalty.derivative else (totals, None, None)
