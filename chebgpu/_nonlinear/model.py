"""The caller's model and its derivatives, for many curves at once, on the arrays that the caller uses."""

import itertools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, MaybeArray, adopt, beside, home_of, library_of, namespace
from .._core.linalg import EPS
from .._core.types import Data

_DIFFERENCE_STEP = EPS ** (1 / 3)  # of a parameter's scale; then truncation and rounding are equal
Limits = tuple[Array, Array]


class CurveModel:
    """`curves` are indices into the batch, and `p` has a row for each."""

    def __init__(
        self,
        f: Callable[..., ArrayLike],
        jac: Callable[..., ArrayLike] | bool | str | None,
        x: Array,
        y: Data,
        like: Array,
        has_own_x: bool,
    ) -> None:
        self.f, self.jac, self.like, self.xp, self.has_own_x = f, jac, like, namespace(like), has_own_x
        self.home = home_of(y, x)
        self.library = library_of(y) or library_of(x)
        self.length = like.shape[-1]
        self.x = x if has_own_x or library_of(x) in ("torch", "jax", "cupy") else self._as_argument(x)
        self.broadcasts: dict[Any, bool] = {}
        self.has_autodiff, self.eps = jac is None and self.library in ("torch", "jax"), EPS

    def _as_argument(self, x: Array) -> Any:
        is_array = isinstance(x, list | tuple | np.ndarray) or library_of(x) == "pandas"
        return self.home(adopt(x, "x").astype(float)) if is_array else x  # like SciPy, it passes anything else on

    def _adopted(self, values: Data, shape: tuple[int, ...]) -> Array:
        if len(shape) == 3 and isinstance(values, list | tuple) and len(values) == shape[2]:
            return self.xp.stack([self._adopted(own, shape[:2]) for own in values], axis=-1)
        array = beside(adopt(values, "the model's result"), self.like)
        if array.dtype.kind == "c":
            raise ValueError("the model must be real")
        self.eps = max(self.eps, float(np.finfo(array.dtype).eps)) if array.dtype.kind == "f" else self.eps
        array = array.astype(float, copy=False)
        try:
            return array if array.shape == shape else self.xp.broadcast_to(array, shape)
        except ValueError:
            name = "jac" if len(shape) == 3 else "the model"
            raise ValueError(f"{name} returned shape {array.shape} for a curve, in place of {shape[1:]}") from None

    def _arguments(self, curves: Array, p: Array) -> list[Any]:
        columns = [self.home(p[:, k : k + 1].copy()) for k in range(p.shape[1])]
        return [self.home(self.x[curves]) if self.has_own_x else self.x, *columns]

    def _each(self, function: Any, curves: Array, p: Array, shape: tuple[int, ...]) -> Array:
        results = self.xp.empty((len(p), *shape))
        for k in range(len(p)):
            x = self.home(self.x[curves[k]]) if self.has_own_x else self.x
            results[k] = self._adopted(function(x, *self.home(p[k].copy())), (1, *shape))[0]
        return results

    def _called(self, function: Any, curves: Array, p: Array, shape: tuple[int, ...]) -> Array:
        if function not in self.broadcasts:
            self.broadcasts[function] = self._can_broadcast(function, curves[:1], p[:1], shape)
        if not self.broadcasts[function]:
            return self._each(function, curves, p, shape)
        return self._adopted(function(*self._arguments(curves, p)), (len(p), *shape))

    def _can_broadcast(self, function: Any, curve: Array, p: Array, shape: tuple[int, ...]) -> bool:
        """A function that was written for one curve may fail on columns, or mix their rows without a word."""
        curves = self.xp.repeat(curve, 3)
        trial = p + (abs(p) + 1e-3) * self.xp.asarray(np.array([[0], [0.011], [0.023]]))
        self._each(function, curve, p, shape)  # the caller's own errors come out here
        try:
            together = self._adopted(function(*self._arguments(curves, trial)), (3, *shape))
            alone = self._each(function, curves, trial, shape)
        except (TypeError, ValueError, IndexError, RuntimeError, ArithmeticError):
            return False
        size = float(abs(self.xp.where(self.xp.isfinite(alone), alone, 0)).max())
        return size > 0 and bool(self.xp.allclose(together, alone, 0, 64 * self.eps * size, equal_nan=True))

    def values(self, curves: Array, p: Array) -> Array:
        return self._called(self.f, curves, p, (self.length,))

    def _by_autodiff(self, curves: Array, p: Array) -> Array:
        x, *columns = self._arguments(curves, p)
        jvp = sys.modules["torch"].func.jvp if self.library == "torch" else sys.modules["jax"].jvp

        def slope(k: int) -> Any:
            def along(own: object) -> Any:
                return self.f(x, *columns[:k], own, *columns[k + 1 :])

            return jvp(along, (columns[k],), (0 * columns[k] + 1,))[1]

        return self._adopted([slope(k) for k in range(len(columns))], (len(p), self.length, len(columns)))

    def _by_differences(self, curves: Array, p: Array, scales: Array, limits: Limits, here: MaybeArray) -> Array:
        """Central; from one side where `here` is given, at a bound, and at the edge of the model's domain."""
        xp, slopes = self.xp, self.xp.empty((len(p), p.shape[1], self.length))
        steps = xp.maximum(_DIFFERENCE_STEP * (self.eps / EPS) ** (1 / 3) * scales, 1e3 * self.eps * abs(p))
        ups, downs = xp.clip(p + steps, *limits), xp.clip(p - steps, *limits)
        if here is not None:
            ups, downs = xp.where(ups > p, ups, downs), p
        widths = xp.where(ups != downs, ups - downs, 1)

        def with_one(others: Array, k: int) -> Array:
            return self.values(curves, xp.where(xp.arange(p.shape[1]) == k, others, p))

        for k in range(p.shape[1]):
            xp.subtract(with_one(ups, k), with_one(downs, k) if here is None else here, out=slopes[:, k])
        slopes *= 1 / widths[..., None]
        if not xp.isfinite(slopes.sum()):
            here = self.values(curves, p)
            for k, side in itertools.product(range(p.shape[1]), (steps, -steps)):
                others = xp.clip(p + side, *limits)
                one_sided = (with_one(others, k) - here) / (others - p)[:, k, None]
                slopes[:, k] = xp.where(xp.isfinite(slopes[:, k]), slopes[:, k], one_sided)
        return slopes.swapaxes(1, 2)

    def slopes(self, curves: Array, p: Array, scales: Array, limits: Limits, here: MaybeArray = None) -> Array:
        """Given `here`, the model's values at p, they may be rough."""
        if self.jac is not None:
            return self._called(self.jac, curves, p, (self.length, p.shape[1]))
        if self.has_autodiff and self.broadcasts[self.f]:
            try:
                if self.xp.isfinite(slopes := self._by_autodiff(curves, p)).all():
                    return slopes
            except (TypeError, RuntimeError):  # the model leaves the library
                self.has_autodiff = False
        return self._by_differences(curves, p, scales, limits, here)
