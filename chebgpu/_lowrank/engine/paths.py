"""Follows a start through stages of smoothing or through sweeps, and races several starts."""

import itertools
import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np
import nvtx

from ..._backends.interface import Derivative, Penalty
from ..._core.arrays import on_host_if_small
from ..._sources.structure import Parts
from ..formats.base import Candidate
from .bounded import bounded_stage
from .effort import Effort
from .monitor import Monitor
from .smoothing import NormStage
from .sweeps import sweeps

UNKNOWN = 0.0  # an outlook, before there is one
_STALL_WINDOW = 8  # steps
_FIRST_LEVEL_AHEAD = 3  # below it the minimisers do not yet lie on a smooth path
_FIRST_TELLING_STAGE = 3
_RACE_SWEEPS = 3
_STEPS_IN_PLACE_OF_SWEEPS = 1.5  # times the usual steps; they then end a little below the error of the sweeps
_MOST_RATIO = 0.95  # of one sweep's gain to that of the one before


class Path(NamedTuple):
    """One start, as far as smoothing has followed it."""

    end: Candidate
    earlier: Parts | None = None  # the end of the stage before
    norms: tuple[tuple[int, float], ...] = ()  # p and the norm, after each stage

    def outlook(self) -> float:
        """Where the error is heading: log ||R||_p is nearly linear in 1 / p. This errs on the low side."""
        if len(self.norms) < 3:
            return UNKNOWN
        (p, before), (q, after) = self.norms[-2:]
        is_falling = q > p and 0 < after <= before
        return min(self.end.error, after * (after / before) ** (p / (q - p))) if is_falling else self.end.error


class Follower:
    """Keeps the best parts that it passes. Its generators yield a low estimate of the final error, the outlook."""

    def __init__(self, monitor: Monitor, effort: Effort, rng: np.random.Generator) -> None:
        self.monitor = monitor
        self.target = monitor.target
        self.form = monitor.format
        self.effort = effort
        self.rng = rng
        self.best = Candidate([], math.inf)

    @property
    def is_exact(self) -> bool:
        return self.target.is_exact(self.best.error)

    @property
    def skips_sweeps(self) -> bool:
        """True where longer stages take the place of the final sweeps. The best effort has both."""
        unknowns = max(math.prod(part.shape[1:]) for part in self.best.parts[: self.target.order])
        is_cheaper = self.target.has_anchors and self.target.backend.prefers_steps_to_sweeps(unknowns)
        return is_cheaper and self.effort.most_starts == 1

    def keep(self, candidate: Candidate) -> Candidate:
        if candidate.error < self.best.error:
            self.best = candidate
            self.monitor.offer(candidate)
        return candidate

    def measure(self, parts: Parts) -> Candidate:
        return self.keep(Candidate(parts, self.target.error(parts)))

    def _pass_by(self, candidate: Candidate) -> None:
        self.keep(candidate)
        self.monitor.step()

    def advance(self, path: Path, level: int, steps: int) -> Path:
        """By one stage."""
        if self.is_exact:
            return path
        if self.form.is_nonnegative:
            end, norm = bounded_stage(self.target, self.form, path.end, level, steps, self._pass_by)
            return Path(end, None, (*path.norms, (Penalty(level, 1, Derivative.NONE).p, norm)))
        with nvtx.annotate("smoothing", domain="chebgpu"):
            stage = NormStage(
                self.target, self.form, path.end, level, path.earlier if level >= _FIRST_LEVEL_AHEAD else None
            )
            values = [math.inf] * _STALL_WINDOW
            while len(values) < steps + _STALL_WINDOW and not self.is_exact and stage.step():
                self.keep(Candidate(stage.point.parts, stage.point.error))
                self.monitor.step()
                values.append(stage.point.value)
                if values[-1 - _STALL_WINDOW] - values[-1] < _STALL_WINDOW * self.effort.stall:
                    break
        norms = (*path.norms, (stage.p, stage.point.norm))
        if stage.point.error < math.inf:
            return Path(Candidate(stage.point.parts, stage.point.error), stage.origin, norms)
        return path._replace(norms=norms)

    def _race_by_stages(self, starts: Sequence[Candidate]) -> Candidate:
        """The start that does best in a few short stages, from where those left it."""
        scouts = []
        for scout in map(Path, starts):
            for level, steps in enumerate(self.effort.race_steps, 1):
                scout = self.advance(scout, level, steps)
            scouts.append(scout)
        return min(scouts, key=lambda scout: scout.norms[-1][1] if scout.norms else 0.0).end

    def smooth(
        self, starts: Sequence[Candidate], schedule: Sequence[int], first_stage: int
    ) -> Generator[float, None, None]:
        if self.is_exact or first_stage >= len(schedule):
            return
        self.monitor.expect(sum(schedule[first_stage:]))
        starts = [Candidate(on_host_if_small(self._balanced, own.parts), own.error) for own in starts]
        path = Path(self._race_by_stages(starts) if len(starts) > 1 else starts[0])
        for index, steps in list(enumerate(schedule))[first_stage:]:
            if self.is_exact:
                return
            path = self.advance(
                path, index + 1, round(steps * _STEPS_IN_PLACE_OF_SWEEPS) if self.skips_sweeps else steps
            )
            self.monitor.position.stage = index + 1
            yield path.outlook() if index >= _FIRST_TELLING_STAGE else UNKNOWN

    def _balanced(self, parts: Parts) -> Parts:
        return self.form.balanced(self.target.widened(parts))

    def _sweeps(self, parts: Parts, count: int) -> "itertools.islice[Candidate]":
        return itertools.islice(
            sweeps(self.target, self.form, self.target.widened(parts), self.rng, self.monitor.tick), count
        )

    def race_by_sweeps(self, starts: Sequence[Candidate]) -> Candidate:
        if len(starts) == 1 or self.is_exact:
            return starts[0]
        return self.keep(
            min((list(self._sweeps(own.parts, _RACE_SWEEPS))[-1] for own in starts), key=lambda end: end.error)
        )

    def alternate(self, parts: Parts, most_sweeps: int) -> Generator[float, None, bool]:
        """True if the sweeps to come would gain little."""
        before, last_gain = (self.best.error if parts is self.best.parts else math.inf), 0.0
        for end in () if self.is_exact else self._sweeps(parts, most_sweeps):
            self.keep(end)
            gain = 1 - end.error / before if before else 0.0
            ratio = min(gain / last_gain, _MOST_RATIO) if last_gain > 0 else 0.5
            leftover = gain * max(ratio / (1 - ratio), 0.2)
            before, last_gain = end.error, gain
            self.monitor.step()
            yield self.best.error * max(0.0, 1 - 3 * max(leftover, 0))
            if self.is_exact or not leftover > self.effort.leftover:
                return True
        return self.is_exact
