"""Threads for chunks, or for the parts of one."""

import functools
import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

import numpy as np

from .._backends.cpu import thread_count
from .._backends.interface import Done, Item
from .._core.serial_blas import serial_blas


class Each(Protocol):
    def __call__(self, function: Callable[[Item], Done], items: Iterable[Item]) -> list[Done]:
        """The function of each item, in order."""


_LEAST_SHARED_ENTRIES = 1 << 16
_MOST_KEPT_ENTRIES = 1 << 21
_kept = threading.local()


def scratch(shape: tuple[int, ...]) -> np.ndarray:
    """Valid until this thread's next request. Fresh pages would cost a quarter of the time to decode."""
    if (entries := math.prod(shape)) > _MOST_KEPT_ENTRIES:
        return np.empty(shape)
    if len(getattr(_kept, "memory", ())) < entries:
        _kept.memory = np.empty(entries)
    return _kept.memory[:entries].reshape(shape)


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept, since a new thread takes milliseconds to reach an idle core. A forked process needs its own."""
    return ThreadPoolExecutor(threads, "chebgpu")


def even_slices(length: int, count: int) -> list[slice]:
    """Without the empty ones. Stored bands are cut by these, so the ends are part of the format."""
    return [slice(a, b) for a, b in itertools.pairwise(length * k // count for k in range(count + 1)) if a < b]


def in_turn(function: Callable[[Item], Done], items: Iterable[Item]) -> list[Done]:
    return list(map(function, items))


def _side_by_side(threads: int, function: Callable[[Item], Done], items: Iterable[Item]) -> list[Done]:
    """The caller takes items too, so it never waits for a pool that is busy with others."""
    waiting, results = deque(enumerate(items)), {}

    def drain() -> None:
        try:
            while True:
                try:
                    number, item = waiting.popleft()
                except IndexError:
                    return
                results[number] = function(item)
        finally:
            waiting.clear()

    helpers = [_pool(threads, os.getpid()).submit(drain) for _ in range(min(threads, len(waiting)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[number] for number in sorted(results)]


def map_chunks(
    work: Callable[[Item, Each], Done], items: Iterable[Item], count: int, entries: int, most_at_once: int
) -> Iterator[Done]:
    """work(item, each) in order, for `count` chunks of this size. `most_at_once` is how many fit in memory."""
    threads = thread_count()
    with serial_blas():  # which also makes the bytes independent of the number of threads
        if min(threads, most_at_once) < 2 or count * entries < _LEAST_SHARED_ENTRIES:
            yield from (work(item, in_turn) for item in items)
        elif count == 1:
            yield from (work(item, functools.partial(_side_by_side, threads)) for item in items)
        else:
            pending: deque[Future[Done]] = deque()
            try:
                for item in items:
                    pending.append(_pool(threads, os.getpid()).submit(work, item, in_turn))
                    if len(pending) >= min(2 * threads, most_at_once):
                        yield pending.popleft().result()
                while pending:
                    yield pending.popleft().result()
            finally:
                for future in pending:
                    future.cancel()
