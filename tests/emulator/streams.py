"""Devices, streams and events. A copy on another stream is held back until something waits for it."""

from .state import state


class Device:
    def __init__(self, device=None):
        self.id, self._outer = state.device if device is None else int(device), []

    def __enter__(self):
        self._outer.append(state.device)
        state.device = self.id
        return self

    def __exit__(self, *_):
        state.device = self._outer.pop()

    @property
    def attributes(self):
        return {
            "MultiProcessorCount": state.processors,
            "MaxSharedMemoryPerBlockOptin": state.shared_per_block,
            "MaxSharedMemoryPerMultiprocessor": state.shared_per_block,
        }

    @property
    def mem_info(self):
        return state.free_memory, state.free_memory

    @property
    def compute_capability(self):
        return state.compute_capability


class Event:
    def __init__(self, stream):
        self._stream, self._count = stream, len(stream._copies)

    def _complete(self):
        for number in range(self._count):
            copy, self._stream._copies[number] = self._stream._copies[number], None
            if copy:
                copy()

    def synchronize(self):
        state.counts["synchronisations"] += 1
        self._complete()


class Stream:
    def __init__(self, non_blocking=False):
        self._copies, self._outer = [], []

    def __enter__(self):
        self._outer.append(state.stream)
        state.stream = self
        return self

    def __exit__(self, *_):
        state.stream = self._outer.pop()

    def record(self):
        return Event(self)

    def wait_event(self, event):
        event._complete()

    def synchronize(self):
        self.record().synchronize()


_DEFAULT_STREAM = Stream()


def get_current_stream():
    return state.stream or _DEFAULT_STREAM


def getDeviceCount():
    if not state.devices:
        raise RuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient for CUDA runtime version")
    return state.devices
