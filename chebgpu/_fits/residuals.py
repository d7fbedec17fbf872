"""Measures an x that the host has changed after the exchange."""

import numpy as np

from .._arrays import Array, float_dtype, namespace
from .._backends.interface import FitBatch, FitOutput, Status
from .._backends.verdict import Evidence
from .._linalg import EPS, EPS_SINGLE, apply, largest


def weighted(batch: FitBatch, values: Array) -> Array:
    """Values for each row times its weight. Rows of weight 0 may hold NaN."""
    if batch.weights is None:
        return values
    weights = batch.weights.reshape(batch.weights.shape + (1,) * (values.ndim - 2))
    with np.errstate(invalid="ignore"):
        return namespace(values).where(weights > 0, weights * values, 0)


def residual(batch: FitBatch, x: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return weighted(batch, batch.data - apply(batch.basis, x))


def rounding(batch: FitBatch, x: Array) -> Array:
    """For each row, about the error of evaluating its residual in the type of the result."""
    with np.errstate(invalid="ignore"):
        return (EPS_SINGLE if batch.single else EPS) * weighted(
            batch, abs(batch.data) + apply(abs(batch.basis), abs(x))
        )


def evidence_for(batch: FitBatch, x: Array) -> Evidence:
    terms = rounding(batch, x).max(axis=1) / (EPS_SINGLE if batch.single else EPS)
    return Evidence(abs(residual(batch, x)).max(axis=1), abs(weighted(batch, batch.data)).max(axis=1), terms)


def rounded(batch: FitBatch, x: Array) -> Array:
    """As the caller gets it, in double precision."""
    return x.astype(float_dtype(x.dtype.kind == "c", batch.single)).astype(x.dtype)


def with_limits_checked(batch: FitBatch, output: FitOutput) -> FitOutput:
    """The exchange sees the limits in its own scaling, which a column of mere rounding noise in V distorts."""
    xp = namespace(output.x)
    basis_size = largest(largest(weighted(batch, batch.basis), 1), 2)[:, 0, 0]
    natural = abs(weighted(batch, batch.data)).max(axis=1) / basis_size
    terms = abs(batch.limit_rows).sum(axis=2) * (abs(output.x).max(axis=1) + natural)[:, None]
    broken = (batch.limit_values - apply(batch.limit_rows, output.x) > 1e-6 * terms).any(axis=1)
    return output._replace(status=xp.maximum(output.status, broken * Status.UNCONVERGED))


def remeasured(batch: FitBatch, output: FitOutput) -> FitOutput:
    xp = namespace(output.x)
    evidence = evidence_for(batch, output.x)
    error = evidence.error
    worse = error > output.error + evidence.allowed_gap(batch.single)
    status = xp.maximum(output.status, worse * Status.UNCONVERGED)
    return output._replace(error=error, lower_bound=xp.minimum(output.lower_bound, error), status=status)
