"""The results of factorizations."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Array, adopt, home_of, namespace, to_host
from .._errors import require
from .._linalg import expand


class Factorization:
    """A sum of `rank` outer products.

    Attributes:
        factors: One array of shape (length, rank) for each axis.
        error: The largest weighted entrywise error of these factors, computed in float64.
        history: The best error after the start and after each stage or sweep.
        converged: The method ran to its end. This is no claim of global optimality.
        lower_bound: From `rank1`: no approximation of this rank has a smaller error. Otherwise None.
        optimal: From `rank1`: the error is proven to be the least possible. Otherwise None.
    """

    __array_ufunc__ = None  # makes `array @ self` call __rmatmul__

    def __init__(
        self,
        factors: Sequence[Any],
        error: float = math.nan,
        history: Any = (),
        converged: bool = False,
        lower_bound: float | None = None,
        optimal: bool | None = None,
    ) -> None:
        self.factors = list(factors)
        shapes = [tuple(factor.shape) for factor in self.factors]
        if len(shapes) < 2 or any(len(shape) != 2 or shape[1:] != shapes[0][1:] for shape in shapes):
            raise ValueError(f"factors must be two or more matrices with equally many columns, not of shapes {shapes}")
        self.error, self.history, self.converged = error, np.asarray(history, float), converged
        self.lower_bound, self.optimal = lower_bound, optimal

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(factor.shape[0] for factor in self.factors)

    @property
    def dtype(self) -> np.dtype:
        return self._arrays()[0].dtype

    @property
    def nbytes(self) -> int:
        return sum(factor.nbytes for factor in self._arrays())

    def _arrays(self) -> list[Array]:
        return [adopt(factor, "a factor") for factor in self.factors]

    def _facts(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "factors"}

    def to_dense(self) -> Any:
        return home_of(self.factors[0])(expand(self._arrays()))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a factorization becomes an array only by a copy")
        return np.asarray(to_host(expand(self._arrays())), dtype)

    def __getitem__(self, key: Any) -> Any:
        """Indexes as NumPy does, computing only the entries asked for."""
        factors, key = self._arrays(), key if isinstance(key, tuple) else (key,)
        xp, order = namespace(factors[0]), len(factors)
        if len(key) <= order and all(type(item) in (int, slice) for item in key):
            key += (slice(None),) * (order - len(key))
            chosen = [factor[item] for factor, item in zip(factors, key, strict=True)]
            values = expand([xp.atleast_2d(rows) for rows in chosen]).reshape([len(c) for c in chosen if c.ndim == 2])
        else:
            key = tuple(to_host(adopt(item, "an index")) if hasattr(item, "shape") else item for item in key)
            rows = [xp.asarray(np.broadcast_to(grid, self.shape)[key]) for grid in np.indices(self.shape, sparse=True)]
            values = xp.zeros(rows[0].shape, self.dtype)
            for component in range(self.rank):
                values += math.prod(factor[at, component] for factor, at in zip(factors, rows, strict=True))
        result = home_of(self.factors[0])(values)
        return result[()] if isinstance(result, np.ndarray) else result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file that `chebgpu.load` reads, to exactly this path."""
        from .storage import save

        save(self, path)

    def __repr__(self) -> str:
        proof = "" if self.optimal is None else f", optimal={self.optimal}"
        return f"{type(self).__name__}(shape={self.shape}, rank={self.rank}, error={self.error:.6g}{proof})"


class LowRank(Factorization):
    """A ≈ U @ V.T. It multiplies, transposes and indexes without forming the matrix, and is a scipy LinearOperator."""

    def __init__(self, U: Any, V: Any, *facts: Any, **named_facts: Any) -> None:
        super().__init__([U, V], *facts, **named_facts)

    @property
    def U(self) -> Any:
        return self.factors[0]

    @property
    def V(self) -> Any:
        return self.factors[1]

    @property
    def T(self) -> "LowRank":
        return LowRank(self.V, self.U, **self._facts())

    def _times(self, other: Any, conjugate: bool = False) -> Array:
        left, right = (factor.conj() if conjugate else factor for factor in self._arrays())
        other = adopt(other, "the operand")
        if other.shape[-2:][:1] != (len(right),):
            raise ValueError(f"cannot multiply shape {self.shape} by shape {other.shape}")
        return left @ (right.T @ namespace(right).asarray(other))

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LowRank):
            return LowRank(self @ other.U, other.V)
        return home_of(other, self.U)(self._times(other))

    def __rmatmul__(self, other: Any) -> Any:
        operand = adopt(other, "the operand")
        if operand.shape[-1:] != self.shape[:1]:
            raise ValueError(f"cannot multiply shape {operand.shape} by shape {self.shape}")
        left, right = self._arrays()
        return home_of(other, self.U)((namespace(left).asarray(operand) @ left) @ right.T)

    def matmat(self, x: Any) -> Any:
        return self @ x

    def rmatmat(self, x: Any) -> Any:
        """The conjugate transpose times x."""
        return home_of(x, self.U)(self.T._times(x, conjugate=True))

    matvec, rmatvec = matmat, rmatmat


class CP(Factorization):
    """T[i, j, k, ...] ≈ the sum over s of factors[0][i, s] * factors[1][j, s] * factors[2][k, s] * ..."""

    def to_tensorly(self) -> Any:
        """A TensorLy CPTensor with weights of 1, on TensorLy's current backend."""
        tensorly = require("tensorly", "tensorly")
        factors = [tensorly.tensor(to_host(factor)) for factor in self._arrays()]
        return tensorly.cp_tensor.CPTensor((None, factors))

    @staticmethod
    def from_tensorly(tensor: Any) -> "CP":
        """From a CPTensor or a pair (weights, factors). Its `error` is NaN, since the tensor is not at hand."""
        weights, factors = tensor
        return CP([factors[0] if weights is None else factors[0] * weights, *factors[1:]])


def result_of(factors: Sequence[Any], *facts: Any, **named_facts: Any) -> Any:
    return LowRank(*factors, *facts, **named_facts) if len(factors) == 2 else CP(factors, *facts, **named_facts)
