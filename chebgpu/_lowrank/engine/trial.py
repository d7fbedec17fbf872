"""A run at one rank: choose a start, smooth with growing p, then alternate."""

import math
from collections.abc import Generator, Iterator

import numpy as np
import nvtx

from ..._core.arrays import to_host
from ..._sources.structure import Parts
from ..bounds.minor import bound_by_minors
from ..formats.base import Candidate, Rank, Start, Starter
from .cross import Cross, is_worthwhile
from .effort import Effort
from .monitor import Monitor
from .paths import UNKNOWN, Follower, Path

CHEAP_RACE = 1 << 22  # entries times rank, over all starts
LEAST_SQUARES_LEVEL = -1
WEIGHTED_ROUNDS = 3  # of least squares, for a start that knows nothing of the weights
FAST_FALL_SWEEPS = 8
CROSS_SWEEPS = 3
CLOSED_GAP = 1e-4
STEPS_PAST_THE_START = 4  # a randomised start is only nearly as good as the SVD form


class Trial:
    def __init__(self, monitor: Monitor, rank: Rank, method: str, effort: Effort, rng: np.random.Generator) -> None:
        self.monitor, self.target, self.form = monitor, monitor.target, monitor.format
        self.rank, self.method, self.effort, self.rng = rank, method, effort, rng
        self.follower = Follower(monitor, effort, rng)
        self.converged = False  # set at the end
        self.bound: float | None = None

    @property
    def best(self) -> Candidate:
        return self.follower.best

    def run(self, init: Parts | None, first_stage: int = 0) -> Iterator[float]:
        """Yields the outlook after each stage or sweep, so that a search can end the trial once it is decided."""
        is_promised = self.form.promises_its_start and not self.monitor.history
        self.monitor.grace = math.inf if is_promised else 0
        with nvtx.annotate("start", domain="chebgpu"):
            start = self._start(init and self.target.widened(init), first_stage)
        self.monitor.grace = STEPS_PAST_THE_START * is_promised
        self.follower.keep(Candidate(self.form.zeros(self.target, self.rank), self.target.size))
        yield UNKNOWN
        if self.method == "alternating":
            self.converged = yield from self._by_sweeps(start)
        else:
            is_new = init is None or self.form.rank_of(init) != self.rank
            self.converged = yield from self._by_smoothing(start, first_stage, is_new)

    def _start(self, init: Parts | None, first_stage: int) -> Start:
        follower, effort = self.follower, self.effort
        if init is not None and (padded := self.form.padded(init, self.rank)):
            follower.measure(padded)
        is_as_given = init is not None and self.form.rank_of(init) == self.rank and self.method == "alternating"
        affordable = max(2, CHEAP_RACE // (math.prod(self.target.shape) * int(np.max(self.rank))))
        starter = Starter(
            self.rng,
            effort.power_steps,
            effort.least_squares_steps,
            random_starts=min(effort.most_starts, affordable) - 1,
            stays_put=first_stage > 0 or is_as_given,
            measure=follower.measure,
            each_step=self.monitor.step,
        )
        start = self.form.start(self.target, self.rank, init, starter)
        if self.form.is_nonnegative and not starter.stays_put:
            fitted = (
                follower.advance(Path(own), LEAST_SQUARES_LEVEL, effort.least_squares_steps // 4)
                for own in start.candidates
            )
            return start._replace(candidates=[path.end for path in fitted])
        if not (start.ignores_weights and self.target.source.is_weighted):
            return start
        path = Path(start.candidates[0])
        for _ in range(WEIGHTED_ROUNDS):
            path = follower.advance(path, LEAST_SQUARES_LEVEL, effort.least_squares_steps // 4)
        return start._replace(candidates=[path.end, *start.candidates[1:]])

    def is_proven(self) -> bool:
        """True if a minor shows that no other start could do better."""
        if self.bound is None:
            sample = self.form.sample_for_minors(self.target)
            self.bound = 0.0 if sample is None else bound_by_minors(sample, self.rank)
        return self.best.error <= self.bound * (1 + CLOSED_GAP)

    def falls_back_to_a_constant(self) -> bool:
        """True if the middle of the entries' range beats all parts so far, and has taken their place."""
        constant = self.form.best_constant(self.target, self.rank)
        if not constant.error < self.best.error:
            return False
        self.follower.keep(constant)
        return True

    def _by_sweeps(self, start: Start) -> Generator[float, None, bool]:
        follower = self.follower
        converged = yield from follower.alternate(follower.race_by_sweeps(start.candidates).parts, self.effort.sweeps)
        if self.falls_back_to_a_constant():
            converged = yield from follower.alternate(self.best.parts, self.effort.sweeps)
        return converged

    def _by_smoothing(self, start: Start, first_stage: int, is_new: bool) -> Generator[float, None, bool]:
        follower, starts, may_sweep = self.follower, start.candidates, self.method == "auto" and self.form.can_sweep
        if may_sweep and start.falls_fast and not self.target.source.is_weighted:
            if is_new and (yield from self._solve_on_a_cross(starts[0].parts)):
                return True
            if (yield from follower.alternate(self.best.parts, FAST_FALL_SWEEPS)) and self.effort.most_starts == 1:
                return True
            if self.effort.most_starts > 1 and self.is_proven():
                return True
            starts = [self.best]
        schedule = self.effort.rugged_steps if start.is_rugged else self.effort.steps
        yield from follower.smooth(starts, schedule, first_stage)
        self.falls_back_to_a_constant()
        if may_sweep and self.form.sweeps_pay(self.best.parts) and not follower.skips_sweeps:
            yield from follower.alternate(self.best.parts, self.effort.final_sweeps)
        return True

    def _solve_on_a_cross(self, parts: Parts) -> Generator[float, None, bool]:
        """True if the whole matrix then has nearly the error of the cross, which it cannot well go below."""
        if self.follower.is_exact or not is_worthwhile(self.target, self.rank):
            return False
        cross = Cross(self.target, parts)
        inner = Trial(
            Monitor(cross.core, self.form, to_host, self.monitor.deadline),
            self.rank,
            self.method,
            self.effort,
            self.rng,
        )
        for _ in inner.run(None):
            self.monitor.tick()
        ceiling = cross.core.unscaled_error(inner.best.error) * (1 + max(2 * self.effort.leftover, 1e-3))
        for outlook in self.follower.alternate(cross.lifted(inner.best.parts), CROSS_SWEEPS):
            yield outlook
            if self.best.error <= ceiling:
                return True
        return False
