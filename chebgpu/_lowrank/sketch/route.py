"""Takes a matrix through the probe, the search and the check of the whole, or declines it."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._backends import select_backend
from ..._backends.interface import FitBatch
from ..._core.arrays import float_dtype, is_single, to_host
from ..._core.errors import Interrupted
from ..._core.linalg import EPS, EPS_SINGLE
from ..._sources.blocks import Block
from ..._sources.local import FunctionArray
from ..._sources.scan import Peaks, allowed_asymmetry, block_peaks, scan
from ..._sources.submatrices import submatrices
from ..engine.monitor import Stop
from ..formats.lowrank import LowRank, LowRankFormat
from ..inputs import Input
from .plan import FAST_FOR_A_SLOW_FALL, PLANS, SLOW_FALL, Plan
from .probe import Probe, probe
from .search import LEAST_SIZED_RANK, Found, Search
from .sketch import Sketch

if TYPE_CHECKING:
    from tqdm import tqdm

    from ..formats.result import Result

_LEAST_WORK = 4e7  # entries times rank; below it the whole matrix is about as quick
_LEAST_SIDE_OVER_CORE = 2.5
_MOST_CHECKS = 6
_MOST_CHECKS_OF_A_FORMULA = 2  # before rows that still miss get a component each
_MENDABLE_EXCESS = 0.06  # where singular values fall slowly, a row's exact fit is that much better than the sketch's
_USUAL_EXCESS = 1.02
_MOST_EXCESS = 1.25  # of the whole's error over the core's, beyond which the sketch does not stand for the matrix
_MARGIN, _MENDED_MARGIN, _SAMPLED_MARGIN = 0.97, 0.995, 0.9  # of `tol`, for the entries that the strips do not show
_MOST_SAMPLED = 13  # rows and columns, over the rank
_FACTOR_COPIES = 5
_COARSE = 0.2  # of the entries' size; with a larger error, the chosen rows do not stand for the others
MOST_ENTRIES_IN_PLACE_OF_A_SAMPLE = 1 << 26  # a matrix that has no sketch is read whole, unless that would take hours


class Wish(NamedTuple):
    rank: int | None
    tol: float | None
    effort: str
    check: str
    rng: np.random.Generator
    deadline: float
    callback: "Callable[[Result], object] | None"
    bar: "tqdm | None"


class Checked(NamedTuple):
    factors: list[np.ndarray]  # as returned, in double precision
    peaks: Peaks

    @property
    def error(self) -> float:
        return float(max(own.max() for own in self.peaks))


class SketchedRun:
    def __init__(self, given: Input, form: LowRankFormat, wish: Wish) -> None:
        self.given, self.form, self.wish = given, form, wish
        self.is_sampled, self.is_formula = wish.check == "sample", isinstance(given.data, FunctionArray)
        self.plan = self._plan_for(0.0)
        self.history: list[float] = []
        self.best: Checked | None = None
        # What the matrix lacks, and the remedy, if it is declined.
        self.lack = (
            "a matrix whose singular values fall fast enough to reach max_error at a rank far below its sides, and "
            "memory for about 22 times the factors: raise memory_limit"
        )

    def _plan_for(self, fall: float) -> Plan:
        plan = FAST_FOR_A_SLOW_FALL if self.wish.effort == "fast" and fall > SLOW_FALL else PLANS[self.wish.effort]
        return plan._replace(most_chosen=min(plan.most_chosen, _MOST_SAMPLED)) if self.is_sampled else plan

    def _affordable_lines(self) -> float:
        """Pairs of a row and a column."""
        return 0.85 * self.given.limit / (8 * (1 + (self.given.data.dtype.kind == "c")) * sum(self.given.shape))

    def _most_rank(self) -> int:
        """For the memory, and for a core that is small beside the matrix."""
        plan, shape = self.plan, self.given.shape
        by_memory = self._affordable_lines() / (plan.chosen + 1 + plan.width + _FACTOR_COPIES)
        most = int(min(by_memory, min(shape) / (plan.chosen * (1 if self.is_sampled else _LEAST_SIDE_OVER_CORE))))
        return most if most >= LEAST_SIZED_RANK else 0

    def _probed(self) -> Probe | None:
        given, wish, entries = self.given, self.wish, math.prod(self.given.shape)
        self.most_rank = self._most_rank()
        is_dear = self.is_sampled or (
            not given.is_in_memory and 8 * entries > min(given.backend.panel_bytes, given.limit / 4)
        )
        least_rank = 0 if is_dear else _LEAST_WORK / entries
        if not least_rank <= (wish.rank or self.most_rank) <= self.most_rank or not self.most_rank:
            return None
        self.source = given.source(given.limit // 6, keeps_copy=not self.is_formula)
        found = probe(
            self.source,
            wish.rank,
            lambda fall: (wish.tol or 0) / self._plan_for(fall).spread,
            self.most_rank,
            given.limit,
            wish.rng,
            partial(allowed_asymmetry, wish.tol) if self.form.has_twin_parts else lambda largest: 0.0,
        )
        if found is None or found.rank < least_rank or not (found.falls or self.is_sampled):
            return None
        plan = self._plan_for(found.fall)
        room = self._affordable_lines() / max(1.15 * found.rank, LEAST_SIZED_RANK) - plan.width - _FACTOR_COPIES
        self.plan = plan._replace(most_chosen=min(plan.most_chosen, room))
        self.dtype = float_dtype(self.source.dtype.kind == "c", given.is_narrowed or is_single(self.source.dtype))
        self.rounding = (EPS_SINGLE if is_single(self.dtype) else EPS) * found.unit
        if wish.tol is not None and wish.tol <= (least := 200 * self.rounding):
            self.lack = f"a max_error well above rounding: raise it above {least:.2g}"
            return None
        if wish.tol is not None and wish.tol >= _COARSE * found.unit:
            if not (self.is_sampled and entries > MOST_ENTRIES_IN_PLACE_OF_A_SAMPLE):
                return None
            self.wish = wish._replace(tol=_COARSE * found.unit / 2)  # a smaller error is as good
            return self._probed()
        if self.form.has_twin_parts and not found.is_mirrored:
            scan(self.source, None, checks_symmetry=True, tol=wish.tol)  # which names an entry
            return None
        return found

    def run(self) -> tuple[LowRank | None, bool]:
        """The result if there is one, and whether it is final. If not, it is a start for a run on the whole."""
        if (found := self._probed()) is None:
            return None, False
        backend = self.given.backend
        host = backend if backend.xp is np else select_backend("auto")
        self.sketch = Sketch(self.source, host, found, self.wish.rng)
        self.search = Search(self.sketch, backend, self.form, self.plan, self._tick)
        try:
            with host.looping():
                is_final = self._solve(found)
        except (Stop, KeyboardInterrupt) as cause:
            if self.best is None or (self.wish.tol is not None and self.best.error > self.wish.tol):
                self._check_the_latest()
            self._try_a_constant()
            if isinstance(cause, Stop):
                return self._result(converged=False), True
            raise Interrupted(self._result(converged=False)) from None
        except np.linalg.LinAlgError:  # the strips are too degenerate to give a basis
            is_final = False
        if self.best is None:
            return None, False
        if self.best.error < _COARSE * self.sketch.unit:
            return self._result(is_final), is_final
        if not (
            self.is_sampled
            and self.wish.tol is None
            and math.prod(self.given.shape) > MOST_ENTRIES_IN_PLACE_OF_A_SAMPLE
        ):
            return None, False
        self._try_a_constant()
        return self._result(converged=False), True

    def _try_a_constant(self) -> None:
        core, kept = self.sketch.core().real, self.best
        middle = (core.max() + core.min()) / 2
        half = float(np.ptp(core)) / 2
        if kept is not None and kept.factors[0].shape[1] and not kept.error <= half * self.sketch.unit:
            middle = max(middle, 0) if self.form.has_twin_parts else middle
            signs = zip(self.given.shape, (1, np.sign(middle)), strict=True)
            constant = self._checked([np.full((n, 1), sign * math.sqrt(abs(middle)), self.dtype) for n, sign in signs])
            if not kept.error <= constant.error:
                self._keep(constant)

    def _check_the_latest(self) -> None:
        if self.search.latest is not None:
            core, parts = self.search.latest
            self._keep(self._checked(core.factors(parts)))
        elif self.best is None:
            self._keep(self._checked([np.zeros((n, self.wish.rank or 0), self.dtype) for n in self.given.shape]))

    def _tick(self, rank: int, error: float) -> None:
        if (bar := self.wish.bar) is not None:
            bar.set_postfix_str(f"rank {rank}, error {error * self.sketch.unit:.5g} on the core", refresh=False)
            bar.update()
        if time.monotonic() >= self.wish.deadline:
            raise Stop

    def _solve(self, probed: Probe) -> bool:
        search, tol, unit = self.search, self.wish.tol, self.sketch.unit
        margin = _SAMPLED_MARGIN if self.is_sampled else _MENDED_MARGIN if self.form.can_sweep else _MARGIN
        goal = None if tol is None else (tol * margin - 4 * self.rounding) / unit
        rank = search.prepare(probed, (goal or 0) / self.plan.spread)
        if self.form.can_sweep and not self.is_sampled:
            search.mendable_rows = int(min(self.plan.mended * max(rank, LEAST_SIZED_RANK), self.given.shape[0] / 2))
            search.mendable_excess = _MENDABLE_EXCESS * (probed.fall > SLOW_FALL)
        found: Found | None
        if goal is None:
            found = search.attempt(search.start(min(rank, len(self.sketch.values))), None)
        else:
            found = search.least_rank(rank, goal, self.most_rank)
        for checks in range(1, _MOST_CHECKS + 1):
            if found is None:
                return False
            checked = self._checked(found.factors)
            expected = found.error * unit * (1 + self.plan.slack) + 16 * self.rounding
            allowed = expected if tol is None else tol - 4 * self.rounding
            if tol is None:  # as low as mending can take it
                allowed = max(
                    allowed / (1 + self.plan.slack), np.sort(checked.peaks.of_rows)[-1 - search.mendable_rows]
                )
            is_last = checks == _MOST_CHECKS or (self.is_formula and checks >= _MOST_CHECKS_OF_A_FORMULA)
            repaired = self._repaired(checked, allowed, may_grow=is_last and tol is not None)
            self._keep(repaired)
            self._report()
            if repaired.error <= (
                allowed if tol is not None else expected * (_MOST_EXCESS if is_last else _USUAL_EXCESS)
            ):
                return True
            if not search.take_in(
                Peaks(*(own / unit for own in checked.peaks)), found.error, found.rank, is_forced=True
            ):
                break
            search.counts_on_mending = False
            found = search.polished(found, goal)
            if goal is not None and not found.is_success:
                is_new = found.outlook > 2 * goal  # a feature that the sketch had missed: start again
                found = search.least_rank(found.rank + 2, goal, self.most_rank, failed=None if is_new else found)
        return self.is_sampled and tol is None

    def _as_returned(self, factor: np.ndarray) -> np.ndarray:
        return factor.astype(self.dtype).astype(np.result_type(self.dtype, float))

    def _checked(self, scaled: list[np.ndarray]) -> Checked:
        factors = [self._as_returned(factor * math.sqrt(self.sketch.unit)) for factor in scaled]
        if self.is_sampled:
            return Checked(factors, self._sampled(factors))
        return Checked(
            factors, scan(self.source, factors, self.form.has_twin_parts and self.best is None, self.wish.tol)
        )

    def _sampled(self, factors: list[np.ndarray]) -> Peaks:
        """On the strips, and on fresh rows and columns: the worst, the longest, the emptiest, and random ones."""
        sketch, count = self.sketch, max(factors[0].shape[1] // 3, 3)
        peaks = [own * sketch.unit for own in sketch.peaks([own / math.sqrt(sketch.unit) for own in factors])]
        fresh = []
        for errors, basis, chosen in zip(peaks, sketch.bases, sketch.chosen, strict=True):
            lengths = np.einsum("ij,ij->i", basis, basis.conj()).real
            scores = np.array([errors, lengths, -lengths, self.wish.rng.random(len(errors))])
            scores[:, chosen] = -np.inf
            fresh.append(np.unique(np.argpartition(-scores, count, axis=1)[:, :count]))
        across, down = submatrices(self.source, [(fresh[0], None), (None, fresh[1])])
        for axis, entries in enumerate((across, down.T)):
            own, others = block_peaks(
                sketch.host, Block(entries, None, (0, 0)), [factors[axis][fresh[axis]], factors[1 - axis]]
            )
            peaks[axis][fresh[axis]] = np.maximum(peaks[axis][fresh[axis]], own)
            peaks[1 - axis] = np.maximum(peaks[1 - axis], others)
        return Peaks(*peaks)

    def _repaired(self, checked: Checked, allowed: float, may_grow: bool) -> Checked:
        """A few rows that miss get exact fits. That changes no other row, so the error needs no new pass."""
        (U, V), errors, backend = checked.factors, checked.peaks.of_rows.copy(), self.given.backend
        rows, rank = np.flatnonzero(errors > allowed), U.shape[1]
        if not 0 < len(rows) <= self.search.mendable_rows:
            return checked
        entries = submatrices(self.source, [(rows, None)])[0]
        batch = FitBatch(backend.asarray(V[None]), backend.asarray(entries), start_x=backend.asarray(U[rows]))
        fitted = self._as_returned(to_host(backend.fit(batch).x))
        new_errors = abs(entries - fitted @ V.T).max(axis=1)
        is_better, U = new_errors < errors[rows], U.copy()
        U[rows[is_better]], errors[rows[is_better]] = fitted[is_better], new_errors[is_better]
        is_left = errors[rows] > allowed
        if may_grow and 0 < is_left.sum() <= 2 + rank // 8:
            left = rows[is_left]
            V = np.hstack([V, self._as_returned((entries[is_left] - U[left] @ V.T).T)])
            U = np.hstack([U, np.arange(len(U))[:, None] == left])
            errors[left] = abs(entries[is_left] - U[left] @ V.T).max(axis=1)
        return Checked([U, V], Peaks(errors, errors))

    def _keep(self, checked: Checked) -> None:
        # A larger sample may have found a larger error, and is still the more trustworthy.
        if self.best is None or checked.error < self.best.error or self.is_sampled:
            self.best = checked
        self.history.append(self.best.error)

    def _report(self) -> None:
        try:
            if self.wish.callback is not None and self.wish.callback(self._result(converged=False)):
                raise Stop
        except StopIteration:
            raise Stop from None

    def _result(self, converged: bool) -> LowRank:
        assert self.best is not None
        parts = self.form.padded(self.best.factors, self.wish.rank or 0) or self.best.factors
        parts = [part.astype(self.dtype) for part in parts]
        facts = self.best.error, self.history, converged
        return self.form.result(parts, self.given.restore, *facts, estimated=self.is_sampled)
