"""Planes of integers as bytes, each to within half a bin: the settings of the coder, and the call of it."""

from typing import NamedTuple

import numpy as np

from .._backends import jobs
from .._backends.cpu import CpuBackend
from .._errors import BackendError
from . import reference_coder, wire
from .prediction import MOST_WEIGHT_SUM, TAPS, Weights

MOST_VALUE = 1 << 35
_MOST_WIDTH = 1 << 24
# The shares of the neighbours and of the averages along rows, columns and planes, and the rate of the last.
BLENDS = ((8, 3, 3, 2, 1), (3, 3, 3, 7, 3), (6, 2, 2, 6, 0), (2, 10, 0, 4, 2), (2, 4, 8, 2, 3), (12, 2, 2, 0, 1), (1, 3, 1, 11, 4), (6, 10, 0, 0, 1))
LOCAL, DEEP, GRADED, ALONG_ROWS = range(4)


class Settings(NamedTuple):
    width: int  # of a bin; odd
    blend: int = LOCAL
    weights: Weights | None = None
    is_sparse: bool = False  # only without weights
    dead_zone: int = 0  # the encoder widens the bin of 0 by this much on each side


def _run(planes: np.ndarray, settings: Settings, skipped: np.ndarray | None, content: np.ndarray, decodes: bool) -> int:
    sets, bits = settings.weights or (None, 0)
    options = (settings.width, settings.dead_zone, settings.is_sparse, *BLENDS[settings.blend])
    try:
        backend = CpuBackend()
    except BackendError as error:
        if not isinstance(error.__cause__, ImportError):
            raise
        return reference_coder.code(planes, reference_coder.Options(*options, sets, bits), skipped, content, decodes)
    address, size = backend.native.address, np.zeros(1, np.int64)
    weighting = (0, 0, 0) if sets is None else (address(sets), len(sets), bits)
    arrays = (0 if skipped is None else address(skipped), address(planes), address(content), len(content), address(size))
    job = np.array((decodes, *planes.shape, *options, *weighting, *arrays), jobs.CODE_JOB)
    backend.native.code(job.tobytes(), backend.instruction_set, 1)
    return int(size[0])


def encode(planes: np.ndarray, settings: Settings, skipped: np.ndarray | None = None) -> bytes:
    """Leaves the planes, which are contiguous float64, as they will be decoded."""
    content = np.empty(16 * planes.size + 16, np.uint8)  # no entry can take more; untouched pages cost nothing
    size = _run(planes, settings, skipped, content, False)
    head = wire.counts(settings.width // 2, 2 * settings.blend + settings.is_sparse)
    if settings.weights is None:
        return head + wire.counts(0) + wire.sized(content[:size].tobytes())
    sets = settings.weights.sets
    weights = wire.counts(len(sets), settings.weights.bits) + encode(sets[None].copy(), Settings(1, 4))
    return head + weights + wire.sized(content[:size].tobytes())


class Stream(NamedTuple):
    settings: Settings
    content: memoryview

    def decode_into(self, planes: np.ndarray, skipped: np.ndarray | None = None) -> np.ndarray:
        _run(planes, self.settings, skipped, np.frombuffer(self.content, np.uint8), True)
        return planes


def read(reader: wire.Reader, most_weight_sets: int) -> Stream:
    width, (blend, is_sparse) = 2 * reader.count(_MOST_WIDTH) + 1, divmod(reader.count(2 * len(BLENDS) - 1), 2)
    weights = None
    if count := reader.count(0 if is_sparse else most_weight_sets):
        bits = reader.count(12)
        sets = read(reader, 0).decode_into(np.empty((1, count, len(TAPS))))[0]
        if abs(sets).sum(axis=1).max() > MOST_WEIGHT_SUM:
            raise wire.Damaged("the weights of a prediction are too large")
        weights = Weights(sets, bits)
    return Stream(Settings(width, blend, weights, bool(is_sparse)), reader.sized())
