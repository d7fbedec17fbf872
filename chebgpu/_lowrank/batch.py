"""`chebgpu.lowrank_batch`, and its result."""

import functools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np
import nvtx
from numpy.typing import ArrayLike

from .._backends import select_backend
from .._backends.interface import BatchFactors, MatrixBatch
from .._core.arrays import Array, adopt, device_of, home_of, is_single, mask_of, namespace, to_host, working_dtype
from .._core.checks import check_choice, check_finite, refuse, spelled
from .._core.errors import SizeWarning
from .._core.precision import integer_loss, keeps_only_single
from .._core.types import BackendName, Data, EffortName
from .._formats.lowrank import LowRank
from .._runs.effort import EFFORTS
from .api import lowrank

MOST_ENTRIES = 1 << 18  # of one matrix; one thread or block works on it, and `lowrank` uses them all
_ATTEMPTS = {"fast": 0, "balanced": 2, "best": 8}


class LowRankBatch(Sequence[LowRank]):
    """A `LowRank` for each matrix. Arrays are of the input's library, and on its device.

    Attributes:
        error: The largest entrywise error of each, computed in float64.
        rank: The rank of each.
    """

    def __init__(self, batch: MatrixBatch, found: BatchFactors, like: Any) -> None:
        self._shapes, self._starts, self._factors = batch.shapes, batch.first_factors, found.factors
        self._ranks, self._errors, self._like = to_host(found.ranks), to_host(found.errors), like
        self.error, self.rank = map(home_of(like), (found.errors, found.ranks))

    def __len__(self) -> int:
        return len(self._ranks)

    @overload
    def __getitem__(self, index: int) -> LowRank: ...

    @overload
    def __getitem__(self, index: slice) -> list[LowRank]: ...

    def __getitem__(self, index: int | slice) -> LowRank | list[LowRank]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        k = range(len(self))[index]
        rows, columns = self._shapes[k].tolist()
        rank = int(self._ranks[k])
        error = float(self._errors[k])
        with device_of(self._factors):
            both = self._factors[self._starts[k] :][: (rows + columns) * rank].reshape(rows + columns, rank)
            return LowRank(
                *(home_of(self._like)(own.copy()) for own in (both[:rows], both[rows:])), error, [error], True
            )

    def _stacked(self, is_right: bool) -> Any:
        if (self._shapes != self._shapes[:1]).any():
            raise ValueError("matrices of different shapes have no stack of factors: index the batch")
        rows, columns = self._shapes[0].tolist() if len(self) else (0, 0)
        with device_of(self._factors):
            xp = namespace(self._factors)
            ranks, starts = (xp.asarray(own[:, None, None]) for own in (self._ranks, self._starts[:-1]))
            k = xp.arange(int(self._ranks.max(initial=0)))
            lines = xp.arange(columns if is_right else rows)[:, None]
            places = xp.where(k < ranks, starts + (lines + is_right * rows) * ranks + k, 0)
            return home_of(self._like)(xp.where(k < ranks, self._factors[places], 0))

    @functools.cached_property
    def U(self) -> Array:
        """For matrices of one shape: of shape (count, m, the largest rank), padded with columns of zeros."""
        return self._stacked(is_right=False)

    @functools.cached_property
    def V(self) -> Array:
        """Likewise, of shape (count, n, the largest rank)."""
        return self._stacked(is_right=True)

    def __repr__(self) -> str:
        ranks = f"ranks {self._ranks.min()} to {self._ranks.max()}, " if len(self) else ""
        return f"LowRankBatch({len(self)} matrices, {ranks}largest error={self._errors.max(initial=0):.6g})"


def _adopted(value: Any, name: str) -> Array:
    if type(value) is not np.ndarray and mask_of(value) is not None:
        raise ValueError(f"{name} has masked entries, which only lowrank takes")
    array = adopt(value, name)
    if array.dtype.kind in "iu" and array.size and integer_loss(array, name):
        raise ValueError(f"{name} has integers that float64 cannot hold: subtract an offset, or use lowrank")
    return array


def _listed(matrices: Any) -> tuple[list[Array], np.ndarray, Any]:
    """Arrays that hold the entries in order, the shapes, and an array of the caller's kind."""
    if hasattr(matrices, "shape") and getattr(matrices, "dtype", None) != np.dtype(object):
        stack = _adopted(matrices, "the stack")
        if stack.ndim != 3:
            raise ValueError(f"a stack must have shape (count, m, n), not {stack.shape}")
        return [stack], np.tile(stack.shape[1:], (len(stack), 1)), matrices
    if not isinstance(matrices, Iterable):
        raise TypeError(f"matrices must be a stack or a list of matrices, not {type(matrices).__name__}")
    given = list(matrices)
    arrays = [_adopted(own, f"matrix {k}") for k, own in enumerate(given)]
    for k, array in enumerate(arrays):
        if array.ndim != 2:
            raise ValueError(f"matrix {k} has shape {array.shape}, which is no matrix")
    return arrays, np.array([array.shape for array in arrays], int).reshape(-1, 2), given[0] if given else None


def _check_shapes(shapes: np.ndarray) -> None:
    for k in np.flatnonzero((shapes.min(axis=1) == 0) | (shapes.prod(axis=1) > MOST_ENTRIES))[:1].tolist():
        cause = f"a batch takes up to {MOST_ENTRIES:,} entries, so use lowrank" if shapes[k].all() else "it is empty"
        raise ValueError(f"matrix {k} has shape {tuple(shapes[k].tolist())}: {cause}")


def _for_each(value: ArrayLike, name: str, count: int, kinds: str) -> np.ndarray:
    array = to_host(adopt(value, name))
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must hold {'real numbers' if 'f' in kinds else 'integers'}, not {array.dtype}")
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {count} matrices, not of shape {array.shape}"
        )
    refuse(~(array > 0), array, name, "it must be above 0")
    return np.broadcast_to(array, count).astype(float if "f" in kinds else np.int64)


def _matrix(batch: MatrixBatch, k: int, first: int) -> Array:
    return batch.entries[first : first + int(batch.shapes[k].prod())].reshape(*batch.shapes[k].tolist())


def _one_by_one(batch: MatrixBatch, effort: EffortName) -> BatchFactors:
    """The reference for the kernel."""
    count, starts, first = len(batch.shapes), batch.first_factors, 0
    found = BatchFactors(np.zeros(starts[-1], batch.entries.dtype), np.zeros(count, np.int64), np.full(count, np.nan))
    for k in range(count):
        if not np.isfinite(A := _matrix(batch, k, first)).all():
            break
        tol = None if batch.tols is None else batch.tols[k]
        is_exact = tol is not None and tol < 16 * np.finfo(A.dtype).eps * abs(A).max()
        with warnings.catch_warnings(action="ignore", category=SizeWarning):
            size: dict[str, Any] = {"rank": batch.ranks[k]} if tol is None or is_exact else {"tol": tol}
            result = lowrank(A, **size, effort=effort, backend="numpy")
        found.factors[starts[k] :][: result.stored] = np.vstack(result.factors).ravel()
        found.ranks[k], found.errors[k], first = result.rank, result.error, first + A.size
    return found


def _check_outcome(batch: MatrixBatch, errors: np.ndarray) -> None:
    for k in np.flatnonzero(~np.isfinite(errors))[:1].tolist():
        check_finite(_matrix(batch, k, int(batch.shapes[:k].prod(axis=1).sum())), f"matrix {k}")
        raise ValueError(f"the factors of matrix {k} are beyond the range of {batch.entries.dtype}: rescale it")


def lowrank_batch(
    matrices: Data | Iterable[Data],
    rank: ArrayLike | None = None,
    *,
    tol: ArrayLike | None = None,
    effort: EffortName = "balanced",
    backend: BackendName = "auto",
    max_error: ArrayLike | None = None,
) -> LowRankBatch:
    """Approximate many small matrices at low rank, each with a small largest error, in one kernel.

    Args:
        matrices: A stack of shape (count, m, n), or a list of matrices of any shapes, with up to 2^18 entries each.
            All get one type: complex if any is, and single precision if all are.
        rank: One number, or one for each matrix. It is lowered to min(m, n). Give this or `tol`.
        max_error, tol: One number, or one for each: search for the least rank within it. One below rounding gives
            the exact factors, at rank min(m, n).
        effort, backend: As in `lowrank`.

    Returns:
        A sequence of `LowRank`, with the arrays `error` and `rank`, and for a stack `U` and `V`.

    Raises:
        ValueError: A matrix is empty, too large or not finite. The message has its index.

    Examples:
        >>> A = 1 / (np.arange(1, 21)[:, None] + np.arange(1, 21))
        >>> chebgpu.lowrank_batch(np.stack([A, 2 * A]), 3).U.shape
        (2, 20, 3)
    """
    tol = spelled(max_error=max_error, tol=tol)
    if (rank is None) == (tol is None):
        raise ValueError("give either rank or tol" + ("" if rank is None else ", not both"))
    check_choice(effort, "effort", EFFORTS)
    arrays, shapes, first = _listed(matrices)
    _check_shapes(shapes)
    ranks = (
        shapes.min(axis=1)
        if rank is None
        else np.minimum(_for_each(rank, "rank", len(shapes), "iu"), shapes.min(axis=1))
    )
    tols = None if tol is None else _for_each(tol, "max_error or tol", len(shapes), "iuf")
    dtype = working_dtype(*{array.dtype for array in arrays} or [np.dtype(float)])
    if keeps_only_single(first) and not is_single(dtype):
        raise TypeError("JAX would narrow the factors of these matrices: pass float32, or set jax_enable_x64")
    chosen = select_backend(backend, arrays, int(shapes.prod(axis=1).sum()))
    with chosen.activate(), nvtx.annotate("lowrank_batch", domain="chebgpu"):
        if all(type(array) is np.ndarray for array in arrays) and len(arrays) != 1:
            arrays = [np.concatenate([np.empty(0, dtype), *arrays], axis=None, dtype=dtype)]
        flat = [chosen.xp.ascontiguousarray(chosen.asarray(array, dtype)).ravel() for array in arrays]
        entries = flat[0] if len(flat) == 1 else chosen.xp.concatenate(flat)
        batch = MatrixBatch(
            entries, shapes, ranks, tols, EFFORTS[effort].batch_steps, _ATTEMPTS[effort], EFFORTS[effort].stall
        )
        found = (chosen.factorize(batch) if len(shapes) else None) or _one_by_one(batch, effort)
        _check_outcome(batch, to_host(found.errors))
        like = home_of(first)(
            np.zeros(1, np.float32)
        )  # stands for the caller's kind of array, without keeping the input
        return LowRankBatch(batch, found, like)
