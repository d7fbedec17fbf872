"""`chebgpu.lowrank` and `chebgpu.cp`."""

import contextlib
import math
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import nvtx

from .._checks import as_integer, as_number, check_choice
from .._errors import ConvergenceWarning, Interrupted, SizeWarning, warn
from .._formats.results import CP, LowRank
from .._formats.start import exact
from .._formats.target import Factors
from .._resources import require_memory
from .._runs.checkpoint import Checkpoint
from .._runs.effort import EFFORTS
from .._runs.monitor import Monitor, Stop
from .inputs import Input, checked_factors
from .rank_search import RankSearch, goal_for
from .trial import Trial

METHODS = ("auto", "smoothing", "alternating")


def lowrank(
    A: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    weights: Any = None,
    method: str = "auto",
    effort: str = "balanced",
    init: Any = None,
    seed: Any = 0,
    time_limit: float | None = None,
    progress: bool = False,
    callback: Callable[[Any], Any] | None = None,
    backend: str = "auto",
    shape: tuple[int, ...] | None = None,
    memory_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 30.0,
) -> LowRank:
    """Find U and V that make max(weights * |A - U @ V.T|) small. The result is a local optimum.

    Args:
        A: A real or complex matrix: in memory, on a GPU, on disk, on a Dask cluster, or a function f(i, j)
            of index arrays as from numpy.ix_, together with `shape`.
        rank: The number of columns of U and V. Give this or `tol`.
        tol: Search for the least rank whose error is at most this.
        weights: Not negative, broadcast against A. An entry of weight 0, or a masked one, is missing.
        method: "smoothing" (p-norms with growing p), "alternating" (exact fits), or "auto" for both as needed.
        effort: "fast", "balanced" or "best".
        init: An earlier result or a pair (U, V) to start from, of any rank.
        seed: For the random start.
        time_limit: Seconds after which the best factors so far are returned.
        progress: Show a bar with the current error, on stderr.
        callback: Called with the best result so far after each stage or sweep. Return True to stop.
        backend: "auto", "cuda", "cpu" or "numpy".
        shape: That of A, where it is a function.
        memory_limit: Bytes of working memory. By default, half of what is free.
        checkpoint: A file that is saved every `checkpoint_interval` seconds, and resumed from if it exists.

    Raises:
        Interrupted: After Ctrl-C; a KeyboardInterrupt whose `result` has the best factors so far.
    """
    run = _Run(rank, tol, method, effort, seed, time_limit, callback, checkpoint_interval)
    given = Input(A, "A", weights, shape, backend, memory_limit)
    if len(given.shape) != 2:
        advice = ": use chebgpu.cp for a tensor" if len(given.shape) > 2 else ""
        raise ValueError(f"A must be a matrix, but its shape is {given.shape}{advice}")
    return run(given, init, progress, checkpoint)


def cp(
    T: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    weights: Any = None,
    method: str = "auto",
    effort: str = "balanced",
    init: Any = None,
    seed: Any = 0,
    time_limit: float | None = None,
    progress: bool = False,
    callback: Callable[[Any], Any] | None = None,
    backend: str = "auto",
    shape: tuple[int, ...] | None = None,
    memory_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 30.0,
) -> CP:
    """Approximate a tensor of order 3 or more by a sum of `rank` outer products, with a small largest error.

    The arguments are those of `lowrank`. `init` may also be a list of factors or TensorLy's CPTensor.
    """
    run = _Run(rank, tol, method, effort, seed, time_limit, callback, checkpoint_interval)
    given = Input(T, "T", weights, shape, backend, memory_limit)
    if len(given.shape) < 3:
        advice = ": use chebgpu.lowrank for a matrix" if len(given.shape) == 2 else ""
        raise ValueError(f"T must have order 3 or more, but its shape is {given.shape}{advice}")
    return run(given, init, progress, checkpoint)


def _progress_bar() -> Any:
    from tqdm.auto import tqdm

    return tqdm(unit="step", leave=False, dynamic_ncols=True)


class _Run:
    def __init__(
        self, rank: Any, tol: Any, method: str, effort: str, seed: Any, time_limit: Any, callback: Any, interval: Any
    ) -> None:
        if (rank is None) == (tol is None):
            raise ValueError("give either rank or tol" + ("" if rank is None else ", not both"))
        self.rank = 0 if rank is None else as_integer(rank, "rank", 1)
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

    def __call__(self, given: Input, init: Any, progress: bool, checkpoint: Any) -> Any:
        with contextlib.ExitStack() as stack:
            # Overflow in a trial step only makes that step fail.
            for context in (
                given.backend.looping(),
                nvtx.annotate("factorize", domain="chebgpu"),
                np.errstate(all="ignore"),
            ):
                stack.enter_context(context)
            self.rank = min(self.rank, math.prod(given.shape) // max(given.shape))
            target = given.open(max(self.rank, 1))
            goal = None if self.tol is None else goal_for(target, self.tol)
            start = None if init is None else checked_factors(init, target, "init")
            monitor = Monitor(target, given.restore, self.deadline, self.callback)
            monitor.offer(target.zeros(self.rank), target.size)
            if checkpoint is not None:
                request = f"rank={self.rank}" if self.tol is None else f"tol={self.tol!r}"
                monitor.checkpoint = Checkpoint(checkpoint, target, request, f"{self.method} {self.effort}")
                monitor.checkpoint_interval = self.interval
                saved, monitor.position = monitor.checkpoint.resume()
                if saved is not None:
                    start, monitor.history = checked_factors(saved, target, "the checkpoint"), list(saved.history)
                    monitor.best = start, target.error(start)
                    start = start if monitor.best[1] < target.size else None
            monitor.bar = stack.enter_context(_progress_bar()) if progress else None
            converged = False
            try:
                converged = monitor.position.finished or self._solve(given, monitor, goal, start)
                monitor.position.finished = converged
            except Stop:
                pass
            except KeyboardInterrupt:
                monitor.save(result := monitor.result())
                raise Interrupted(result) from None
            monitor.save(result := monitor.result(converged))
        self._report(result)
        return result

    def _solve(self, given: Input, monitor: Monitor, goal: float | None, start: Factors | None) -> bool:
        target, effort = monitor.target, EFFORTS[self.effort]
        if goal is not None:
            most_rank = given.most_rank()
            if not RankSearch(target, monitor, goal, self.method, self.rng, most_rank).run(effort, start):
                monitor.save()
                require_memory(
                    given.bytes_needed(most_rank + 1), given.limit, f"tol={self.tol:g}, at a rank above {most_rank},"
                )
            return True
        if self.rank == target.full_rank:
            monitor.best = exact(target), 0.0
            return True
        trial = Trial(target, monitor, self.rank, self.method, effort, self.rng)
        for _ in trial.run(start, monitor.position.stage):
            monitor.milestone()
        return trial.converged

    def _report(self, result: Any) -> None:
        if not math.isfinite(result.error):
            raise ValueError(f"the result is beyond the range of {result.dtype}: rescale the input or the weights")
        if self.tol is None:
            return
        stored, entries = result.rank * sum(result.shape), math.prod(result.shape)
        if result.error > self.tol:
            warn(f"stopped early: the error {result.error:.6g} is still above tol={self.tol:g}", ConvergenceWarning)
        elif stored > entries:
            sizes = f"{stored} numbers, and the input only {entries}"
            warn(
                f"tol={self.tol:g} takes rank {result.rank}: the factors are larger than the input ({sizes})",
                SizeWarning,
            )
