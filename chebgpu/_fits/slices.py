"""Fits every slice of a matrix or tensor along one axis by the factors of the others."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from .._arrays import Array, unbroadcast
from .._backends.interface import Backend, FitBatch, FitOutput
from .._linalg import khatri_rao
from .._sources.blocks import Block
from .._sources.source import Source
from .working_sets import fit_by_working_sets


def _fit_block(backend: Backend, block: Block, factors: Sequence[Any], axis: int) -> FitOutput:
    xp = backend.xp
    start, support = factors[axis]
    basis = khatri_rao([factor for k, factor in enumerate(factors) if k != axis])
    data, weights = xp.moveaxis(block.data, axis, 0).reshape(len(start), -1), None
    if block.weights is not None:
        weights = xp.moveaxis(block.weights, axis, 0)[: unbroadcast(block.weights).shape[axis]].reshape(-1, len(basis))
    return backend.fit(FitBatch(basis[None], data, weights, start_x=start, start_support=support))


def fit_slices(
    source: Source, factors: Sequence[Array], axis: int, support: Array, between_blocks: Callable[[], None]
) -> FitOutput:
    """Starts from factors[axis] and from `support`, which may be None."""
    backend, (problems, unknowns) = source.backend, factors[axis].shape
    planes = 2 if source.dtype.kind == "c" else 1
    rows = math.prod(source.shape) // problems
    workspace = backend.fit_workspace(planes * rows, planes * unknowns, problems, not source.is_weighted)
    # One core orthogonalises a shared basis, which costs more than a few fits do.
    is_short = problems < 2 * unknowns and rows > 256 * unknowns
    room = source.panel_bytes + 100 * planes * (unknowns + 4) * sum(source.shape)  # what smoothing takes at other times
    if is_short or workspace > room or not source.has_whole_slices(axis):
        return fit_by_working_sets(source, factors, axis, between_rounds=between_blocks)
    started: list[Any] = [(factor, support) if k == axis else factor for k, factor in enumerate(factors)]
    parts = []
    for part in source.map(_fit_block, started, axis, axis=axis):
        parts.append(part)
        between_blocks()
    return FitOutput.joined(backend.xp, parts)
