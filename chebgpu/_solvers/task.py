"""What the table of methods is asked, and what it answers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from .._backends.interface import Backend, FitBatch, FitOutput
from .._core.arrays import Array, Namespace
from .._core.serial_blas import serial_blas

# A Fit stores the place of its method here, so new names go at the end.
METHODS = ("exchange", "sparse interior", "interior", "cuts", "truncation", "highs", "working sets", "p-norm interior")


class HeldSparsely(Protocol):
    def solve(self, batch: FitBatch) -> FitOutput | None: ...

    def densely(self, is_needed: bool) -> FitBatch | None:
        """The problem with a dense basis. Where memory is short, an error if it `is_needed`, and else None."""


@dataclass(frozen=True)
class Task:
    backend: Backend
    batch: FitBatch
    real_x: bool = False  # although the data are complex
    is_derived: bool = False  # its basis was computed here, so what dependent columns leave is only our own rounding
    sparse: HeldSparsely | None = None  # in place of the batch's basis, for one problem

    def part(self, problems: slice | Array) -> "Task":
        return replace(self, batch=self.batch.part(problems))

    def on_host(self, method: Callable[[FitBatch], FitOutput | None]) -> FitOutput | None:
        """Runs a method that takes one problem in NumPy on each. None if it declines any."""
        parts = []
        for problem in range(len(self.batch.data)):
            with serial_blas(), np.errstate(all="ignore"):  # what is not finite fails the checks
                output = method(self.batch.part(slice(problem, problem + 1)).on_host())
            if output is None:
                return None
            parts.append(FitOutput(*map(self.backend.asarray, output)))
        return FitOutput.joined(self.backend.xp, parts)


class Answer(NamedTuple):
    output: FitOutput
    method: np.ndarray  # for each problem, its place in METHODS; on the host

    @staticmethod
    def by(method: str, output: FitOutput) -> "Answer":
        return Answer(output, np.full(len(output.x), METHODS.index(method), np.int8))

    @staticmethod
    def joined(xp: Namespace, parts: Iterable["Answer"]) -> "Answer":
        outputs, methods = zip(*parts, strict=True)
        return Answer(FitOutput.joined(xp, outputs), np.concatenate(methods))
