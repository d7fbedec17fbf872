"""Finds the least storage whose error is within a tolerance.

First one rank for all places, by the secant method on log error against log rank. Then the places are lowered.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._formats.base import Candidate, Rank
from .._formats.target import Target
from .._linalg import EPS, EPS_SINGLE
from .._runs.effort import EFFORTS, Effort
from .._runs.monitor import Monitor
from .._sources.structure import Parts
from .trial import Trial

WARM_STAGE = 2  # parts of a nearby rank need no lower p
NEARBY = 0.05  # of the rank
FIRST_SLOPE = -0.7
STEEP_SLOPE = -3  # a fall this steep is exponential in the rank
LONGEST_LEAP = 1.1  # in log rank


def goal_for(target: Target, tol: float) -> float:
    """The scaled tolerance, less room for the rounding in a caller's own check."""
    rounding = (EPS_SINGLE if target.is_single else EPS) * target.size
    if tol < (least := target.unscaled_error(8 * rounding + 16 * target.loss)):
        raise ValueError(
            f"tol={tol:g} is below the rounding error of this array in {target.dtype}: the least is {least:.2g}"
        )
    goal = target.scaled_error(tol)
    return goal if goal >= target.size else goal - 4 * rounding


class Attempt(NamedTuple):
    rank: int
    estimate: float  # of the error that a whole run would reach
    success: bool
    stride: float = 0.5


@dataclass
class RankSearch:
    monitor: Monitor
    goal: float
    method: str
    rng: np.random.Generator
    most_rank: int  # that fits in memory
    warm_with: Effort | None = None  # the effort behind the latest parts

    def run(self, effort: Effort, init: Parts | None) -> bool:
        """False if no rank that fits in memory meets the goal."""
        monitor, self.target, self.form = self.monitor, self.monitor.target, self.monitor.format
        self.high = full_rank = int(np.max(self.form.full_rank(self.target.shape)))  # meets the goal
        if self._meets_goal(Candidate(self.form.zeros(self.target, self._usable(0)), self.target.size)):
            return True
        vectors, error = self.target.best_constant()
        self._meets_goal(Candidate(self.form.constant(self.target, self._usable(1), vectors), error))
        self.latest, self.slope, guess = init, FIRST_SLOPE, 1
        if init is not None:
            guess = self._highest(init)
            monitor.offer(given := Candidate(init, self.target.error(init)))
            self._meets_goal(given)
        if effort != EFFORTS["fast"] and not monitor.position.failed_rank:
            guess = self._narrow(EFFORTS["fast"], guess, roughly=True)
        self._narrow(effort, guess, roughly=False)
        if not monitor.meets_tolerance and full_rank <= self.most_rank:
            monitor.accept(Candidate(self.form.exact(self.target), 0.0))
        if monitor.meets_tolerance:
            self._lower_places(effort)
        return monitor.meets_tolerance

    def _usable(self, rank: int) -> Rank:
        return self.form.usable(self.target.shape, rank)

    def _highest(self, parts: Parts) -> int:
        return int(np.max(self.form.rank_of(parts)))

    def _meets_goal(self, candidate: Candidate) -> bool:
        if candidate.error > self.goal:
            return False
        if (error := self.target.returned_error(self.target.unscaled(candidate.parts))) > self.goal:
            return False
        self.high = min(self.high, self._highest(candidate.parts))
        self.monitor.accept(candidate._replace(error=error))
        return True

    def _wanted(self, now: Attempt, last: Attempt | None) -> float:
        """The rank at which the error would meet the goal."""
        miss = math.log(self.goal / now.estimate)
        if last and abs(math.log(now.rank / last.rank)) > 0.04:
            self.slope = min(math.log(now.estimate / last.estimate) / math.log(now.rank / last.rank), -0.05)
        if last and self.slope < STEEP_SLOPE and now.estimate != last.estimate:
            return min(now.rank + miss * (now.rank - last.rank) / math.log(now.estimate / last.estimate), 3 * now.rank)
        return now.rank * math.exp(min(max(miss / self.slope, -LONGEST_LEAP), LONGEST_LEAP))

    def _narrow(self, effort: Effort, guess: int, roughly: bool) -> int:
        """Closes the bracket; `roughly`, it stops near the answer, and its failures do not count."""
        low, last = self.monitor.position.failed_rank, None
        while (top := min(self.high - 1, self.most_rank)) > low:
            rank = min(max(guess, low + 1), top)
            is_near = self.latest is not None and abs(self._highest(self.latest) - rank) <= NEARBY * rank
            is_warm, is_last = is_near and self.warm_with == effort, rank == low + 1 and not roughly
            success, estimate = self._try(self._usable(rank), effort, is_warm, roughly, is_last)
            if not success:
                low = rank
                self.monitor.position.failed_rank = 0 if roughly else low
            # The same verdict twice means that the estimates are biased: take longer strides.
            now = Attempt(rank, max(estimate, 1e-9 * self.goal), success)
            now = now._replace(stride=2 * last.stride) if last and last.success == success and not roughly else now
            wanted, stride = self._wanted(now, last), int(now.stride)
            guess = min(math.ceil(wanted), rank - stride) if success else max(math.ceil(wanted), rank + stride)
            if roughly and last and (abs(wanted - rank) <= max(1, 0.1 * rank) or (wanted < rank) != success):
                return math.ceil(wanted)
            if last and not low < guess <= self.high and self.high - low > 4 and self.monitor.meets_tolerance:
                guess = (low + self.high) // 2
            last = now
        return guess

    def _lower_places(self, effort: Effort) -> None:
        """Takes ever longer steps down the format's reductions, until no single place can be lowered."""
        kept: set[int] = set()
        stride = 1
        while ladder := self.form.reductions(self.target.widened(self.monitor.best.parts), kept):
            stride = min(stride, len(ladder))
            place, rank = ladder[stride - 1]
            self.latest = self.monitor.best.parts
            if self._try(rank, effort, is_warm=False, roughly=False, is_last=True)[0]:
                stride *= 2
            elif stride > 1:
                stride //= 2
            else:
                kept.add(place)

    def _try(self, rank: Rank, effort: Effort, is_warm: bool, roughly: bool, is_last: bool) -> tuple[bool, float]:
        """Whether this rank meets the goal, and about what error a whole run would reach."""
        trial, success, outlook = Trial(self.monitor, rank, self.method, effort, self.rng), False, 0.0
        for outlook in trial.run(self.latest, WARM_STAGE if is_warm else 0):
            success = success or self._meets_goal(trial.best)
            self.monitor.milestone()
            if success and (outlook or is_last):
                break
            if outlook > self.goal * 1.002 or (roughly and outlook > 0.8 * trial.best.error):
                break
        if trial.best.error < self.target.size:
            self.latest, self.warm_with = trial.best.parts, effort
        return success, (0.75 * outlook + 0.25 * trial.best.error) if outlook else trial.best.error
