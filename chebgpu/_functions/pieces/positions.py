"""The positions of samples: doubles, or integers and time stamps of 64 bits, whose differences are exact."""

from typing import Any

import numpy as np

from ..._core.arrays import adopt, library_of, to_host


def as_numbers(positions: np.ndarray) -> np.ndarray:
    return positions.view(np.int64) if positions.dtype.kind in "Mm" else positions


def distances(x: np.ndarray, origins: Any) -> np.ndarray:
    if x.dtype.kind == "f":
        return np.asarray(x - origins)
    return np.where(x >= origins, (x - origins).view(np.uint64), -(origins - x).view(np.uint64).astype(float))


def checked_positions(value: Any, count: int) -> np.ndarray:
    if value is None:
        return np.arange(count)
    if library_of(value) == "pandas" and getattr(value.dtype, "tz", None) is not None:
        value = getattr(value, "dt", value).tz_convert(None)
    is_host = library_of(value) in ("", "pandas")
    x = np.asarray(value) if is_host and np.asarray(value).dtype.kind in "Mm" else to_host(adopt(value, "x"))
    if x.shape != (count,) or x.dtype.kind in "bc":
        raise ValueError(f"x must hold a real position for each of {count} samples, not shape {x.shape} of {x.dtype}")
    wide = {"f": float, "i": np.int64, "u": np.uint64}.get(x.dtype.kind, x.dtype.newbyteorder("="))
    x = np.ascontiguousarray(x, wide)
    if x.dtype.kind in "fMm" and not (is_known := np.isfinite(x)).all():
        raise ValueError(f"x[{is_known.argmin()}] is {x[is_known.argmin()]}; each sample needs a position")
    if not (rises := x[1:] > x[:-1]).all():
        k = rises.argmin() + 1
        cause = "repeats" if x[k] == x[k - 1] else f"is below {x[k - 1]},"
        raise ValueError(f"x must rise, but x[{k}] = {x[k]} {cause} the position before it")
    return x


def located(x: np.ndarray, breaks: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The piece of each position, and its distance from that piece's origin."""
    rest: Any = 0.0  # of a position that lies between two integers
    if breaks.dtype.kind in "Mm":
        if x.dtype.kind in "iufbc":
            raise TypeError(f"these pieces take positions of type {breaks.dtype}, not {x.dtype}")
        x = x if x.dtype.kind == breaks.dtype.kind else x.astype(breaks.dtype.char)
        whole = x.astype(breaks.dtype)
        if np.promote_types(x.dtype, breaks.dtype) != breaks.dtype:  # months and years differ in length
            start, end = (own.astype(x.dtype) for own in (whole, whole + 1))
            rest = (x - start) / (end - start)
        x, rest = whole, np.where(np.isnat(whole), np.nan, rest)
    elif x.dtype.kind not in "biuf":
        raise TypeError(f"these pieces take real numbers as positions, not {x.dtype}")
    elif breaks.dtype.kind == "f":
        x = x.astype(float, copy=False)
    elif x.dtype != breaks.dtype:
        limits = np.iinfo(breaks.dtype)
        if x.dtype.kind == "f":
            whole = np.clip(np.floor(np.nan_to_num(x.astype(float))), limits.min, np.nextafter(float(limits.max), 0))
        else:
            x = x.astype(np.uint64 if x.dtype.kind == "u" else np.int64)
            whole = np.minimum(x, np.uint64(limits.max)) if x.dtype.kind == "u" else np.maximum(x, limits.min)
        x, rest = whole.astype(breaks.dtype), x - whole
    k = np.searchsorted(breaks[1:-1], x, side="right")
    return k, distances(as_numbers(x), as_numbers(origins)[k]) + rest
