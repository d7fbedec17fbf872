"""One call of a factorization, from its checked arguments to its result."""

import contextlib
import math
import time
from typing import Any

import numpy as np
import nvtx

from .._checks import as_integer, as_number, check_choice
from .._errors import ConvergenceWarning, Interrupted, SizeWarning, warn
from .._formats.base import Candidate, Format, Rank
from .._resources import require_memory
from .._runs.checkpoint import Checkpoint
from .._runs.effort import EFFORTS
from .._runs.monitor import Monitor, Stop, progress_bar
from .._sources.structure import Parts
from .inputs import Input, checked_parts
from .rank_search import RankSearch, goal_for
from .trial import Trial

METHODS = ("auto", "smoothing", "alternating")


class Run:
    def __init__(
        self, rank: Any, tol: Any, method: str, effort: str, seed: Any, time_limit: Any, callback: Any, interval: Any
    ) -> None:
        if (rank is None) == (tol is None):
            raise ValueError("give either rank or tol" + ("" if rank is None else ", not both"))
        self.rank = 0 if rank is None else rank if np.ndim(rank) else as_integer(rank, "rank", 1)
        self.tol = None if tol is None else as_number(tol, "tol")
        check_choice(method, "method", METHODS)
        check_choice(effort, "effort", EFFORTS)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        try:
            self.rng = np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise type(error)(f"seed must be an integer of at least 0, or a NumPy generator, not {seed!r}") from None
        self.method, self.effort, self.callback = method, effort, callback
        self.deadline = time.monotonic() + (math.inf if time_limit is None else as_number(time_limit, "time_limit"))
        self.interval = as_number(interval, "checkpoint_interval")

    def __call__(self, form: Format, given: Input, init: Any, progress: bool, checkpoint: Any) -> Any:
        with contextlib.ExitStack() as stack:
            # Overflow in a trial step only makes that step fail.
            for context in (
                given.backend.looping(),
                nvtx.annotate("factorize", domain="chebgpu"),
                np.errstate(all="ignore"),
            ):
                stack.enter_context(context)
            rank = form.usable(given.shape, self.rank)
            target = given.open(form, rank or 1)
            goal = None if self.tol is None else goal_for(target, self.tol)
            start = None if init is None else checked_parts(init, form, target, "init")
            monitor = Monitor(target, form, given.restore, self.deadline, self.callback)
            monitor.offer(Candidate(form.zeros(target, rank), target.size))
            if checkpoint is not None:
                start = self._resume(monitor, checkpoint, rank, start)
            monitor.bar = stack.enter_context(progress_bar("step")) if progress else None
            converged = False
            try:
                converged = monitor.position.finished or self._solve(given, monitor, rank, goal, start)
                monitor.position.finished = converged
            except Stop:
                pass
            except KeyboardInterrupt:
                monitor.save(result := monitor.result())
                raise Interrupted(result) from None
            monitor.save(result := monitor.result(converged))
        self._report(result)
        return result

    def _resume(self, monitor: Monitor, path: Any, rank: Rank, start: Parts | None) -> Parts | None:
        target, form = monitor.target, monitor.format
        request = f"rank={rank}" if self.tol is None else f"tol={self.tol!r}"
        monitor.checkpoint = Checkpoint(path, target, request, f"{self.method} {self.effort}")
        monitor.checkpoint_interval = self.interval
        saved, monitor.position = monitor.checkpoint.resume(form.result_type)
        if saved is None:
            return start
        parts, monitor.history = checked_parts(saved, form, target, "the checkpoint"), list(saved.history)
        monitor.best = Candidate(parts, target.error(parts))
        return parts if monitor.best.error < target.size else None

    def _solve(self, given: Input, monitor: Monitor, rank: Rank, goal: float | None, start: Parts | None) -> bool:
        target, form, effort = monitor.target, monitor.format, EFFORTS[self.effort]
        if goal is not None:
            most_rank = given.most_rank(form)
            if not RankSearch(monitor, goal, self.method, self.rng, most_rank).run(effort, start):
                monitor.save()
                needed = given.bytes_needed(form, form.usable(given.shape, most_rank + 1))
                require_memory(needed, given.limit, f"tol={self.tol:g}, at a rank above {most_rank},")
            return True
        if rank == form.full_rank(target.shape):
            monitor.best = Candidate(form.exact(target), 0.0)
            return True
        trial = Trial(monitor, rank, self.method, effort, self.rng)
        try:
            for _ in trial.run(start, monitor.position.stage):
                monitor.milestone()
        except Stop:
            if monitor.checkpoint is None:  # which is to keep the parts that a resumed run can go on from
                trial.falls_back_to_a_constant()
            raise
        return trial.converged

    def _report(self, result: Any) -> None:
        if not math.isfinite(result.error):
            raise ValueError(f"the result is beyond the range of {result.dtype}: rescale the input or the weights")
        if self.tol is None:
            return
        stored, entries = result.stored, math.prod(result.shape)
        if result.error > self.tol:
            warn(f"stopped early: the error {result.error:.6g} is still above tol={self.tol:g}", ConvergenceWarning)
        elif stored > entries:
            sizes = f"{stored} numbers, and the input only {entries}"
            warn(
                f"tol={self.tol:g} takes rank {result.rank}: the factors are larger than the input ({sizes})",
                SizeWarning,
            )
