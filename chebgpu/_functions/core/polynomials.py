"""The default basis: Chebyshev polynomials on the smallest box around the domain."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ..._core.checks import as_integer


class Polynomials:
    """Products of one Chebyshev polynomial for each axis: up to a total degree, or to a degree for each axis."""

    def __init__(self, hull: np.ndarray, degree: Any) -> None:
        self.hull, dimension = hull, len(hull)
        is_total = np.ndim(degree) == 0
        self.degrees = [as_integer(n, "degree", 0) for n in ([degree] * dimension if is_total else degree)]
        if len(self.degrees) != dimension:
            raise ValueError(f"degree must be one number, or one for each of the {dimension} axes, not {degree}")
        orders = np.array(list(itertools.product(*(range(n + 1) for n in self.degrees))))
        self.orders = orders[orders.sum(axis=1) <= degree] if is_total else orders

    def __call__(self, points: np.ndarray, derivative: int | Sequence[int] = 0) -> np.ndarray:
        counts = np.broadcast_to(derivative, len(self.hull))
        rows: Any = 1.0
        for axis, x in enumerate(np.reshape(points, (len(points), -1)).T):
            (low, high), degree = self.hull[axis], self.degrees[axis]
            values = chebyshev.chebvander((x - (low + high) / 2) / ((high - low) / 2), degree)
            if counts[axis]:
                slopes = chebyshev.chebder(np.eye(degree + 1), counts[axis], 2 / (high - low))
                values = values[:, : len(slopes)] @ slopes
            rows = values if len(self.hull) == 1 else rows * values[:, self.orders[:, axis]]
        return rows

    def combined(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """self(points) @ coefficients, summed an axis at a time."""
        cube = np.zeros([n + 1 for n in self.degrees], coefficients.dtype)
        cube[tuple(self.orders.T)] = coefficients
        centred = (points - self.hull.mean(axis=1)) / (np.ptp(self.hull, axis=1) / 2)
        rows = [chebyshev.chebvander(x, degree).T for x, degree in zip(centred.T, self.degrees, strict=True)]
        sums = np.tensordot(cube, rows[-1], 1)
        for own in rows[-2::-1]:
            sums = np.einsum("...ip,ip->...p", sums, own)
        return np.asarray(sums)
