"""Some curves of a batch, with the best parameters so far."""

import math
from dataclasses import dataclass, fields
from typing import Any

from .._core.arrays import Array, namespace
from .model import CurveModel


@dataclass
class Curves:
    """Each field has a row for each curve. Residuals and slopes are weighted."""

    index: Array
    y: Array
    weights: Array
    lows: Array
    highs: Array
    p: Array
    typical: Array  # the size of each parameter at the start
    scales: Array  # a change of each parameter that moves the model by about the range of the data
    residual: Array
    error: Array

    def part(self, rows: Any) -> "Curves":
        return Curves(*(getattr(self, own.name)[rows] for own in fields(self)))

    def put(self, rows: Any, part: "Curves") -> None:
        for name in ("p", "scales", "residual", "error") if part is not self else ():
            getattr(self, name)[rows] = getattr(part, name)

    def residual_at(self, model: CurveModel, p: Array) -> tuple[Array, Array]:
        """And the error, which is infinite where the model fails."""
        xp = namespace(p)
        residual = (self.y - model.values(self.index, p)) * self.weights
        if not xp.isfinite(residual.sum()):
            residual[self.weights == 0] = 0
        error = abs(residual).max(axis=1)
        return residual, xp.where(xp.isfinite(error), error, math.inf)

    def slopes_at(self, model: CurveModel, p: Array, is_rough: bool = False) -> Array:
        """Rough ones are for the present parameters."""
        is_plain = bool((self.weights == 1).all())
        here = None if not is_rough else self.y - self.residual if is_plain else model.values(self.index, p)
        slopes = model.slopes(self.index, p, self.scales, (self.lows, self.highs), here)
        return (
            slopes if is_plain else namespace(p).where(self.weights[..., None] > 0, slopes * self.weights[..., None], 0)
        )

    def moved(self, p: Array, step: Array) -> Array:
        xp = namespace(p)
        return xp.clip(p + xp.where(xp.isfinite(step), step, 0), self.lows, self.highs)

    def take(self, is_better: Array, p: Array, residual: Array, error: Array) -> None:
        self.p[is_better], self.residual[is_better], self.error[is_better] = (
            p[is_better],
            residual[is_better],
            error[is_better],
        )
