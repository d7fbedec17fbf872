"""The p-norm of the residual of a factorization and its derivatives, summed over blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, float_dtype, is_single, namespace, unbroadcast
from .._backends.interface import Backend, Derivative, Penalty
from .._linalg import balanced_split, khatri_rao
from .blocks import Block


@dataclass
class Sums:
    totals: Array  # the sum of |x|^p and the largest |x|
    pieces: dict[tuple[int, int], Array]  # derivatives in the rows of a factor, by axis and first row

    def merge(self, other: "Sums") -> "Sums":
        xp = namespace(self.totals)
        self.totals = xp.stack([self.totals[0] + other.totals[0], xp.maximum(self.totals[1], other.totals[1])])
        for key, piece in other.pieces.items():
            self.pieces[key] = self.pieces[key] + piece if key in self.pieces else piece
        return self

    def derivative(self, axis: int) -> Array:
        pieces = [self.pieces[key] for key in sorted(self.pieces) if key[0] == axis]
        return pieces[0] if len(pieces) == 1 else namespace(pieces[0]).concatenate(pieces)


def _fold(derivative: Array, factors: Sequence[Array], kind: Derivative) -> list[Array]:
    """From the derivative in a Khatri-Rao product to those in its factors."""
    if len(factors) == 1:
        return [derivative]
    xp = namespace(derivative)
    head, last = khatri_rao(factors[:-1]), factors[-1]
    head, last = (abs(f) ** 2 if kind == Derivative.CURVATURE else f.conj() for f in (head, last))
    cube = derivative.reshape(len(head), len(last), -1)
    return [*_fold(xp.einsum("ijr,jr->ir", cube, last), factors[:-1], kind), xp.einsum("ijr,ir->jr", cube, head)]


def _as_matrix(array: Array, shape: tuple[int, int], repeats: bool = False) -> Array:
    matrix = array.reshape(shape)
    if matrix.strides[1] == matrix.itemsize or shape[1] == 1 or (repeats and matrix.strides[1] == 0):
        return matrix
    xp = namespace(array)
    return xp.broadcast_to(xp.ascontiguousarray(unbroadcast(matrix) if repeats else matrix), shape)


def _complex_pnorm(
    backend: Backend, data: Array, weights: Array, left: Array, right: Array, penalty: Penalty
) -> tuple[Array, Array, Array]:
    """The real and imaginary part of an entry of U V' are two real products of U's parts."""
    xp, real = backend.xp, left.real.dtype
    pairs = xp.stack([right.conj(), 1j * right.conj()], axis=1).reshape(2 * len(right), -1)
    parts = data.view(float_dtype(False, is_single(data.dtype)))
    left, pairs = (xp.ascontiguousarray(factor).view(real) for factor in (left, pairs))
    totals, by_left, by_pairs = backend.pnorm(parts, weights, left, pairs, 2, penalty)
    if penalty.derivative == Derivative.CURVATURE:
        return totals, by_left[:, ::2], by_pairs[::2, ::2] + by_pairs[::2, 1::2]
    if penalty.derivative == Derivative.SLOPE:
        by_pairs = by_pairs.view(right.dtype)
        return totals, by_left.view(right.dtype), (by_pairs[::2] - 1j * by_pairs[1::2]).conj()
    return totals, None, None


def penalise(
    backend: Backend, block: Block, factors: Sequence[Array], penalty: Penalty, mask_only: bool = False
) -> Sums:
    """With `mask_only`, all weights above zero count as 1."""
    axes = list(range(len(factors)))
    if block.is_reversed():
        block, factors, axes = block.reversed(), factors[::-1], axes[::-1]
    split = 1 if len(axes) == 2 else balanced_split(block.data.shape)
    left, right = khatri_rao(factors[:split]), khatri_rao(factors[split:])
    data, weights = _as_matrix(block.data, (len(left), len(right))), block.weights
    if weights is not None:
        if mask_only:
            weights = backend.xp.broadcast_to((unbroadcast(weights) > 0).astype(np.float32), weights.shape)
        weights = _as_matrix(weights, data.shape, repeats=True)
    if data.dtype.kind == "c":
        totals, by_left, by_right = _complex_pnorm(backend, data, weights, left, right, penalty)
    else:
        totals, by_left, by_right = backend.pnorm(data, weights, left, right, 1, penalty)
    if not penalty.derivative:
        return Sums(totals, {})
    pieces = _fold(by_left, factors[:split], penalty.derivative) + _fold(by_right, factors[split:], penalty.derivative)
    return Sums(totals, dict(zip(zip(axes, block.origin, strict=True), pieces, strict=True)))
