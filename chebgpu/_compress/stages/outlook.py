"""Judges on a part of a chunk whether the low-rank model is worth its time."""

import math

import numpy as np

from . import factored
from .base import Coded, Piece

_SHARE, _LEAST_ENTRIES = 10, 1 << 13  # of the part
_LEEWAY = 1.1  # factors weigh more on a part than on the whole


def part_of(task: Piece) -> Piece:
    """The middle of the chunk, cut along its longest axes."""
    shape = list(task.values.shape)
    while math.prod(shape) > max(task.values.size // _SHARE, _LEAST_ENTRIES):
        shape[int(np.argmax(shape))] = max(shape) * 7 // 8
    box = tuple(slice((n - own) // 2, (n + own) // 2) for n, own in zip(task.values.shape, shape, strict=True))
    skipped = None if task.skipped is None else task.skipped[box].copy()
    return task._replace(values=task.values[box].copy(), skipped=skipped, effort="fast")


def low_rank_may_win(part: Piece, interpolated: Coded) -> bool:
    return len(factored.encode(part).content) < _LEEWAY * len(interpolated.content)
