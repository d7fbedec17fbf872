"""Finds the values of a chunk that may mark missing cells, where nobody says which do."""

import numpy as np

_MOST_ON_A_SIDE = 3
_LEAST_GAP = 0.01  # of the range of the others, for a value that occurs only once


def _standing_apart(values: np.ndarray, tol: float, side: int) -> list[np.generic]:
    found = []
    outermost, innermost = (np.max, np.min) if side > 0 else (np.min, np.max)
    for _ in range(_MOST_ON_A_SIDE if values.size else 0):
        end = outermost(values)
        others = values[values != end]
        if others.size:
            nearest = outermost(others).item()
            farthest = innermost(others).item()
            gap = abs(end.item() - nearest)
            repeats = others.size < values.size - 1
            if not (gap > 2 * tol and (repeats or gap > _LEAST_GAP * abs(nearest - farthest))):
                break
        found.append(end)
        if not others.size:
            break
        values = others
    return found


def sentinels(values: np.ndarray, tol: float) -> list[np.generic]:
    """The extreme values that stand apart. Packed integers fill their type, so its outermost values count too."""
    if values.dtype.kind == "b":
        return []
    finite = values[np.isfinite(values)]
    found = _standing_apart(finite, tol, -1) + _standing_apart(finite, tol, 1)
    if values.dtype.kind in "iu":
        info = np.iinfo(values.dtype)
        ends = [info.max, info.max - 1] + [info.min, info.min + 1, info.min + 2] * (values.dtype.kind == "i")
        found += [values.dtype.type(end) for end in ends]
    return found
