"""Changes to the factors that leave their product as it is."""

import math

import numpy as np

from .._arrays import Array, namespace
from .target import Factors


def random_like(rng: np.random.Generator, factor: Array, columns: int) -> Array:
    """Drawn on the host, so that all backends start alike."""
    values = rng.standard_normal((len(factor), columns * (1 + (factor.dtype.kind == "c"))))
    return namespace(factor).asarray(values.view(factor.dtype))


def column_sizes(factor: Array) -> Array:
    return (abs(factor) ** 2).mean(axis=0) ** 0.5


def balanced(factors: Factors) -> Factors:
    """Gives each component the same size in every factor, largest first. A matrix gets orthogonal columns too."""
    xp = namespace(factors[0])
    if not factors[0].size:
        return factors
    if len(factors) == 2:
        (left, r_left), (right, r_right) = (xp.linalg.qr(factor) for factor in factors)
        inner_left, sigma, inner_right = xp.linalg.svd(r_left @ r_right.T, full_matrices=False)
        root, tilt = xp.sqrt(sigma), (len(left) / len(right)) ** 0.25
        return [left @ (inner_left * (root * tilt)), right @ (inner_right.T * (root / tilt))]
    sizes = [column_sizes(factor) for factor in factors]
    even = math.prod(size ** (1 / len(factors)) for size in sizes)
    order = xp.argsort(-even)
    return [(factor * (even / (size + (size == 0))))[:, order] for factor, size in zip(factors, sizes, strict=True)]


def as_basis(factors: Factors, axis: int, spare: Factors) -> Factors:
    """Makes the other factors a basis of full rank for fits along `axis`.

    A dead column is replaced, by the QR factorization for a matrix and from `spare` for a tensor, while
    its partner along `axis` stays zero.
    """
    xp = namespace(factors[0])
    result = list(factors)
    if len(factors) == 2:
        # The trace of `spare` gives a dead column a direction that reaches all rows.
        other = factors[1 - axis]
        result[1 - axis], triangle = xp.linalg.qr(other + spare[1 - axis] * (1e-17 * column_sizes(other) + 1e-150))
        result[axis] = factors[axis] @ triangle.T
        return result
    for k in range(len(factors)):
        if k != axis:
            size = column_sizes(factors[k])
            result[k] = xp.where(size > 0, factors[k] / (size + (size == 0)), spare[k])
            result[axis] = result[axis] * size
    return result
