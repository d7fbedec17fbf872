"""One call of a factorization, from its checked arguments to its result."""

import contextlib
import copy
import math
import os
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import nvtx

from ..._core.arrays import gathered
from ..._core.checks import as_integer, as_number, check_choice
from ..._core.errors import ConvergenceWarning, Interrupted, SizeWarning, warn
from ..._core.progress import progress_bar
from ..._core.resources import require_memory
from ..._core.types import FilePath, Seed
from ..._files.atomic import check_writable
from ..._sources.scan import scan
from ..._sources.structure import Parts
from ..engine.checkpoint import Checkpoint
from ..engine.effort import EFFORTS
from ..engine.monitor import Monitor, Stop
from ..engine.rank_search import RankSearch, goal_for
from ..engine.trial import Trial
from ..formats.base import Candidate, Format, Rank
from ..formats.lowrank import LowRankFormat
from ..inputs import Input, checked_parts
from ..sketch.route import MOST_ENTRIES_IN_PLACE_OF_A_SAMPLE, SketchedRun, Wish

if TYPE_CHECKING:
    from tqdm import tqdm

    from ..formats.result import Result

METHODS = ("auto", "smoothing", "alternating")
_STAGE_AFTER_A_SKETCH = 4


class Run:
    def __init__(
        self,
        rank: int | Sequence[int] | None,
        tol: float | None,
        method: str,
        effort: str,
        seed: Seed,
        time_limit: float | None,
        callback: Any,
        interval: float,
    ) -> None:
        if (rank is None) == (tol is None):
            raise ValueError("give either rank or tol" + ("" if rank is None else ", not both"))
        self.rank = 0 if rank is None else rank if np.ndim(rank) else as_integer(rank, "rank", 1)
        self.tol = None if tol is None else as_number(tol, "max_error or tol")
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
        self.first_stage = 0
        self.interval = as_number(interval, "checkpoint_interval")

    def within(self, tol: float) -> "Run":
        """The same run, with the same deadline, at another tolerance."""
        other = copy.copy(self)
        other.tol, other.rng = tol, copy.deepcopy(self.rng)
        return other

    def __call__(
        self, form: Format, given: Input, init: Any, progress: bool, checkpoint: FilePath | None, check: str = "all"
    ) -> Any:
        with contextlib.ExitStack() as stack:
            stack.enter_context(given.backend.looping())
            stack.enter_context(nvtx.annotate("factorize", domain="chebgpu"))
            stack.enter_context(np.errstate(all="ignore"))  # overflow in a trial step only makes that step fail
            bar = stack.enter_context(progress_bar("step")) if progress else None
            result, is_final = self._on_a_sketch(form, given, init, bar, checkpoint, check)
            if not is_final or checkpoint is not None:
                result = self._on_the_whole(form, given, result or init, bar, checkpoint, is_final)
        return result

    def _on_a_sketch(
        self, form: Format, given: Input, init: Any, bar: "tqdm | None", checkpoint: FilePath | None, check: str
    ) -> tuple[Any, bool]:
        obstacles = {
            "weights or missing entries": given.weights is not None,
            "init": init is not None,
            f"method={self.method!r}": self.method == "alternating" or (self.method != "auto" and check == "all"),
            "a checkpoint": checkpoint is not None and (check == "sample" or os.path.exists(checkpoint)),
            "64-bit integers": given.data.dtype.kind in "iu" and given.data.dtype.itemsize == 8,
            'structure="nonnegative"': not (isinstance(form, LowRankFormat) and form.suits_a_sketch),
        }
        if obstacle := next((name for name, is_there in obstacles.items() if is_there), None):
            if check == "sample":
                raise ValueError(f'check="sample" does not work with {obstacle}')
            return None, False
        assert isinstance(form, LowRankFormat)
        if checkpoint is not None:
            check_writable(checkpoint)
        rank = form.usable(given.shape, self.rank) or None
        # A copy, so that a matrix which is declined gets the start that it would have had.
        wish = Wish(rank, self.tol, self.effort, check, copy.deepcopy(self.rng), self.deadline, self.callback, bar)
        result, is_final = (route := SketchedRun(given, form, wish)).run()
        if check == "sample" and not is_final and math.prod(given.shape) > MOST_ENTRIES_IN_PLACE_OF_A_SAMPLE:
            raise ValueError(f'check="sample" needs {route.lack}, or use check="all"')
        # At a given rank, freeing the factors from the sketch gains about a tenth of the error.
        is_freed = is_final and self.tol is None and self.effort != "fast" and check == "all" and given.is_in_memory
        if is_freed and result is not None and result.converged:
            self.first_stage = _STAGE_AFTER_A_SKETCH
            return result, False
        return result, is_final

    def _on_the_whole(
        self, form: Format, given: Input, init: Any, bar: "tqdm | None", checkpoint: FilePath | None, is_final: bool
    ) -> Any:
        """With `is_final`, `init` is the result, and only the checkpoint is still to be written."""
        rank = form.usable(given.shape, self.rank)
        target = given.open(form, rank or 1)
        if form.has_twin_parts:
            scan(target.source, None, checks_symmetry=True, tol=self.tol)
        goal = None if self.tol is None else goal_for(target, self.tol)
        start = None if init is None else checked_parts(init, form, target, "init")
        if (
            start is not None
            and form.is_nonnegative
            and any(float(part.min(initial=0)) < 0 for part in gathered(start))
        ):
            raise ValueError('init has a negative entry, which structure="nonnegative" forbids')
        monitor = Monitor(target, form, given.restore, self.deadline, self.callback, bar)
        monitor.offer(Candidate(form.zeros(target, rank), target.size, is_as_returned=not target.loss))
        if checkpoint is not None:
            start = self._resume(monitor, checkpoint, rank, start)
        if is_final:
            monitor.position.finished = init.converged
            monitor.save(init)
            return init
        converged = False
        try:
            if start is not None and goal is None and (padded := form.padded(start, rank)) and self.deadline < math.inf:
                monitor.offer(Candidate(padded, target.error(padded)))
            target.before_pass = monitor.before_pass
            converged = monitor.position.finished or self._solve(given, monitor, rank, goal, start)
            monitor.position.finished = converged
        except Stop:
            pass
        except KeyboardInterrupt:
            monitor.save(result := monitor.result())
            raise Interrupted(result) from None
        monitor.save(result := monitor.result(converged))
        return result

    def _resume(self, monitor: Monitor, path: FilePath, rank: Rank, start: Parts | None) -> Parts | None:
        target, form = monitor.target, monitor.format
        request = f"rank={rank}" if self.tol is None else f"tol={self.tol!r}"
        request += ", non-negative" * form.is_nonnegative + ", psd" * (form.name == "psd")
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
        if rank == form.full_rank(target.shape) and form.is_exact_at_full_rank:
            monitor.best = Candidate(form.exact(target), 0.0)
            return True
        method = "smoothing" if self.first_stage and effort.most_starts == 1 else self.method
        trial = Trial(monitor, rank, method, effort, self.rng)
        try:
            for _ in trial.run(start, max(monitor.position.stage, self.first_stage)):
                monitor.milestone()
        except Stop:
            target.before_pass = lambda: None
            if monitor.checkpoint is None:  # which is to keep the parts that a resumed run can go on from
                trial.falls_back_to_a_constant()
            raise
        return trial.converged


def report(result: "Result", tol: float | None) -> None:
    """Raises or warns where a result is not what the caller will expect."""
    if not math.isfinite(result.error):
        raise ValueError(f"the result is beyond the range of {result.dtype}: rescale the input or the weights")
    if tol is None:
        return
    stored, entries = result.stored, math.prod(result.shape)
    if result.error > tol:
        cause = "no rank gives this structure a smaller one" if result.converged else "the run was stopped early"
        warn(f"the error {result.error:.6g} is still above tol={tol:g}: {cause}", ConvergenceWarning)
        result.converged = False
    elif stored > entries:
        sizes = f"{stored} numbers, and the input only {entries}"
        warn(
            f"tol={tol:g} takes rank {result.rank}: the factors are larger than the input ({sizes})",
            SizeWarning,
        )
