"""Small array operations that several algorithms share. They work on NumPy and CuPy arrays alike."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence

import numpy as np

from ._arrays import Array, namespace, to_host

EPS, EPS_SINGLE = 2.0**-52, 2.0**-23


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix, or the one shared matrix, times its vector."""
    return vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[..., None])[..., 0]


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def stack_rows(top: Array, bottom: Array) -> Array:
    """Join along axis 1, where either may be shared by the batch."""
    xp, count = namespace(top), max(len(top), len(bottom))
    return xp.concatenate([xp.broadcast_to(part, (count, *part.shape[1:])) for part in (top, bottom)], axis=1)


def largest(array: Array, axis: int) -> Array:
    """The largest magnitude along an axis, which is kept; 1 where all are zero. For dividing by."""
    top = abs(array).max(axis=axis, keepdims=True)
    return top + (top == 0)


def singular(matrices: Array, full: bool = False) -> tuple[Array, Array, Array]:
    """The SVD of each matrix, by LAPACK: CuPy's of a batch is a loop, or a Jacobi method whose failure it ignores."""
    left, sigma, right = map(namespace(matrices).asarray, np.linalg.svd(to_host(matrices), full_matrices=full))
    return left, sigma, right


def inverted(matrices: Array) -> Array:
    """By LAPACK, since CuPy's inverse of a singular matrix is wrong without a word."""
    return namespace(matrices).asarray(np.linalg.inv(to_host(matrices)))


def orthonormalise(matrices: Array, least: float = 8 * EPS) -> tuple[Array, Array]:
    """Q and T with matrices @ T = Q, the columns of Q orthonormal. Dependent directions become zero columns."""
    xp = namespace(matrices)
    count, height, width = matrices.shape
    scale = largest(matrices, 1)
    scaled = matrices / scale
    if height < width:
        scaled = stack_rows(scaled, xp.zeros((count, width - height, width)))
    left, sigma, right = singular(scaled)
    kept = sigma > least * sigma[:, :1]
    return left[:, :height] * kept[:, None], adjoint(right / scale) * (kept / (sigma + ~kept))[:, None]


def product(arrays: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, arrays)


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Row (i, j, ...) is the entrywise product of row i of the first factor, row j of the second, and so on."""
    rows = factors[0]
    for factor in factors[1:]:
        rows = (rows[:, None] * factor).reshape(len(rows) * len(factor), factor.shape[1])
    return rows


def balanced_split(shape: Sequence[int]) -> int:
    """How many leading axes make the rows when a tensor is seen as the squarest matrix."""
    return min(range(len(shape) - 1, 0, -1), key=lambda axes: math.prod(shape[:axes]) + math.prod(shape[axes:]))


def expand(factors: Sequence[Array]) -> Array:
    """The matrix or tensor that the factors stand for."""
    shape = [len(factor) for factor in factors]
    split = balanced_split(shape)
    return (khatri_rao(factors[:split]) @ khatri_rao(factors[split:]).T).reshape(shape)
