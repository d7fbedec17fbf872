"""One pass over a matrix: the largest residual of each row and column, and whether the matrix is symmetric."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backends.interface import Backend
from .._core.arrays import Array, gathered
from .._core.linalg import EPS, EPS_SINGLE
from .blocks import Block
from .source import Source
from .submatrices import submatrices

_TILE_COLUMNS = 512
_ROUNDING_UNITS = 64  # of the largest entry, by which mirrored entries may differ
_ASYMMETRY_OF_THE_TOLERANCE = 0.1
_ASYMMETRY_OF_THE_ENTRIES = 1e-2  # at a given rank, where the error is not known beforehand
_SUSPECTS = 4


class Peaks(NamedTuple):
    """The largest weighted residuals."""

    of_rows: np.ndarray
    of_columns: np.ndarray

    @property
    def error(self) -> float:
        return float(self.of_rows.max())

    def over(self, unit: float) -> "Peaks":
        return Peaks(self.of_rows / unit, self.of_columns / unit)


def block_peaks(backend: Backend, block: Block, factors: Sequence[Array]) -> tuple[Array, Array]:
    xp, (height, width), (U, V) = backend.xp, block.data.shape, factors
    columns_at_once = min(width, max(_TILE_COLUMNS, backend.part_entries // height, backend.part_entries >> 8))
    rows_at_once = max(1, backend.part_entries // columns_at_once)

    def band(first: int) -> tuple[Array, Array]:
        rows = slice(first, first + rows_at_once)
        of_rows, of_columns = xp.zeros(len(U[rows])), []
        for columns in (slice(start, start + columns_at_once) for start in range(0, width, columns_at_once)):
            with np.errstate(all="ignore"):  # the caller names an entry that is not finite
                residual = U[rows] @ V[columns].T
                residual -= block.data[rows, columns]
                sizes = abs(residual)
                if block.weights is not None:
                    sizes = xp.where(block.weights[rows, columns] > 0, sizes * block.weights[rows, columns], 0)
                of_rows = xp.maximum(of_rows, sizes.max(axis=1))
                of_columns.append(sizes.max(axis=0))
        return of_rows, xp.concatenate(of_columns)

    of_rows, of_columns = [], xp.zeros(width)
    for own_rows, own_columns in backend.each(band, range(0, height, rows_at_once)):
        of_rows.append(own_rows)
        of_columns = xp.maximum(of_columns, own_columns)
    return xp.concatenate(of_rows), of_columns


def _scanned(backend: Backend, block: Block, factors: Sequence[Array]) -> tuple[tuple[int, ...], list[Array]]:
    (U, by_rows), (V, by_columns) = factors
    found = [*block_peaks(backend, block, [U, V])] if U is not None else [None, None]
    if by_rows is not None:
        data = block.data if block.weights is None else backend.xp.where(block.weights > 0, block.data, 0)
        with np.errstate(all="ignore"):
            found += [data @ by_columns.astype(data.dtype), by_rows.astype(data.dtype) @ data]
    return block.origin, list[Any](found)


def allowed_asymmetry(tol: float | None, largest: float) -> float:
    """By how much mirrored entries may differ. Errors are measured on the matrix as given, so they include that."""
    return _ASYMMETRY_OF_THE_ENTRIES * largest if tol is None else _ASYMMETRY_OF_THE_TOLERANCE * tol


def _check_rows(source: Source, rows: np.ndarray, tol: float | None) -> None:
    across, down = submatrices(source, [(rows, None), (None, rows)])
    gaps = abs(across - down.T)
    eps = EPS_SINGLE if source.dtype == np.float32 else EPS
    largest = max(abs(across).max(), abs(down).max())
    if gaps.max() > max(_ROUNDING_UNITS * eps * largest, allowed_asymmetry(tol, largest)):
        place, column = np.unravel_index(gaps.argmax(), gaps.shape)
        row, values = rows[place], (across[place, column].item(), down[column, place].item())
        raise ValueError(
            f"A is not symmetric: A[{row}, {column}] is {values[0]!r}, and A[{column}, {row}] is {values[1]!r}"
            + "; pass (A + A.T) / 2, or drop structure"
            + ". A missing entry counts as 0 here, so its mirror image must be missing too" * source.is_weighted
        )


def scan(
    source: Source, factors: Sequence[Array] | None, checks_symmetry: bool = False, tol: float | None = None
) -> Peaks:
    """In float64. For the symmetry, which `tol` relaxes, a product from each side finds the rows to compare."""
    signs = None
    if checks_symmetry:
        signs = source.backend.asarray(np.random.default_rng(0).uniform(-1, 1, source.shape[0]) / source.shape[0])
    sides = [(None if factors is None else source.backend.asarray(factors[axis]), signs) for axis in range(2)]
    peaks, products = ([np.zeros(length) for length in source.shape] for _ in range(2))
    for origin, found in source.map(_scanned, sides):
        for k, values in zip(itertools.count(2 * (factors is None)), gathered([x for x in found if x is not None])):
            whole = (peaks + products)[k][origin[k % 2] :][: len(values)]
            whole[:] = np.maximum(whole, values) if k < 2 else whole + values
    if not np.isfinite(peaks[0]).all():
        submatrices(source, [(np.flatnonzero(~np.isfinite(peaks[0]))[:1], None)])  # which names the entry
    if checks_symmetry:
        _check_rows(source, np.argsort(-np.nan_to_num(abs(products[0] - products[1]), nan=np.inf))[:_SUSPECTS], tol)
    return Peaks(*peaks)
