"""Reads chosen rows and columns of a matrix, wherever it is."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backends.interface import Backend
from .._core.arrays import Array, float_dtype, to_host
from .._core.checks import check_finite, check_weights
from .blocks import Block, cut
from .local import FUNCTION_ENTRIES, FunctionArray
from .source import Source

# Rows and columns, each without repeats; None for all.
Choice = tuple[np.ndarray | None, np.ndarray | None]
_DIAGONAL_BLOCK = 12


def _present(backend: Backend, block: Block) -> Array:
    return block.data if block.weights is None else backend.xp.where(block.weights > 0, block.data, 0)


def _gather(
    backend: Backend, block: Block, _: Sequence[None], choices: Sequence[Choice], of_weights: bool
) -> list[Any]:
    """For each choice, the places of this block's share in it, and those entries. Missing ones are 0."""
    found = []
    for choice in choices:
        places: list[Any] = []
        part = block
        for axis, wanted in enumerate(choice):
            first, length = block.origin[axis], block.data.shape[axis]
            if wanted is None:
                places.append(slice(first, first + length))
            else:
                wanted = to_host(wanted)
                places.append(np.flatnonzero((first <= wanted) & (wanted < first + length)))
                part = part.select(backend.asarray(wanted[places[-1]] - first), axis)
        found.append((places, part.weights if of_weights else _present(backend, part)))
    return found


def _evaluated(function: FunctionArray, choice: Choice, out: np.ndarray) -> None:
    ranges = [np.arange(n) if own is None else own for own, n in zip(choice, function.shape, strict=True)]
    for index in cut(out.shape, FUNCTION_ENTRIES, int(np.argmax(out.shape))):
        out[index] = to_host(function.at([own[part] for own, part in zip(ranges, index, strict=True)]))


def _check(entries: np.ndarray, choice: Choice, name: str) -> None:
    if not np.isfinite(entries.sum()) and len(bad := np.argwhere(~np.isfinite(entries))):
        origin = [int(at if own is None else own[at]) for own, at in zip(choice, bad[0], strict=True)]
        check_finite(entries[tuple(bad[0])].reshape(1, 1), name, origin=origin)


def submatrices(source: Source, choices: Sequence[Choice], name: str = "A", of_weights: bool = False) -> list[Array]:
    """On the host and in double precision. A formula is asked for these entries alone; other input is read once."""
    shapes = [[n if own is None else len(own) for own, n in zip(c, source.shape, strict=True)] for c in choices]
    wholes = [np.empty(shape, float_dtype(source.dtype.kind == "c" and not of_weights, False)) for shape in shapes]
    if isinstance(function := getattr(source, "data", None), FunctionArray) and not source.is_weighted:
        for choice, whole in zip(choices, wholes, strict=True):
            if whole.size:
                _evaluated(function, choice, whole)
    else:
        for shares in source.map(_gather, [None, None], choices, of_weights):
            for whole, (places, entries) in zip(wholes, shares, strict=True):
                is_scattered = not any(isinstance(own, slice) for own in places)
                whole[np.ix_(*places) if is_scattered else tuple(places)] = to_host(entries)
    for choice, whole in zip(choices, wholes, strict=True):
        check_weights(whole) if of_weights and whole.size else _check(whole, choice, name)
    return wholes


def _on_the_diagonal(backend: Backend, block: Block, _: Sequence[None]) -> tuple[int, Array]:
    (top, left), (height, width) = block.origin, block.data.shape
    first = max(top, left)
    along = backend.xp.arange(first, max(first, min(top + height, left + width)))
    return first, block.data[along - top, along - left]


def diagonal(source: Source) -> np.ndarray:
    """Of a real square matrix without weights. A formula gives it in small blocks."""
    whole = np.empty(source.shape[0])
    if isinstance(function := getattr(source, "data", None), FunctionArray):
        blocks = np.array_split(np.arange(len(whole)), -(-len(whole) // _DIAGONAL_BLOCK))
        shares: Any = ((own[0], to_host(function.at([own, own])).diagonal()) for own in blocks)
    else:
        shares = source.map(_on_the_diagonal, [None, None])
    for first, entries in shares:
        whole[first : first + len(entries)] = to_host(entries)
    if len(bad := np.flatnonzero(~np.isfinite(whole))):
        submatrices(source, [(bad[:1], bad[:1])])  # which names the entry
    return whole


def _with_origin(backend: Backend, block: Block, _: Sequence[None]) -> Block:
    return block._replace(data=_present(backend, block))


def whole_with_weights(source: Source, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """All entries of a matrix or tensor, with 0 for the missing ones, on the host and in double precision."""
    entries = np.empty(source.shape, float_dtype(source.dtype.kind == "c", False))
    weights = np.empty(source.shape) if source.is_weighted else None
    for block in source.map(_with_origin, [None] * len(source.shape)):
        box = tuple(slice(first, first + n) for first, n in zip(block.origin, block.data.shape, strict=True))
        entries[box] = to_host(block.data)
        if weights is not None:
            weights[box] = to_host(block.weights)
    check_finite(entries, name)
    if weights is not None:
        check_weights(weights)
    return entries, weights
