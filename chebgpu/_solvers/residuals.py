"""The residual of an x, and its rounding."""

import numpy as np

from .._backends.interface import FitBatch
from .._backends.verdict import Evidence
from .._core.arrays import Array, float_dtype, namespace
from .._core.linalg import EPS, EPS_SINGLE, apply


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
    size = abs(weighted(batch, batch.data)).max(axis=1)
    return Evidence(abs(residual(batch, x)).max(axis=1), size, terms, columns=batch.slots - 1)


def rounded(batch: FitBatch, x: Array) -> Array:
    """As the caller gets it, in double precision."""
    return x.astype(float_dtype(x.dtype.kind == "c", batch.single)).astype(x.dtype)
