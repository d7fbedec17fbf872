"""Finds factors on a sketch: at a rank, or at the least rank that keeps the chosen rows and columns within a goal."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backends.interface import Backend
from ..._core.arrays import gathered, is_small, to_host
from ..._sources.scan import Peaks
from ..._sources.structure import Parts
from ..engine.effort import EFFORTS
from ..engine.monitor import Monitor
from ..engine.paths import Follower, Path
from ..formats.lowrank import LowRankFormat
from .core import Core, Mixes
from .plan import Plan
from .probe import Probe
from .sketch import Sketch, farthest_points

LEAST_SIZED_RANK = 8  # lower ranks are given the room of this one
_FIRST_TELLING_LEVEL = 4
_OUTLOOK_SHARE = 0.25  # of the present error, since the extrapolation errs on the low side
_FIRST_ROUND = 2  # rows and columns, over the rank
_OUTSIDE = 3  # times the core's error: a row with a larger one lies outside the bases
_WARM_LEVEL = 2
_POLISHING_LEVELS = 3
_MOST_RESTARTS = 4
_MOST_REVIEWS, _LEVELS_BACK = 2, 2  # at the end of an attempt; at a lower p, new rows disturb the others less
_NEAR = 0.9  # of the core's error; rows above it are likely to pass it as the others fall


class Found(NamedTuple):
    factors: Parts
    error: float  # on the strips, apart from rows that can be mended
    outlook: float  # about what the remaining stages would reach
    level: int  # of the last stage
    is_success: bool

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]


class Search:
    """`tick` is called at each step, with the rank and the core's error."""

    def __init__(
        self, sketch: Sketch, backend: Backend, form: LowRankFormat, plan: Plan, tick: Callable[[int, float], None]
    ) -> None:
        self.sketch, self.backend, self.form, self.plan, self.tick = sketch, backend, form, plan, tick
        self.sized_for = self.mendable_rows = 0
        self.mendable_excess, self.restarts_left = 0.0, _MOST_RESTARTS
        self.counts_on_mending = True  # until it has once fallen short
        self.latest: tuple[Core, Parts] | None = None  # for a run that is stopped

    def prepare(self, probe: Probe, tail: float) -> int:
        """Builds the sketch. Returns the rank: that of the probe, or where a tail is given, the one that leaves it."""
        sketch, room = self.sketch, max(probe.rank, LEAST_SIZED_RANK)
        sketch.add_at_random(room + 4)
        sketch.build(room)
        self.grow(probe.rank)
        return self.rank_for(tail) if tail else probe.rank

    def grow(self, rank: int) -> None:
        self.sized_for = room = max(rank, LEAST_SIZED_RANK)
        count, width = int(self.plan.chosen * room), int(self.plan.width * room)
        # A sketch from random rows hardly sees where they are sparse, so the first round only improves it.
        self.sketch.add_farthest(_FIRST_ROUND * room, room)
        self.sketch.build(room)
        self.sketch.add_farthest(count, room)
        self.sketch.build(width)
        self.sketch.take_in_outliers(width, int(self.plan.most_chosen * room))
        self.core = Core(self.sketch, self.backend, self.form)

    def rank_for(self, tail: float) -> int:
        return max(1, int(np.argmax(np.r_[self.sketch.tails[: len(self.sketch.values)], 0] <= tail)))

    def start(self, rank: int, warm: Mixes | None = None) -> Mixes:
        """The sketch's singular vectors; or other factors, with those of what they leave."""
        values = self.sketch.values
        whole = [np.diag(values).astype(self.sketch.bases[0].dtype), np.eye(len(values))]
        if warm is None:
            return self._leading(whole, rank)
        if rank <= warm[0].shape[1]:
            return self._leading(warm, rank)
        more = self._leading([whole[0] - warm[0] @ warm[1].T, whole[1]], rank - warm[0].shape[1])
        return [np.hstack(pair) for pair in zip(warm, more, strict=True)]

    def _leading(self, mixes: Mixes, rank: int) -> Mixes:
        if np.count_nonzero(mixes[0]) > len(mixes[0]) or getattr(self.form, "is_positive", False):
            return [own[:, :rank] for own in self.form.balanced(mixes)]
        roots = np.sqrt(abs(mixes[0].diagonal()[:rank]))  # they are in order already
        return [mixes[0][:, :rank] / roots, (mixes[1][:, :rank] * roots).astype(mixes[0].dtype)]

    def take_in(self, peaks: Peaks, above: float, rank: int, is_forced: bool = False) -> bool:
        """Adds to the core some rows and columns with larger errors: the worst, and others unlike them."""
        sketch, wanted = self.sketch, []
        if sketch.is_mirrored:
            peaks = Peaks(*[np.maximum(*peaks)] * 2)
        for errors, basis, chosen in zip(peaks, sketch.bases, sketch.chosen, strict=True):
            room = int(self.plan.most_chosen * self.sized_for) - len(chosen)
            count = max(min(self.sized_for, room), is_forced * max(self.sized_for // 4, 4))
            missing = np.setdiff1d(np.flatnonzero(errors > above), chosen)
            worst = missing[np.argsort(-errors[missing])[: 4 * count]]
            known = np.arange(min(len(worst), -(-count // 3)))
            others = farthest_points(basis[worst, :rank], known, count - len(known)) if len(known) else known
            wanted.append(worst[np.r_[known, others]])
        if not any(map(len, wanted)):
            return False
        sketch.add(wanted)
        if is_forced or max(own.max() for own in peaks) > _OUTSIDE * above:
            sketch.build(width := int(self.plan.width * self.sized_for))
            sketch.take_in_outliers(width, int(self.plan.most_chosen * self.sized_for))
        self.core = Core(sketch, self.backend, self.form)
        return True

    def _advance(self, path: Path, level: int, steps: int) -> Path:
        target = self.core.target
        monitor = _Ticking(target, self.core.form, to_host)
        monitor.tick_outside = self.tick
        follower = Follower(monitor, EFFORTS["balanced"], self.sketch.rng)
        follower.keep(path.end)
        try:
            return follower.advance(path, level, steps)
        finally:
            self.latest = self.core, follower.best.parts

    def _moved(self, path: Path, old: Core, factors: Parts) -> Path:
        """Onto the present core. Its norms are no longer comparable."""
        earlier = path.earlier and self.core.parts(self.core.restricted(old.factors(path.earlier)))
        earlier = gathered(earlier) if earlier and is_small(earlier) else earlier
        return Path(self.core.candidate(self.core.restricted(factors)), earlier)

    def _fresh_start(self, path: Path, rank: int) -> Mixes | None:
        """Where new rows show the factors to be far off, late stages would take long to bring them back."""
        if self.restarts_left and rank <= len(self.sketch.values):
            error = self.core.candidate(mixes := self.start(rank)).error
            if error < path.end.error:
                self.restarts_left -= 1
                return mixes
        return None

    def _foreseen_misses(self) -> int:
        """The whole matrix has more than the strips show."""
        return int(0.6 * self.mendable_rows) * self.counts_on_mending

    def _meets(self, peaks: Peaks, goal: float) -> bool:
        """Or does so but for as many rows as exact fits can mend."""
        misses = int(np.count_nonzero(peaks.of_rows > goal))
        return misses <= self._foreseen_misses() and (
            self._foreseen_misses() > 0 or float(peaks.of_columns.max()) <= goal
        )

    def attempt(self, mixes: Mixes, goal: float | None, first_level: int = 1, is_final: bool = False) -> Found:
        """Stops once the goal is met, or out of reach. Unless it `is_final`, it goes on until it has an outlook."""
        plan = self.plan
        path = Path(self.core.candidate(mixes))
        last = len(self.plan.steps)
        outlook, reach = math.inf, (goal or math.inf) * (1 + self.mendable_excess * self.counts_on_mending)
        reviews, repeats = plan.reviews, min(plan.attempts, _MOST_REVIEWS)
        for level in [*range(first_level, last + 1), *[last - _LEVELS_BACK, last] * repeats]:
            core, path = self.core, self._advance(path, level, plan.steps[level - 1])
            core_error, is_late = core.target.unscaled_error(path.end.error), level == last
            if level >= _FIRST_TELLING_LEVEL and len(path.norms) > 1 and path.norms[-1][0] > path.norms[-2][0]:
                low = core.target.unscaled_error(path._replace(norms=path.norms[:1] + path.norms).outlook())
                outlook = min(outlook, low + _OUTLOOK_SHARE * (core_error - low))
            outlook = min(outlook, core_error) if is_late else outlook
            if reach < outlook < math.inf:
                return Found(core.factors(path.end.parts), core_error, outlook, level, is_success=False)
            reviews = () if is_late else reviews
            is_within = goal is not None and core_error <= goal and (is_final or outlook < math.inf)
            may_end = is_late or is_within or core.target.is_exact(path.end.error)
            if not (may_end or level in reviews):
                continue
            peaks = self.sketch.peaks(factors := core.factors(path.end.parts))
            is_success = self._meets(peaks, goal or core_error * (1 + plan.slack))
            is_success &= core_error <= reach
            if may_end and is_success:
                break
            if self.take_in(peaks, core_error * _NEAR, factors[0].shape[1]):
                path = self._moved(path, core, factors)
                if (fresh := self._fresh_start(path, factors[0].shape[1])) is not None:
                    return self.attempt(fresh, goal, is_final=is_final)
            elif is_late:
                break
        error = float(np.sort(peaks.of_rows)[-1 - self._foreseen_misses()])
        outlook = min(outlook, core_error) if is_success else max(error, 1.01 * (goal or 0))
        return Found(factors, max(core_error, error) if goal is None else error, outlook, level, is_success)

    def polished(self, found: Found, goal: float | None) -> Found:
        """Once more from a late stage, after the core has grown."""
        first = max(min(found.level, len(self.plan.steps) + 1 - _POLISHING_LEVELS), _WARM_LEVEL)
        mixes = self.core.restricted(found.factors)
        if (fresh := self._fresh_start(Path(self.core.candidate(mixes)), found.rank)) is not None:
            mixes, first = fresh, 1
        return self.attempt(mixes, goal, first, is_final=True)

    def least_rank(self, rank: int, goal: float, most_rank: int, failed: Found | None = None) -> Found | None:
        """The core's singular values, scaled to the last attempt, say which rank to try next."""
        best, last, attempts = None, failed, self.plan.attempts * (failed is None)
        low = failed.rank if failed else 0
        while best is None or (attempts > 0 and best.rank > low + 1):
            if last is not None:
                wanted = self.rank_for(goal / last.outlook * self._caution() * self.sketch.tails[last.rank])
                if best and wanted >= best.rank:
                    break
                # The last singular values of a core are too small, so a slow fall in the rank caps the leap.
                leap = math.ceil(last.rank * min(max(last.outlook / goal / self._caution(), 1), 2) ** 0.75)
                rank = max(min(wanted, leap), low + 1)
            if rank > most_rank:
                return None
            if best is None and (rank > 1.3 * self.sized_for or rank > len(self.sketch.values)):
                self.grow(rank)
                last = None
                if rank > len(self.sketch.values):
                    return None
            is_near = last is not None and abs(rank - last.rank) <= max(1, 0.08 * rank)
            mixes = self.start(rank, self.core.restricted(last.factors) if last and is_near else None)
            attempts -= best is not None
            last = self.attempt(mixes, goal, _WARM_LEVEL if is_near else 1, is_final=attempts <= 0)
            best, low = (last, low) if last.is_success else (best, rank)
        return best

    def _caution(self) -> float:
        return 0.96 if self.plan.attempts else 0.8


class _Ticking(Monitor):
    tick_outside: Callable[[int, float], None]

    def step(self) -> None:
        self.tick_outside(self.best.parts[0].shape[1], self.target.unscaled_error(self.best.error))
