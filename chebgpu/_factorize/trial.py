"""A run at one rank: choose a start, smooth with growing p, then alternate."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import nvtx

from .._arrays import to_host
from .._backends.interface import Derivative, Penalty
from .._formats.gauge import balanced
from .._formats.least_squares import fit_least_squares
from .._formats.start import add_random, add_singular_vectors, falls_fast, truncated
from .._formats.target import Factors, Target
from .._linalg import EPS, EPS_SINGLE
from .._runs.effort import Effort
from .._runs.monitor import Monitor
from .alternating import sweeps
from .cross import Cross, is_worthwhile
from .smoothing import Stage

SMOOTH = 0.02  # a tensor whose least-squares error is below this share of its size has no better start
CHEAP_RACE = 1 << 22  # entries times rank, over all starts


@dataclass
class Path:
    """One start, as far as it has been followed."""

    factors: Factors
    error: float
    earlier: Factors | None = None  # the end of the stage before
    norms: list[tuple[int, float]] = field(default_factory=list)  # p and the norm, after each stage

    def outlook(self) -> float:
        """Where the error is heading: log ||R||_p is nearly linear in 1 / p. This errs on the low side."""
        if (
            len(self.norms) < 2
            or self.norms[-1][0] <= self.norms[-2][0]
            or not 0 < self.norms[-1][1] <= self.norms[-2][1]
        ):
            return self.error
        (p, before), (q, after) = self.norms[-2:]
        return min(self.error, after * (after / before) ** (p / (q - p)))


class Trial:
    """`run` yields after each stage or sweep, so that a search can end the trial once it is decided."""

    def __init__(
        self, target: Target, monitor: Monitor, rank: int, method: str, effort: Effort, rng: np.random.Generator
    ) -> None:
        self.target, self.monitor, self.rank, self.method, self.effort, self.rng = (
            target,
            monitor,
            rank,
            method,
            effort,
            rng,
        )
        self.factors, self.error = target.zeros(rank), math.inf
        self.outlook = 0.0  # a low estimate of the final error; 0 until there is one
        self.converged, self.is_smooth = True, False

    def _keep(self, factors: Factors, error: float) -> None:
        if error < self.error:
            self.factors, self.error = factors, error
            self.monitor.offer(factors, error)

    def _path(self, factors: Factors) -> Path:
        path = Path(factors, self.target.error(factors))
        self._keep(factors, path.error)
        return path

    @property
    def is_exact(self) -> bool:
        return self.error <= (EPS_SINGLE / 4 if self.target.is_single else 8 * EPS) * self.target.size

    def run(self, init: Factors | None, first_stage: int = 0) -> Iterator[None]:
        with nvtx.annotate("start", domain="chebgpu"):
            paths, tail = self._starts(init and self.target.widened(init), first_stage)
        self._keep(self.target.zeros(self.rank), self.target.size)
        yield
        if self.method == "alternating":
            yield from self._alternate(self._race_by_sweeps(paths), self.effort.sweeps)
            return
        if self.method == "auto" and falls_fast(tail) and not self.target.source.is_weighted:
            if init is None or init[0].shape[1] != self.rank:
                yield from self._solve_on_a_cross(paths[0].factors)
                if self.converged:
                    return
            yield from self._alternate(self.factors, 8)
            if self.converged and self.effort.most_starts == 1:
                return
            self.outlook, self.converged, paths = 0.0, True, [Path(self.factors, self.error)]
        yield from self._smooth(paths, first_stage)
        if self.method == "auto":
            yield from self._alternate(self.factors, self.effort.final_sweeps)
            self.converged, self.is_smooth = True, False

    def _solve_on_a_cross(self, factors: Factors) -> Iterator[None]:
        """Converged if the whole matrix then has nearly the error of the part, which it cannot well go below."""
        self.converged = False
        if self.is_exact or not is_worthwhile(self.target, self.rank):
            return
        cross = Cross(self.target, factors)
        monitor = Monitor(cross.core, to_host, self.monitor.deadline)
        inner = Trial(cross.core, monitor, self.rank, self.method, self.effort, self.rng)
        for _ in inner.run(None):
            self.monitor.tick()
        floor = cross.core.unscaled_error(inner.error)
        for _ in self._alternate(cross.lifted(inner.factors), 3):
            yield
            if self.error <= floor * (1 + max(2 * self.effort.leftover, 1e-3)):
                self.converged = True
                return

    def _resized(self, factors: Factors) -> tuple[Factors, np.ndarray]:
        """Factors of this rank, and the singular values that they leave out where those are known."""
        target, factors = self.target, truncated(factors, self.rank)
        missing = self.rank - factors[0].shape[1]
        if not missing:
            return factors, np.empty(0)
        if target.order > 2:
            return add_random(target, factors, missing, 0.3 * target.error(factors), self.rng), np.empty(0)
        grown, sigma = add_singular_vectors(target, factors, missing, self.rng, self.effort.power_steps)
        return grown, sigma[missing:]

    def _starts(self, init: Factors | None, first_stage: int) -> tuple[list[Path], np.ndarray]:
        target, effort = self.target, self.effort
        if init is not None and init[0].shape[1] <= self.rank:
            room = target.zeros(self.rank - init[0].shape[1])
            self._path(
                [target.xp.concatenate([factor, zeros], axis=1) for factor, zeros in zip(init, room, strict=True)]
            )
        factors, tail = self._resized(target.zeros(0) if init is None else init)
        paths = [self._path(factors)]
        if init is not None and target.order == 2:
            # What a minimax residual leaves out says little about the spectrum, and a fast fall needs no warm start.
            factors, tail = self._resized(target.zeros(0))
            if init[0].shape[1] != self.rank and (falls_fast(tail) or target.error(factors) < 0.5 * paths[0].error):
                paths = [self._path(factors)]
        is_as_given = init is not None and init[0].shape[1] == self.rank and self.method == "alternating"
        if first_stage or self.is_exact or is_as_given:
            return paths, tail
        affordable = max(2, CHEAP_RACE // (math.prod(target.shape) * self.rank))
        for _ in range(min(effort.most_starts, affordable) - 1):
            paths.append(
                Path(noise := add_random(target, target.zeros(0), self.rank, 0.3, self.rng), target.error(noise))
            )
        if target.order > 2:
            fitted = [self._least_squares(path.factors, init is None) for path in paths[::3]]
            paths = [*map(self._path, fitted), *paths]
            self.is_smooth = self.error < SMOOTH * target.size
            paths = paths[: len(fitted)] if self.is_smooth else paths
        elif target.source.is_weighted and init is None:
            for _ in range(3):
                self._advance(paths[0], -1, effort.least_squares_steps // 4)
        return paths, tail

    def _least_squares(self, factors: Factors, is_random: bool) -> Factors:
        """Components join a few at a time: fitting all at once from random often ends in a swamp."""
        target, steps = self.target, self.effort.least_squares_steps
        if is_random:
            ranks = sorted({math.ceil(self.rank * share / 4) for share in range(1, 5)})
            factors = [factor[:, : ranks[0]] for factor in factors]
            for before, rank in itertools.pairwise(ranks):
                factors = fit_least_squares(target, factors, steps // 6, self.monitor.step)
                factors = add_random(target, factors, rank - before, 0.1 * target.error(factors), self.rng)
        return fit_least_squares(target, factors, steps, self.monitor.step)

    def _advance(self, path: Path, level: int, steps: int) -> None:
        if self.is_exact:
            return
        with nvtx.annotate("smoothing", domain="chebgpu"):
            stage = Stage(self.target, path.factors, path.error, level, path.earlier if level > 2 else None)
            values = [math.inf] * 8
            while len(values) < steps + 8 and not self.is_exact and stage.step():
                self._keep(stage.factors, stage.point.error)
                self.monitor.step()
                values.append(stage.point.value)
                if values[-9] - values[-1] < 8 * self.effort.stall:
                    break
        if stage.point.error < math.inf:
            path.earlier, path.factors, path.error = path.factors, stage.factors, stage.point.error
        path.norms.append((Penalty(level, 1, Derivative.NONE).p, stage.point.norm))

    def _smooth(self, paths: list[Path], first_stage: int) -> Iterator[None]:
        is_rugged = self.target.order > 2 and not self.is_smooth
        schedule = self.effort.tensor_steps if is_rugged else self.effort.steps
        self.monitor.expect(sum(schedule[first_stage:]))
        for path in paths:
            path.factors = balanced(self.target.widened(path.factors))
        for index, steps in list(enumerate(schedule))[first_stage:]:
            if self.is_exact:
                return
            if len(paths) > 1:
                paths = self._race(paths)
            self._advance(paths[0], index + 1, steps)
            self.monitor.position.stage = index + 1
            self.outlook = paths[0].outlook() if index >= 3 and len(paths[0].norms) > 2 else 0.0
            yield

    def _race(self, paths: list[Path]) -> list[Path]:
        """The start that does best in a few short stages, from where those left it."""

        def finish(path: Path) -> float:
            scout = Path(path.factors, path.error)
            for index, steps in enumerate(self.effort.race_steps):
                self._advance(scout, index + 1, steps)
            scouts.append(scout)
            return scout.norms[-1][1] if scout.norms else 0.0

        scouts: list[Path] = []
        best = scouts[int(np.argmin([finish(path) for path in paths]))]
        return [Path(best.factors, best.error)]

    def _race_by_sweeps(self, paths: list[Path]) -> Factors:
        if len(paths) == 1 or self.is_exact:
            return paths[0].factors
        ends = [
            next(
                itertools.islice(
                    sweeps(self.target, self.target.widened(p.factors), self.rng, self.monitor.tick), 2, None
                )
            )
            for p in paths
        ]
        self._keep(*(best := min(ends, key=lambda end: end[1])))
        return best[0]

    def _alternate(self, factors: Factors, most_sweeps: int) -> Iterator[None]:
        if self.is_exact:
            return
        wide = self.target.widened(factors)
        before, last_gain = (self.error if factors is self.factors else math.inf), 0.0
        self.converged = False
        for factors, error in itertools.islice(sweeps(self.target, wide, self.rng, self.monitor.tick), most_sweeps):
            self._keep(factors, error)
            gain = 1 - error / before if before else 0.0
            ratio = min(gain / last_gain, 0.95) if last_gain > 0 else 0.5
            leftover = gain * max(ratio / (1 - ratio), 0.2)
            self.outlook = self.error * max(0.0, 1 - 3 * max(leftover, 0))
            self.converged = self.is_exact or not leftover > self.effort.leftover
            before, last_gain = error, gain
            self.monitor.step()
            yield
            if self.converged:
                return
