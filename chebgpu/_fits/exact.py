"""The error of a fit on inputs that float64 cannot hold, in twice that precision."""

import numpy as np

from .._arrays import to_host
from .._sources.local import read
from .problems import Problems

_ROWS = 1 << 16
_SPLITTER = 2.0**27 + 1


def _parts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two float64 arrays whose sum is exact."""
    if values.dtype.kind in "iu" and values.itemsize == 8:
        last_bits = values & values.dtype.type(2047)
        high = values.astype(float)
        return high, ((values - last_bits).astype(float) - high) + last_bits
    high = values.astype(float)
    return high, (values - high).astype(float)


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    high = _SPLITTER * values - (_SPLITTER * values - values)
    return high, values - high


def _residual(V: np.ndarray, a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """By Dekker's product and Knuth's sum."""
    total, rest = _parts(a)
    for column, factor in zip(V.T, -x, strict=True):
        high, low = _parts(column)
        (p, q), (s, t), product = _halves(high), _halves(factor), high * factor
        new = total + product
        taken = new - total
        rest += (total - (new - taken)) + (product - taken) + (((p * s - product) + p * t + q * s) + q * t)
        rest += low * factor
        total = new
    return total + rest


def _sizes(V: np.ndarray, a: np.ndarray, x: np.ndarray) -> np.ndarray:
    if x.dtype.kind != "c":
        return abs(_residual(V, a, x))
    both = np.c_[V.real, V.imag]
    return np.hypot(_residual(both, a.real, np.r_[x.real, -x.imag]), _residual(both, a.imag, np.r_[x.imag, x.real]))


def exact_errors(problems: Problems, x: np.ndarray) -> np.ndarray:
    """With one x in each row."""
    errors = np.zeros(len(x))
    for problem, unknowns in enumerate(x.astype(np.result_type(problems.dtype, float))):
        V, a = problems.of_one(problems.V, 2, problem), problems.of_one(problems.a, 1, problem)
        weights = problems.of_one(problems.weights, 1, problem)
        for rows in (slice(first, first + _ROWS) for first in range(0, problems.rows, _ROWS)):
            with np.errstate(all="ignore"):  # a row of weight 0 may hold anything
                sizes = _sizes(to_host(read(V, rows)), to_host(read(a, rows)), unknowns)
                if weights is not None:
                    sizes = np.where(to_host(weights[rows]) > 0, sizes * to_host(weights[rows]), 0)
            errors[problem] = max(errors[problem], sizes.max())
    return errors
