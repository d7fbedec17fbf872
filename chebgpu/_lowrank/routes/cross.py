"""The first route for a matrix: some of its rows and columns give its singular values, and a first answer.

With a tolerance, that answer is their cross approximation, recompressed by SVD. Crosses through the rows and columns
that miss are added until it meets the bound. It ends the run if the singular values show that no lower rank can.
Later routes only lower the rank.
"""

import copy
import math

from ..._core.errors import SizeWarning, warn
from ..._core.linalg import EPS, EPS_SINGLE
from ..._sources.scan import Peaks
from ..._sources.structure import Parts
from ..engine.rank_search import goal_for
from ..formats.base import Candidate, Format
from ..formats.lowrank import LowRankFormat
from ..inputs import Input
from ..request import Job, Options
from ..sketch.plan import LEAST_SIZED_RANK, Plan, plan_for
from ..sketch.sketch import Sketch
from .checks import Checker

MOST_ENTRIES_IN_PLACE_OF_A_SAMPLE = 1 << 26  # a matrix that has no sketch is read whole, unless that would take hours
# Entries times rank, from which a sketch saves time. A search makes many runs, so it gains sooner.
LEAST_WORK_AT_A_RANK, LEAST_WORK_IN_A_SEARCH = 4e7, 1e6
LINES_OVER_RANK = 3.5  # so many show the singular values up to twice the rank
_MOST_KEPT_FORMULA_BYTES = 1 << 30
COARSE = 0.2  # of the entries' size; with a larger error, the chosen rows do not stand for the others
_CHEAP_WIDTH = 400  # of a sketch that is worth a full SVD
_LEAST_CROSSES = 24  # between two checks
_MOST_FILLED_LINES = 30  # over the rank
_STRIP_COPIES = {False: 2.2, True: 8}  # with the bases and the factors; and with weights and their completion
_LEAST_ENTRIES_TO_WARN = 1 << 18  # for fewer, the result itself comes soon enough
_MARGIN = 0.9  # of the bound, for the entries that the core does not show


def reads_lightly(options: Options, given: Input, form: Format) -> bool:
    """True where even one pass over the entries is too dear to spend on finding their range."""
    room = _MOST_KEPT_FORMULA_BYTES if given.is_formula else given.backend.panel_bytes
    is_dear = not given.is_in_memory and 8 * math.prod(given.shape) > min(room, given.limit / 4)
    return isinstance(form, LowRankFormat) and (options.check == "sample" or is_dear)


def is_worth_a_sketch(job: Job, rank: int) -> bool:
    least = LEAST_WORK_AT_A_RANK if job.rank else LEAST_WORK_IN_A_SEARCH
    is_open = job.options.method == "auto" or job.options.check == "sample"
    return is_open and (not job.monitor.target.is_surveyed or math.prod(job.given.shape) * rank >= least)


def takes(job: Job) -> bool:
    if not isinstance(job.form, LowRankFormat) or job.monitor.position.stage:
        return False
    if job.rank:
        needs_a_start = job.monitor.target.source.is_weighted and job.start is None and not job.form.is_nonnegative
        return needs_a_start or (is_worth_a_sketch(job, job.rank) and LINES_OVER_RANK * job.rank < max(job.given.shape))
    return True


def plan_of(job: Job, sketch: Sketch) -> Plan:
    return plan_for(job.options.effort, job.options.check == "sample", sketch.falls_slowly(job.guess))


def _explore(job: Job, sketch: Sketch, tol: float) -> None:
    """Doubles the lines until they show the rank, or are as many as is wise."""
    while True:
        spread = plan_of(job, sketch).spread
        job.guess = job.rank or sketch.rank_for(tol / spread)
        wanted = math.ceil(LINES_OVER_RANK * job.guess / sketch.density**2)
        is_hopeless = (
            job.options.check == "sample" and not job.rank and sketch.size > 128 and not sketch.falls(job.guess)
        )
        size = min(2 * sketch.size, max(wanted, math.ceil(1.4 * sketch.size)))
        if wanted <= sketch.size or is_hopeless or not sketch.grow(size, job.guess, 2 * job.guess + 8):
            return


def suits_a_sketch(job: Job, sketch: Sketch) -> bool:
    """By the singular values, or because few rows and columns have proved enough to meet the bound."""
    plan, target = plan_of(job, sketch), job.monitor.target
    core_entries = math.prod(min(length, plan.chosen * job.guess) for length in target.shape)
    has_small_core = 4 * core_entries <= math.prod(target.shape)
    if (
        not is_worth_a_sketch(job, job.guess)
        or min(plan.chosen * job.guess, *target.shape) > sketch.most_lines
        or not sketch.size_of_entries
    ):
        return False
    if (tol := job.options.tol) is None:
        is_huge = job.options.check == "sample" and math.prod(target.shape) > MOST_ENTRIES_IN_PLACE_OF_A_SAMPLE
        return is_huge or (sketch.falls(job.guess) and has_small_core)
    if tol <= (least := 200 * (EPS_SINGLE if target.is_single else EPS) * sketch.size_of_entries):
        job.lacks.append(f"a max_error well above rounding: raise it above {least:.2g}")
        return False
    if job.options.check == "sample":
        return sketch.falls(job.guess) and core_entries < math.prod(target.shape)
    is_spanned = job.monitor.meets_tolerance and job.form.rank_of(job.monitor.best.parts) <= plan.width * job.guess
    is_quick = (
        target.is_surveyed and math.prod(target.shape) * job.guess < LEAST_WORK_AT_A_RANK and sketch.plunges(job.guess)
    )
    is_fine = tol < COARSE * sketch.size_of_entries
    return is_fine and not is_quick and (sketch.falls(job.guess) or (is_spanned and has_small_core))


def _truncated(sketch: Sketch, tol: float) -> Parts:
    """The sketch's SVD at the least rank that keeps its core within `tol`, where that is cheap to find."""
    while (rank := sketch.least_rank_within(tol)) > sketch.width and sketch.width < min(
        *sketch.core.shape, _CHEAP_WIDTH
    ):
        sketch.build(min(sketch.core.shape))
    return sketch.unscaled(sketch.leading(rank))


def _meet_the_bound(job: Job, sketch: Sketch, tol: float) -> None:
    checker, monitor, factors = Checker(job, sketch), job.monitor, _truncated(sketch, _MARGIN * tol)
    most_rank = min(job.given.most_rank(job.form), min(job.given.shape))
    while not monitor.meets_tolerance:
        monitor.tick()
        rank = job.form.rank_of(factors)
        if sketch.diagonal is None or (errors := sketch.diagonal_peaks(factors)).max() <= tol:
            checker.keep(checked := checker.checked(factors))
            peaks = checked.peaks
        else:
            peaks = Peaks(errors, errors)
        if monitor.meets_tolerance:
            return
        count = min(max(rank // (4 if sketch.diagonal is None else 10), _LEAST_CROSSES), most_rank - rank)
        if sketch.density < 1:  # missing entries have no residual, so the sketch itself must grow
            count = min(2 * count, min(_MOST_FILLED_LINES * job.guess, sketch.most_lines) - sketch.size)
            if count <= 0 or not sketch.take_in(peaks, _MARGIN * tol, count, rank):
                break
            sketch.build(sketch.width)
            factors = _truncated(sketch, _MARGIN * tol / 2)
        elif (
            count <= 0
            or (more := sketch.cross(factors, peaks, (_MARGIN if sketch.diagonal is None else 0.99) * tol, count))
            is None
        ):
            break
        else:
            factors = more
    if not monitor.meets_tolerance and job.form.is_exact_at_full_rank and most_rank == min(job.given.shape):
        monitor.last_resort = lambda: monitor.accept(Candidate(job.form.exact(monitor.target), 0.0))


def _warn_of_a_flat_spectrum(job: Job, sketch: Sketch) -> None:
    entries = math.prod(job.given.shape)
    if (
        entries >= _LEAST_ENTRIES_TO_WARN
        and 2 * job.guess * sum(job.given.shape) > entries
        and not sketch.falls(job.guess)
    ):
        warn(
            f"the singular values of this matrix hardly fall, so max_error={job.options.tol:g} will take a long search "
            f"and a rank of about {job.guess}, which saves little. chebgpu.compress suits such a matrix, and a sparse "
            "format suits one that is mostly near zero.",
            SizeWarning,
        )


def solve(job: Job) -> bool:
    options, monitor, target = job.options, job.monitor, job.monitor.target
    tol = options.tol or 0.0
    if options.tol is not None and target.is_surveyed and goal_for(target, tol) >= target.size:
        return False  # zeros will do
    if job.start is not None and options.check != "sample":
        Checker.offer_start(job)
    # A copy of the generator, so that a matrix which a sketch does not suit gets the start that it would have had.
    line_bytes = _STRIP_COPIES[target.source.is_weighted] * target.wide.itemsize * sum(target.shape)
    job.sketch = sketch = Sketch(
        monitor, options.tol, max(int(job.given.limit / line_bytes), 4), copy.deepcopy(options.rng)
    )
    monitor.last_resort = lambda: Checker(job, sketch).keep_the_latest()
    _explore(job, sketch, tol)
    if sketch.density < 1:  # more lines fill the holes better
        plan = plan_of(job, sketch)
        sketch.prepare(
            plan if suits_a_sketch(job, sketch) else plan._replace(chosen=0), max(job.guess, LEAST_SIZED_RANK)
        )
    can_be_stopped = options.deadline < math.inf or options.callback or options.checkpoint
    is_cheap = target.is_surveyed or (options.check != "sample" and (can_be_stopped or not suits_a_sketch(job, sketch)))
    if job.rank or job.form.is_nonnegative or not is_cheap:
        return False
    _meet_the_bound(job, sketch, tol)
    monitor.milestone()
    if (
        len(sketch.crossed[0]) <= max(sketch.size, _CHEAP_WIDTH)
        and monitor.has_time_for(sketch.seconds_for(2 * sketch.size))
        and sketch.add(sketch.crossed)
    ):
        sketch.build(
            max(sketch.width, 2 * len(sketch.crossed[0]))
        )  # those lines may be rare ones, which change the guess
        _explore(job, sketch, tol)
    monitor.least_rank = sketch.least_possible_rank(tol)
    if monitor.meets_tolerance and job.form.rank_of(monitor.best.parts) <= monitor.least_rank:
        return True
    _warn_of_a_flat_spectrum(job, sketch)
    return False
