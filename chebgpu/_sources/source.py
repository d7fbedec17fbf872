"""What the algorithms may ask of their input."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._backends.interface import Backend
from .._core.arrays import MaybeArray

# operation(backend, block, the block's rows of each factor, *arguments)
Operation = Callable[..., Any]


class Source(ABC):
    backend: Backend
    shape: tuple[int, ...]
    dtype: np.dtype  # a float or complex type
    is_weighted: bool
    panel_bytes: int  # the size of one block or temporary
    in_memory = False  # a pass over the entries reads or computes nothing
    reads_lines_cheaply = False  # some rows or columns cost far less than a pass
    room_for_anchors = 0  # bytes

    @abstractmethod
    def map(
        self, operation: Operation, factors: Sequence[MaybeArray], *arguments: object, axis: int = 0
    ) -> Iterable[Any]:
        """The operation's result for each block, in a fixed order. Blocks are cut along `axis` where there is a choice.

        `factors` has an array, a tuple of arrays or None for each axis.
        """

    def reduce(self, operation: Operation, factors: Sequence[MaybeArray], *arguments: object) -> Any:
        """The results of all blocks, combined by their `merge` method."""
        return merge_all(self.map(operation, factors, *arguments))

    @abstractmethod
    def with_whole_slices(self, axis: int) -> "Source | None":
        """The same entries in blocks that are cut along `axis` and span all other axes, if memory allows."""

    def run(self, function: Callable[..., Any], tasks: Iterable[Sequence[Any]]) -> Iterable[Any]:
        """function(backend, *task) for tasks that need no block."""
        return (function(self.backend, *task) for task in tasks)


def merge_all(results: Iterable[Any]) -> Any:
    return functools.reduce(lambda total, result: total.merge(result), results)
