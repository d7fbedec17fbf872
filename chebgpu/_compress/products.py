"""Large products on the host, in pieces for several threads. The shapes alone fix the pieces, and so the last bits."""

import functools
import itertools
import math

import numpy as np

from .. import _linalg
from .._arrays import Array, on_device
from .workers import Each

_LEAST_PIECE_WORK = 1 << 22  # multiplications
_USUAL_PIECE_WORK = 1 << 27
_MOST_PIECES = 8


def _pieces(length: int, work: int, shortest: int = 1) -> list[slice]:
    wanted = 1 if work < 2 * _LEAST_PIECE_WORK else max(2, work // _USUAL_PIECE_WORK // 2 * 2)
    count = max(1, min(wanted, _MOST_PIECES, length // shortest))
    return [slice(*ends) for ends in itertools.pairwise(length * k // count for k in range(count + 1))]


def product(left: Array, right: Array, each: Each) -> Array:
    """Of two matrices, cut along the longer side of the result."""
    if on_device(left):
        return left @ right
    out = np.empty((len(left), right.shape[1]))
    pieces = _pieces(max(out.shape), out.size * len(right))
    if len(left) >= right.shape[1]:
        each(lambda rows: np.matmul(left[rows], right, out=out[rows]), pieces)
    else:
        each(lambda columns: np.matmul(left, right[:, columns], out=out[:, columns]), pieces)
    return out


def gram(matrix: Array, each: Each) -> Array:
    """Of the rows."""
    if on_device(matrix):
        return matrix @ matrix.T
    # Each piece gives a whole result, so they are no narrower than it.
    pieces = _pieces(matrix.shape[1], matrix.size * len(matrix) // 2, len(matrix))
    return functools.reduce(np.add, each(lambda columns: matrix[:, columns] @ matrix[:, columns].T, pieces))


def along_axis(matrix: Array, tensor: Array, axis: int, each: Each) -> Array:
    """The matrix times each fibre along the axis."""
    if on_device(tensor):
        return _linalg.along_axis(matrix, tensor, axis)
    before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
    stack = tensor.reshape(math.prod(before), tensor.shape[axis], math.prod(after))
    if not after:
        out = product(stack[..., 0], matrix.T, each)
    elif not before:
        out = product(matrix, stack[0], each)
    else:
        out = np.empty((len(stack), len(matrix), stack.shape[2]))
        each(lambda own: np.matmul(matrix, stack[own], out=out[own]), _pieces(len(stack), stack.size * len(matrix)))
    return out.reshape(*before, len(matrix), *after)
