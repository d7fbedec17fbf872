"""Finds the least rank whose error is within a tolerance, by the secant method on log error against log rank."""

import math
from dataclasses import dataclass

import numpy as np

from .._formats.start import exact
from .._formats.target import Factors, Target
from .._linalg import EPS, EPS_SINGLE
from .._runs.effort import EFFORTS, Effort
from .._runs.monitor import Monitor
from .trial import Trial

WARM_STAGE = 2  # factors of a nearby rank need no lower p


def goal_for(target: Target, tol: float) -> float:
    """The scaled tolerance, less room for the rounding in a caller's own check."""
    rounding = (EPS_SINGLE if target.is_single else EPS) * target.size
    if tol < (least := target.unscaled_error(8 * rounding)):
        raise ValueError(
            f"tol={tol:g} is below the rounding error of this array in {target.dtype}: the least is {least:.2g}"
        )
    goal = target.scaled_error(tol)
    return goal if goal >= target.size else goal - 4 * rounding


@dataclass
class RankSearch:
    target: Target
    monitor: Monitor
    goal: float
    method: str
    rng: np.random.Generator
    most_rank: int  # that fits in memory
    warm_with: Effort | None = None  # the effort behind the latest factors

    def run(self, effort: Effort, init: Factors | None) -> bool:
        """False if no rank that fits in memory meets the goal."""
        target, position = self.target, self.monitor.position
        self.high = target.full_rank  # meets the goal
        if self._meets_goal(target.zeros(0), target.size):
            return True
        self.latest, self.slope = init, -0.7
        guess = 1
        if init is not None:
            guess = init[0].shape[1]
            self.monitor.offer(init, error := target.error(init))
            self._meets_goal(init, error)
        if effort != EFFORTS["fast"] and not position.failed_rank:
            guess = self._narrow(EFFORTS["fast"], guess, roughly=True)
        self._narrow(effort, guess, roughly=False)
        if not self.monitor.meets_tolerance and target.full_rank <= self.most_rank:
            self.monitor.accept(exact(target), 0.0)
        return self.monitor.meets_tolerance

    def _meets_goal(self, factors: Factors, estimate: float) -> bool:
        if estimate > self.goal or (error := self.target.returned_error(factors)) > self.goal:
            return False
        if factors[0].shape[1] <= self.high:
            self.high = factors[0].shape[1]
            self.monitor.accept(factors, error)
        return True

    def _narrow(self, effort: Effort, guess: int, roughly: bool) -> int:
        """Closes the bracket; `roughly`, it stops near the answer, and its failures do not count."""
        low, last = self.monitor.position.failed_rank, None
        while (top := min(self.high - 1, self.most_rank)) > low:
            rank = min(max(guess, low + 1), top)
            success, estimate = self._try(rank, effort, roughly, is_last=rank == low + 1)
            if not success:
                low = rank
                self.monitor.position.failed_rank = 0 if roughly else low
            estimate = max(estimate, 1e-9 * self.goal)
            if last and abs(math.log(rank / last[0])) > 0.04:
                self.slope = min(math.log(estimate / last[1]) / math.log(rank / last[0]), -0.05)
            wanted = rank * math.exp(min(max(math.log(self.goal / estimate) / self.slope, -1.1), 1.1))
            if last and self.slope < -3 and estimate != last[1]:  # a fall this steep is exponential in the rank
                wanted = min(
                    rank + math.log(self.goal / estimate) * (rank - last[0]) / math.log(estimate / last[1]), 3 * rank
                )
            # The same verdict twice means that the estimates are biased: take longer strides.
            stride = 2 * last[3] if last and last[2] == success and not roughly else 0.5
            guess = (
                min(math.ceil(wanted), rank - int(stride)) if success else max(math.ceil(wanted), rank + int(stride))
            )
            if roughly and last and (abs(wanted - rank) <= max(1, 0.1 * rank) or (wanted < rank) != success):
                guess = math.ceil(wanted)
                break
            if last and not low < guess <= self.high and self.high - low > 4 and self.monitor.meets_tolerance:
                guess = (low + self.high) // 2
            last = rank, estimate, success, stride
        return guess

    def _try(self, rank: int, effort: Effort, roughly: bool, is_last: bool) -> tuple[bool, float]:
        """Whether this rank meets the goal, and about what error a whole run would reach."""
        is_near = (
            self.latest is not None and abs(self.latest[0].shape[1] - rank) <= 0.05 * rank and self.warm_with == effort
        )
        trial = Trial(self.target, self.monitor, rank, self.method, effort, self.rng)
        success = False
        for _ in trial.run(self.latest, WARM_STAGE if is_near else 0):
            success = success or self._meets_goal(trial.factors, trial.error)
            self.monitor.milestone()
            if success and (trial.outlook or (is_last and not roughly)):
                break
            if trial.outlook > self.goal * 1.002 or (roughly and trial.outlook > 0.8 * trial.error):
                break
        if trial.error < self.target.size:
            self.latest, self.warm_with = trial.factors, effort
        return success, (0.75 * trial.outlook + 0.25 * trial.error) if trial.outlook else trial.error
