"""Launches the kernel for batches of small matrices."""

import numpy as np

from .. import jobs
from ..interface import BatchFactors, MatrixBatch
from . import plan
from .device import Gpu, address

_THREADS = 256
_MOST_SCRATCH = 1 << 30  # bytes


def factorize(gpu: Gpu, batch: MatrixBatch) -> BatchFactors:
    job, output, _kept = jobs.batch_job(gpu.cupy, batch, address)
    variant, count = f"batch-float{32 if job['single'] else 64}", len(batch.shapes)
    key = tuple(int(job[name]) for name in ("planes", "most_rows", "most_columns", "most_rank"))
    needed, shared = gpu.measured(variant, 2, job, key=key)
    blocks = min(count, 2 * gpu.limits.processors)
    if shared + needed <= gpu.limits.shared_per_block:
        shared += needed
    else:
        blocks = max(1, min(blocks, _MOST_SCRATCH // needed))
        scratch = gpu.cupy.empty(blocks * needed, np.uint8)
        job["scratch"], job["scratch_bytes"] = address(scratch), needed
    work = (
        3 * int(job["planes"]) ** 3 * int(job["most_rows"] * job["most_columns"] * job["most_rank"]) * sum(batch.steps)
    )
    per_launch = blocks * max(1, plan.TEAM_WORK // work)
    for first in range(0, count, per_launch):
        job["first"], job["last"] = first, min(first + per_launch, count)
        gpu.launch(variant, "factorize", min(blocks, count - first), _THREADS, job, shared=shared)
        gpu.wait()  # a long queue would not notice Ctrl-C, and the job's arrays are freed on return
    return output
