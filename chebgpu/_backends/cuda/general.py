"""Launches the general fit kernel, which takes any problem."""

import numpy as np

from ..._core.arrays import Array, MaybeArray, to_host
from .. import jobs
from ..interface import FitBatch, FitOutput, Status
from . import plan
from .device import Gpu, address


def _arenas(gpu: Gpu, kind: str, job: np.ndarray) -> tuple[int, ...]:
    key = tuple(int(job[name]) for name in ("rows", "columns", "limits", "planes"))
    if key not in gpu.arenas:
        sizes = gpu.cupy.empty(4, np.int64)
        gpu.launch(f"prepare-{kind}", "measure", 1, 1, job, sizes)
        gpu.arenas[key] = tuple(sizes.get().tolist())
    return gpu.arenas[key]


def _prepare(gpu: Gpu, kind: str, job: np.ndarray, size: int, step_work: int, leftovers: int) -> Array:
    basis, unknowns = gpu.cupy.empty(size, np.uint8), int(job["columns"])
    steps = max(1, plan.TEAM_WORK // step_work)
    for first in range(0, unknowns, steps):
        launch = np.zeros((), jobs.STRUCTS["FitLaunch"])
        launch["first"], launch["last"] = first, min(first + steps, unknowns)
        launch["basis"], launch["leftovers"] = address(basis), leftovers
        gpu.launch(f"prepare-{kind}", "prepare", 1, 256, job, launch, shared=plan.REDUCTION_BYTES)
    return basis


def solve(gpu: Gpu, batch: FitBatch, output: FitOutput, leftovers: MaybeArray = None) -> None:
    """With `leftovers`, the count that the lean kernel left on the device, takes only those problems."""
    problems, rows = batch.data.shape
    job = jobs.fit_job(batch, output, address)
    kind = "real" if batch.planes == 1 else "complex"
    height = batch.planes * (rows + int(job["limits"]))
    unknowns = batch.slots - 1
    step_work = plan.basis_step_work(height, unknowns)
    if not batch.shares_basis and unknowns * step_work > plan.TEAM_WORK:  # too long for one launch
        left = range(problems) if leftovers is None else np.flatnonzero(to_host(output.status)).tolist()
        for one in (slice(problem, problem + 1) for problem in left):
            solve(gpu, batch.part(one), output.part(one), leftovers)
        return
    arenas = _arenas(gpu, kind, job)
    counter = 0 if leftovers is None else address(leftovers)
    basis = _prepare(gpu, kind, job, arenas[3], step_work, counter) if batch.shares_basis else None
    memory = max(batch.data.nbytes, 0 if batch.shares_basis else batch.basis.nbytes, 16 << 20)
    chosen = plan.plan_fits(gpu.limits, problems, height, unknowns, arenas, not batch.shares_basis, memory)
    scratch = gpu.cupy.empty(max(chosen.blocks * chosen.teams_per_block * chosen.scratch_bytes, 1), np.uint8)
    places = (0 if basis is None else address(basis), address(scratch), chosen.scratch_bytes, chosen.shared_bytes)
    layout = (chosen.lanes, *places, chosen.shared_arenas, *arenas[:3], counter)
    threads, shared = chosen.lanes * chosen.teams_per_block, chosen.block_shared_bytes
    job["pause_after"] = chosen.pause_after
    for first in range(0, problems, chosen.problems_per_launch):
        last = min(first + chosen.problems_per_launch, problems)
        launch = np.array((first, last, *layout), jobs.STRUCTS["FitLaunch"])
        job["resume"] = leftovers is not None
        while True:
            gpu.launch(f"fit-{kind}", "fit", chosen.blocks, threads, job, launch, shared=shared)
            if not (chosen.pause_after and (output.status[first:last] == Status.PAUSED).any()):
                break
            job["resume"] = 1
        if last < problems:
            gpu.wait()  # a long queue would not notice Ctrl-C
