"""Threads for chunks, or for the parts of one."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from .._backends.cpu import thread_count
from .._serial_blas import serial_blas
from .corrections import Each

_LEAST_SHARED_ENTRIES = 1 << 16


def in_turn(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return list(map(function, items))


def map_chunks(
    work: Callable[[Any, Each], Any], items: Iterable[Any], count: int, entries: int, most_at_once: int
) -> Iterator[Any]:
    """work(item, each) in order, for `count` chunks of this size. `most_at_once` is how many fit in memory."""
    threads = min(thread_count(), most_at_once)
    with contextlib.ExitStack() as stack:
        stack.enter_context(serial_blas())  # which also makes the bytes independent of the number of threads
        if threads < 2 or count * entries < _LEAST_SHARED_ENTRIES:
            yield from (work(item, in_turn) for item in items)
            return
        pool = ThreadPoolExecutor(threads)
        stack.callback(pool.shutdown, cancel_futures=True)
        if count == 1:
            yield from (work(item, lambda function, parts: list(pool.map(function, parts))) for item in items)
            return
        pending: deque[Future[Any]] = deque()
        for item in items:
            pending.append(pool.submit(work, item, in_turn))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
