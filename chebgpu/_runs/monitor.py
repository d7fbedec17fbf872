"""Keeps the best factors of a run, and reports to the caller: time limit, callback, progress bar, checkpoint."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array
from .._formats.results import result_of
from .._formats.target import Factors, Target
from .checkpoint import Checkpoint, Position


class Stop(Exception):
    """The time is up, or the callback said so."""


@dataclass
class Monitor:
    target: Target
    restore: Callable[[Array], Any]
    deadline: float = math.inf
    callback: Callable[[Any], Any] | None = None
    bar: Any = None
    checkpoint: Checkpoint | None = None
    checkpoint_interval: float = math.inf
    position: Position = field(default_factory=Position)
    history: list[float] = field(default_factory=list)  # unscaled
    saved_at: float = field(default_factory=time.monotonic)
    # One attribute, so that Ctrl-C cannot part the factors from their error.
    best: tuple[Factors, float] = field(default_factory=lambda: ([], math.inf))
    meets_tolerance: bool = False

    def offer(self, factors: Factors, error: float) -> None:
        if error < self.best[1] and not self.meets_tolerance:
            self.best = factors, error

    def accept(self, factors: Factors, error: float) -> None:
        """Factors that meet the tolerance, at a lower rank than any before."""
        self.meets_tolerance, self.best = True, (factors, error)

    def tick(self) -> None:
        """Called at least once for each pass over the data."""
        now = time.monotonic()
        if now - self.saved_at >= self.checkpoint_interval:
            self.save()
        if now >= self.deadline:
            raise Stop

    def step(self) -> None:
        if self.bar is not None:
            error = self.target.unscaled_error(self.best[1])
            self.bar.set_postfix_str(f"rank {self.best[0][0].shape[1]}, error {error:.5g}", refresh=False)
            self.bar.update()
        self.tick()

    def expect(self, steps: int) -> None:
        if self.bar is not None:
            self.bar.total = self.bar.n + steps

    def milestone(self) -> None:
        """After the start, and after each stage or sweep."""
        self.history.append(self.target.unscaled_error(self.best[1]))
        try:
            if self.callback is not None and self.callback(self.result()):
                raise Stop
        except StopIteration:
            raise Stop from None
        self.tick()

    def result(self, converged: bool = False) -> Any:
        factors = self.target.unscaled(self.best[0])
        error = self.target.unscaled_error(self.target.error(self.target.scaled(factors)))
        history = np.array(self.history or [error])
        if not math.isclose(history[-1], error, rel_tol=1e-3):
            history = np.append(history, error)
        if not self.meets_tolerance:  # the entries are from float32, and may lie just below the true error
            history = np.maximum(history, error)
        history[-1] = error
        return result_of([self.restore(factor) for factor in factors], error, history, converged)

    def save(self, result: Any = None) -> None:
        if self.checkpoint is not None:
            self.checkpoint.save(self.result() if result is None else result, self.position)
            self.saved_at = time.monotonic()
