"""Where the caller's numbers do not pass through float64 unchanged."""

import math
import sys
from typing import Any

import numpy as np

from ._arrays import adopt, device_of, library_of, on_device
from ._errors import PrecisionWarning, warn

_EXACT_INTEGERS = 2**53


def integer_loss(array: Any, name: str) -> float:
    """The most that an entry loses on its way to float64, with a warning if that is not 0."""
    if array.dtype.kind not in "iu" or array.dtype.itemsize < 8:
        return 0.0
    step, top = max(1, (1 << 22) * array.shape[0] // math.prod(array.shape)), 0
    for first in range(0, array.shape[0], step):
        part = adopt(array[first : first + step], name)
        with device_of(part):
            top = max(top, int(part.max()), -int(part.min()))
    if top <= _EXACT_INTEGERS:
        return 0.0
    loss = math.ulp(float(top)) / 2
    warn(
        f"{name} has integers beyond 2^53, which float64 rounds by up to {loss:g}. `error` includes that; "
        "for a smaller one, subtract an offset first.",
        PrecisionWarning,
    )
    return loss


def keeps_only_single(*inputs: Any) -> bool:
    """True where results go to JAX, and JAX would narrow them to 32 bits."""
    for value in inputs:
        if library_of(value) == "jax":
            return not sys.modules["jax"].config.jax_enable_x64
        if library_of(value) == "torch" or on_device(value):
            break
    return False


def rounded_to_single(values: np.ndarray, direction: float) -> np.ndarray:
    """Rounded up for a direction of 1, and down for -1."""
    with np.errstate(over="ignore"):
        near = values.astype(np.float32)
    return np.where(direction * (values - near) > 0, np.nextafter(near, np.float32(direction * np.inf)), near)
