"""What the model leaves of each code, in bands that can be coded side by side."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from . import grid, prediction, wire

_BAND_ENTRIES = 1 << 17  # at least
_MOST_BANDS = 8
_SHORT_AXIS = 4  # such as the colours of an image
_SAMPLED = 1 << 16
_SAMPLE_PIECES = 6
Each = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


def _is_turned(shape: tuple[int, ...]) -> bool:
    return len(shape) > 1 and shape[-1] <= _SHORT_AXIS < math.prod(shape[:-1])


def planes_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    if _is_turned(shape):
        return shape[-1], math.prod(shape[:-2]), shape[-2]
    return math.prod(shape[:-2]), math.prod(shape[-2:-1]), shape[-1]


def as_planes(chunk: np.ndarray) -> np.ndarray:
    """A short last axis goes first."""
    return (np.moveaxis(chunk, -1, 0) if _is_turned(chunk.shape) else chunk).reshape(planes_shape(chunk.shape))


def from_planes(planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.moveaxis(planes.reshape(shape[-1], *shape[:-1]), 0, -1) if _is_turned(shape) else planes.reshape(shape)


def _bands(shape: tuple[int, int, int], count: int) -> list[tuple[slice, ...]]:
    """Cut across the planes if there are many, or else across the rows or the columns."""
    axis = next((axis for axis in (0, 1) if shape[axis] >= 8 * count), int(np.argmax(shape)))
    ends = [shape[axis] * k // count for k in range(count + 1)]
    return [(*[slice(None)] * axis, slice(a, b)) for a, b in zip(ends, ends[1:], strict=False) if a < b]


def _sample(planes: np.ndarray) -> np.ndarray:
    """A few stretches of rows from all planes, or from a few where the planes are small."""
    if planes.size <= 2 * _SAMPLED:
        return planes
    axis = 1 if planes.shape[1] >= 96 else int(np.argmax(planes.shape))
    length = max(4, planes.shape[axis] * _SAMPLED // (planes.size * _SAMPLE_PIECES))
    starts = ((np.arange(_SAMPLE_PIECES) + 0.5) * (planes.shape[axis] - length) / _SAMPLE_PIECES).astype(int)
    return planes.take((starts[:, None] + np.arange(length)).ravel(), axis)


class Trial:
    """The settings that do best on a sample of the residual, and the size that they promise."""

    def __init__(self, planes: np.ndarray, width: int, skipped: np.ndarray | None, blend: int = grid.LOCAL) -> None:
        self.sample = np.rint(_sample(planes))
        self.skipped = None if skipped is None else np.ascontiguousarray(_sample(skipped))
        self.scale, self.size = planes.size / self.sample.size, math.inf
        self.share = np.count_nonzero(abs(self.sample) > width // 2) / self.sample.size
        weights = prediction.shared_weights(planes, width) if self.share > 0.02 else None
        if weights is not None:
            self.offer(grid.Settings(width, blend, weights))
        if weights is None or self.share < 0.3:
            self.offer(grid.Settings(width, blend, is_sparse=self.share < 0.01))

    def offer(self, settings: grid.Settings) -> None:
        size = self.scale * len(grid.encode(self.sample.copy(), settings, self.skipped))
        if size < self.size:
            self.size, self.settings = size, settings

    def try_blends(self, count: int) -> None:
        for blend in set(range(count)) - {self.settings.blend}:
            self.offer(self.settings._replace(blend=blend))


def encode(planes: np.ndarray, settings: grid.Settings, skipped: np.ndarray | None, each: Each) -> bytes:
    """Leaves the planes as they will be decoded."""
    count = min(_MOST_BANDS, planes.size // _BAND_ENTRIES, max(2, planes.size // (8 * _BAND_ENTRIES)) // 2 * 2)
    count = 1 if settings.is_sparse else max(count, 1)

    def one(band: tuple[slice, ...]) -> bytes:
        own = np.ascontiguousarray(planes[band])
        content = grid.encode(own, settings, None if skipped is None else np.ascontiguousarray(skipped[band]))
        planes[band] = own
        return content

    return wire.counts(count) + b"".join(each(one, _bands(planes.shape, count)))


def read(reader: wire.Reader, planes: np.ndarray, skipped: np.ndarray | None) -> list[Callable[[], None]]:
    """Tasks that between them fill the planes."""

    def task(band: tuple[slice, ...], stream: grid.Stream) -> Callable[[], None]:
        def run() -> None:
            own = planes[band] if planes[band].flags.c_contiguous else np.empty(planes[band].shape)
            planes[band] = stream.decode_into(own, None if skipped is None else np.ascontiguousarray(skipped[band]))

        return run

    return [task(band, grid.read(reader, 2)) for band in _bands(planes.shape, reader.count(_MOST_BANDS, 1))]
