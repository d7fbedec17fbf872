"""Finds the least bound that reaches a ratio."""

import math
from collections.abc import Callable

from .compressed import Compressed

_MOST_STEPS = 40
_ENOUGH = 1.02  # of the ratio


def for_ratio(compress: Callable[[float], Compressed], ratio: float, largest_tol: float) -> Compressed:
    """By secants in logarithms, within a bracket. Sizes need not fall with every rise of the bound."""
    tol, low, best, before = largest_tol * min(2 ** (-24 / ratio - 4), 0.1), 0.0, None, None
    for _ in range(_MOST_STEPS):
        result = compress(tol := max(tol, math.ulp(0)))
        best, low = (result, low) if result.ratio >= ratio else (best, tol)
        if best is not None and (best.ratio <= _ENOUGH * ratio or best.tol <= 1.002 * low):
            return best
        if best is result and not result.error:
            return min(result, compress(0.0), key=lambda own: (own.ratio < ratio, own.tol))
        if low >= largest_tol:
            raise ValueError(f"no bound reaches a ratio of {ratio:g}; the most is {result.ratio:.4g}")
        here = math.log(tol), math.log(result.ratio)
        slope = (here[1] - before[1]) / (here[0] - before[0]) if before and here[0] != before[0] else 0.4
        leap = (math.log(ratio * math.sqrt(_ENOUGH)) - here[1]) / max(slope, 0.02)
        before, tol = here, min(tol * math.exp(min(max(leap, -6), 4)), largest_tol)
        if best is not None and low and not 1.001 * low < tol < best.tol / 1.001:
            tol = math.sqrt(low) * math.sqrt(best.tol)
    if best is None:
        raise ValueError(f"no bound was found that reaches a ratio of {ratio:g}")
    return best
