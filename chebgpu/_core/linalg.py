"""Small array operations that several algorithms share. They work on NumPy and CuPy arrays alike."""

import functools
import math
import operator
import os
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .arrays import Array, float_dtype, is_single, namespace, on_device, to_host

EPS, EPS_SINGLE = 2.0**-52, 2.0**-23


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix, or the one shared matrix, times its vector."""
    return vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[..., None])[..., 0]


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def stack_rows(top: Array, bottom: Array) -> Array:
    """Join along axis 1, where either may be shared by the batch."""
    xp = namespace(top)
    count = max(len(top), len(bottom))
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


def times(left: Array, right: Array) -> Array:
    """The matrix product to the precision of its type, also where CUPY_TF32 makes cuBLAS round to ten bits."""
    dtype = np.result_type(left.dtype, right.dtype)
    if not (on_device(left) and is_single(dtype) and os.environ.get("CUPY_TF32", "0") != "0"):
        return left @ right
    wide = float_dtype(dtype.kind == "c", False)
    return (left.astype(wide) @ right.astype(wide)).astype(dtype)


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Row (i, j, ...) is the entrywise product of row i of the first factor, row j of the second, and so on."""
    rows = factors[0]
    for factor in factors[1:]:
        rows = (rows[:, None] * factor).reshape(len(rows) * len(factor), factor.shape[1])
    return rows


def unfolding(tensor: Array, axis: int) -> Array:
    """The matrix with a row for each slice along the axis."""
    return namespace(tensor).moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def along_axis(matrix: Array, tensor: Array, axis: int, multiply: Callable[[Array, Array], Array] = times) -> Array:
    """The matrix times each fibre along the axis."""
    before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
    if after:
        product = multiply(matrix, tensor.reshape(math.prod(before), tensor.shape[axis], math.prod(after)))
    else:
        product = multiply(tensor.reshape(math.prod(before), tensor.shape[axis]), matrix.T)
    return product.reshape(*before, len(matrix), *after)


def positive_qr(matrix: Array) -> tuple[Array, Array]:
    """With no negative or complex entry on R's diagonal, so that both factors change continuously with the matrix."""
    xp = namespace(matrix)
    Q, R = xp.linalg.qr(matrix)
    diagonal = xp.einsum("ii->i", R[:, : len(R)])
    phase = (diagonal + (diagonal == 0)) / (abs(diagonal) + (diagonal == 0))
    return Q * phase, R * phase.conj()[:, None]


def leading_singular(
    matrix: Array, count: int, rng: np.random.Generator, is_symmetric: bool = False
) -> tuple[Array, np.ndarray, Array]:
    """U, the values on the host, and V', randomised where few are wanted. A symmetric matrix gives its eigenpairs."""
    xp, frame = namespace(matrix), None
    if 2 * count + 8 < min(matrix.shape):
        signs = xp.asarray(rng.integers(-127, 128, (matrix.shape[1], count + 8), np.int8))  # little to upload
        frame = xp.linalg.qr(matrix @ signs.astype(matrix.dtype))[0]
    inner = matrix if frame is None else adjoint(frame) @ matrix
    if is_symmetric:
        values, left = xp.linalg.eigh(inner if frame is None else inner @ frame)
        order = np.argsort(-abs(values := to_host(values)))[:count]
        left = left[:, xp.asarray(order)] if frame is None else frame @ left[:, xp.asarray(order)]
        return left, values[order], left.T
    left, values, right = xp.linalg.svd(inner, full_matrices=False)
    return left[:, :count] if frame is None else frame @ left[:, :count], to_host(values)[:count], right[:count]
