"""`chebgpu.curve_fit`, and its result."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import nvtx
from numpy.typing import ArrayLike

from .._core.arrays import (
    Array,
    adopt,
    beside,
    device_of,
    home_of,
    mask_of,
    namespace,
    on_device,
    to_host,
    unmasked_weights,
)
from .._core.checks import (
    as_gap,
    as_integer,
    check_finite,
    check_not_empty,
    check_real,
    check_weights,
    spelled,
)
from .._core.errors import ConvergenceWarning, warn
from .._core.serial_blas import serial_blas
from .._core.types import BackendName, BoundsLike, Data
from .._solvers.limits import lows_and_highs
from .curves import Curves
from .model import CurveModel
from .trust_region import least_squares, minimise

_HOST_ENTRIES, _DEVICE_ENTRIES = 1 << 18, 1 << 25  # of the slopes at once: a cache, and enough to fill a GPU
_USUAL_STEPS = 3


@dataclass(frozen=True, eq=False, repr=False)
class CurveFit:
    """Minimax fits of a model. Each field has the batch shape in front."""

    x: Array
    """The parameters."""
    error: Array
    """The largest weighted residual of those. NaN where the model is not finite at `p0`."""
    converged: Array
    """True where the linearised model proves a stationary point. It is a local one."""
    iterations: Array
    """Minimax steps."""

    def __repr__(self) -> str:
        error, converged = (to_host(adopt(own, "a field")) for own in (self.error, self.converged))
        return f"CurveFit(curves={error.size}, largest error={error.max():.9g}, converged={converged.sum()})"


def _default_start(model: Callable[..., ArrayLike]) -> np.ndarray:
    kinds = [own.kind for own in inspect.signature(model).parameters.values()]
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if count < 1 or inspect.Parameter.VAR_POSITIONAL in kinds:
        raise ValueError("the model does not show how many parameters it has: give p0")
    return np.ones(count)


def _rows(value: object, name: str, shape: tuple[int, ...], like: Array) -> Array:
    array = beside(adopt(value, name), like)
    check_real(array, name)
    try:
        return namespace(like).broadcast_to(array.astype(float, copy=False), shape).reshape(-1, shape[-1])
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}") from None


def _limits(bounds: "BoundsLike | None", shape: tuple[int, ...], like: Array) -> list[Array]:
    pair = (None, None) if bounds is None else lows_and_highs(bounds, shape[-1])
    ends = zip(pair, (-np.inf, np.inf), strict=True)
    lows, highs = (_rows(end if own is None else own, "a bound", shape, like) for own, end in ends)
    if not ((lows <= highs) & (lows < np.inf) & (highs > -np.inf)).all():
        raise ValueError("each lower bound must be a number, and at most its upper bound")
    return [lows, highs]


def _solve(model: CurveModel, whole: Curves, tol: float, most_steps: int, backend: BackendName) -> tuple[Array, Array]:
    """In portions. The few curves that take many steps wait, and take them together."""
    xp, (count, unknowns) = model.xp, whole.p.shape
    at_once = max((_DEVICE_ENTRIES if on_device(whole.p) else _HOST_ENTRIES) // (model.length * unknowns), 1)
    converged, steps = xp.zeros(count, bool), xp.zeros(count, int)
    for is_first, limit in ((True, min(most_steps, _USUAL_STEPS)), (False, most_steps - _USUAL_STEPS)):
        live = xp.flatnonzero(~converged) if is_first or limit > 0 else []
        for first in range(0, len(live), at_once):
            curves = whole.part(k := live[first : first + at_once])
            if is_first:
                curves.residual, curves.error = curves.residual_at(model, curves.p)
                least_squares(model, curves)
            converged[k], taken = minimise(model, curves, tol, limit, backend)
            steps[k] += taken
            whole.put(k, curves)
    return converged, steps


def curve_fit(
    model: Callable[..., ArrayLike],
    x: Any,
    y: Data,
    p0: Data | None = None,
    *,
    jac: Callable[..., Any] | None = None,
    weights: Data | None = None,
    bounds: "BoundsLike | None" = None,
    tol: float | None = None,
    max_iterations: int = 200,
    backend: BackendName = "auto",
    start: Data | None = None,
    gap: float | None = None,
) -> CurveFit:
    """Minimise max(weights * |y - model(x, *p)|) over p, for one curve or a batch. The optimum is a local one.

    Args:
        model: As for scipy.optimize.curve_fit. It is fast if it also takes each parameter as a column, with a row
            for each curve, as NumPy's broadcasting does.
        x: Passed on to the model. If it has the shape of a batch y, each curve has its own row.
        y: Shape (..., n). With CuPy, PyTorch or JAX arrays, the model gets those too.
        start, p0: The start, of shape (r,) or (..., r); by default, ones. It is moved into the bounds.
        jac: jac(x, *p) gives the derivatives, with the parameters on the last axis or as a list. Without it,
            PyTorch and JAX differentiate the model, and other arrays take central differences.
        weights: Not negative. A point of weight 0, or a masked one, is dropped and may hold NaN.
        bounds: (lows, highs) for p, or a scipy.optimize.Bounds.
        gap, tol: The share of the error that the linearised model may still gain at the end; by default 1e-7.
        max_iterations: Of minimax steps.
        backend: Of the linear fits, as in `fit`.

    Returns:
        A CurveFit, with `x`, `error` and `converged` for each curve.

    Raises:
        ValueError: For bad input. A curve on which the model fails is flagged, with a warning.

    Examples:
        >>> t = np.linspace(0, 1, 30)
        >>> chebgpu.curve_fit(lambda t, a, b: a * np.exp(b * t), t, 2 * np.exp(-t)).x.round(4).tolist()
        [2.0, -1.0]
    """
    p0 = spelled(start=start, p0=p0)
    if not callable(model) or not (jac is None or callable(jac)):
        raise TypeError("model and jac must be functions")
    tol = as_gap(gap, tol, 1e-7)
    most_steps = as_integer(max_iterations, "max_iterations", 0)
    data = adopt(y, "y")
    start = adopt(_default_start(model) if p0 is None else p0, "p0")
    if not data.ndim:
        raise ValueError("y must have shape (..., n), with a curve on its last axis")
    check_not_empty(data.shape, "y")
    check_not_empty(start.shape, "p0")
    xp, batch, unknowns = namespace(data), data.shape[:-1], start.shape[-1] if start.ndim else 1
    with device_of(data), serial_blas(), np.errstate(all="ignore"), nvtx.annotate("curve_fit", domain="chebgpu"):
        values = _rows(data, "y", data.shape, data)
        scale = _rows(1.0 if weights is None else unmasked_weights(weights), "weights", data.shape, data)
        check_weights(scale.reshape(data.shape))
        if (mask := mask_of(y)) is not None:
            scale = scale * ~np.asarray(mask).reshape(scale.shape)
        check_finite(data, "y", scale.reshape(data.shape))
        check_finite(start, "p0")
        lows, highs = _limits(bounds, (*batch, unknowns), data)
        p = xp.clip(_rows(start, "p0", (*batch, unknowns), data), lows, highs)
        has_own_x = bool(batch) and tuple(getattr(x, "shape", ())) == data.shape
        function = CurveModel(model, jac, _rows(x, "x", data.shape, data) if has_own_x else x, y, data, has_own_x)
        typical = xp.where(p == 0, 1, abs(p))
        known = xp.where(scale > 0, values, 0)
        blank = (xp.empty(values.shape), xp.empty(len(p)))
        curves = Curves(xp.arange(len(p)), known, scale, lows, highs, p, typical, typical.copy(), *blank)
        converged, steps = _solve(function, curves, tol, most_steps, backend)
        error = xp.where(xp.isfinite(curves.error), curves.error, math.nan)
        if not converged.all():
            failed = int(xp.isnan(error).sum())
            count = int((~converged).sum())
            cause = f", and on {failed} of them the model is not finite at p0" if failed else ""
            advice = "See `converged`, and try another p0, or bounds."
            warn(
                f"{count} of {math.prod(batch)} curves reached no stationary point{cause}. {advice}", ConvergenceWarning
            )
        home = home_of(y, x)
        return CurveFit(
            home(p.reshape(*batch, -1)), *(home(own.reshape(batch))[()] for own in (error, converged, steps))
        )
