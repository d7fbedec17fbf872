"""The array to approximate, scaled so that its entries and weights are at most about 1."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from .._arrays import Array, float_dtype, is_single, to_host
from .._backends.interface import Derivative, FitOutput, Penalty
from .._fits.slices import fit_slices
from .._sources.penalty import Sums, penalise
from .._sources.source import Source
from .._sources.survey import survey

Factors: TypeAlias = list[Array]


class Target:
    """All factors and errors here are scaled, by powers of two, which is exact."""

    def __init__(self, source: Source, name: str) -> None:
        self.source, self.backend, self.xp = source, source.backend, source.backend.xp
        self.shape, self.order, self.dtype = source.shape, len(source.shape), source.dtype
        self.is_complex, self.is_single = self.dtype.kind == "c", is_single(self.dtype)
        self.wide = float_dtype(self.is_complex, False)
        extent = survey(source, name)
        self.exponent = _exponent(extent.data, 120 if self.is_single else 1000)
        self.weight_exponent = _exponent(extent.weights, 120) if source.is_weighted else 0
        self.size = math.ldexp(extent.data, -self.exponent)  # the error of zero factors
        if source.is_weighted:
            self.size = self.error(self.zeros(0))

    @property
    def full_rank(self) -> int:
        """A rank at which every array of this shape is exact."""
        return math.prod(self.shape) // max(self.shape)

    def zeros(self, rank: int) -> Factors:
        return [self.xp.zeros((length, rank), self.wide) for length in self.shape]

    def widened(self, factors: Factors) -> Factors:
        return [factor.astype(self.wide, copy=False) for factor in factors]

    def penalty(
        self, factors: Factors, level: int, scale: float, derivative: Derivative, mask_only: bool = False
    ) -> Sums:
        """In the precision of the factors."""
        weights_factor = 1.0 if mask_only else 2.0**-self.weight_exponent
        penalty = Penalty(level, scale, derivative, 2.0**-self.exponent, weights_factor)
        return self.source.reduce(penalise, factors, penalty, mask_only)

    def error(self, factors: Factors) -> float:
        """The largest weighted residual, in float64."""
        factors = self.widened(factors) if factors[0].size else self.zeros(1)
        for scale in (1.0, 2.0**-800):  # the kernel squares, which loses the smallest errors
            total, top = to_host(self.penalty(factors, -1, scale, Derivative.NONE).totals)
            if top > 1e-130 or total != total:
                break
        return math.inf if total != total else float(top) * scale

    def residual_times(self, factors: Factors, axis: int, probe: Array) -> Array:
        """For a matrix and its residual R: R probe for axis 0, and R' probe for axis 1. Missing entries count as 0."""
        padded = [
            self.xp.concatenate([factor, self.xp.zeros((len(factor), probe.shape[1]))], axis=1) for factor in factors
        ]
        padded[1 - axis][:, factors[0].shape[1] :] = probe.conj()
        return -self.penalty(padded, -1, 1.0, Derivative.SLOPE, True).derivative(axis)[:, factors[0].shape[1] :]

    def fit(self, factors: Factors, axis: int, support: Array, between_blocks: Callable[[], None]) -> FitOutput:
        """The best factor along `axis` for the others as they are."""
        # The kernels read the unscaled data, and the two halves of the scale keep x in range.
        own, other = 2.0 ** (self.exponent // 2), 2.0 ** (self.exponent - self.exponent // 2)
        unscaled = list(factors)
        unscaled[axis], unscaled[axis - 1] = factors[axis] * own, factors[axis - 1] * other
        output = fit_slices(self.source, unscaled, axis, support, between_blocks)
        return output._replace(x=output.x / own, error=output.error * 2.0**-self.exponent * 2.0**-self.weight_exponent)

    def _shares(self) -> list[float]:
        return [2.0 ** ((self.exponent + axis) // self.order) for axis in range(self.order)]

    def unscaled(self, factors: Factors) -> Factors:
        """The factors as the caller gets them."""
        return [
            (factor * share).astype(self.dtype, order="C")
            for factor, share in zip(self.widened(factors), self._shares(), strict=True)
        ]

    def scaled(self, factors: Sequence[Array]) -> Factors:
        return [self.backend.asarray(f, self.wide) / share for f, share in zip(factors, self._shares(), strict=True)]

    def returned_error(self, factors: Factors) -> float:
        """The error after rounding to the caller's type."""
        return self.error(self.scaled(self.unscaled(factors)))

    def unscaled_error(self, error: float) -> float:
        return error * 2.0**self.exponent * 2.0**self.weight_exponent

    def scaled_error(self, error: float) -> float:
        return error * 2.0**-self.exponent * 2.0**-self.weight_exponent


def _exponent(value: float, most: int) -> int:
    return max(-most, min(most, math.frexp(value)[1] - 1)) if value else 0
