"""The kernels on an NVIDIA GPU, through CuPy: on the caller's device and current stream."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, on_device, working_dtype
from .._errors import BackendError
from .._resources import format_bytes
from . import cuda_plan, cuda_source, jobs
from .cuda_stream import stream_panels
from .interface import Backend, Derivative, FitBatch, FitOutput, Penalty, Status

_DEFAULT_SHARED_BYTES = 48 << 10  # more needs an opt-in
_TILE_SIDE, _TILE_ENTRIES = 64, 2 * 16 * 66  # of kernels/cuda/pnorm.cu
_DERIVATIVE_BYTES = 32 << 20  # a panel that cuBLAS may still find in the L2 cache


def _address(array: Array) -> int:
    return array.data.ptr


class _Gpu:
    """What is known of one device, and the kernels compiled for it."""

    def __init__(self, cupy: Any, index: int) -> None:
        self.cupy, self.device = cupy, cupy.cuda.Device(index)
        names = ("MultiProcessorCount", "MaxSharedMemoryPerBlockOptin", "MaxSharedMemoryPerMultiprocessor")
        attributes = self.device.attributes
        self.limits = cuda_plan.Device(*(attributes[name] for name in names))
        self.kernels: dict[tuple[str, str], Any] = {}
        self.arenas: dict[tuple[int, ...], tuple[int, ...]] = {}
        with self.device:
            self.kernel("pnorm-float64", "pnorm")
            cupy.ones((2, 2)) @ cupy.ones((2, 2))  # CuPy finds its headers and cuBLAS only on first use

    def kernel(self, variant: str, name: str) -> Any:
        if (variant, name) not in self.kernels:
            module = self.cupy.RawModule(code=cuda_source.source(variant), options=cuda_source.options(variant))
            kernel = module.get_function(name)
            if name == "fit" and self.limits.shared_per_block > _DEFAULT_SHARED_BYTES:
                kernel.max_dynamic_shared_size_bytes = self.limits.shared_per_block
            self.kernels[variant, name] = kernel
        return self.kernels[variant, name]


@functools.cache
def _start(cupy: Any, index: int) -> _Gpu | Exception:
    try:
        return _Gpu(cupy, index)
    except Exception as error:  # the driver, NVRTC and the loader each have their own
        return error


def _open(index: int | None) -> _Gpu:
    try:
        import cupy
    except ImportError as error:
        reason = str(error).strip().splitlines()[0]
        raise BackendError(
            f"the cuda backend needs CuPy ({reason}): install chebgpu[cuda12] or chebgpu[cuda13]"
        ) from error
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            raise RuntimeError("no device is visible")
        gpu = _start(cupy, cupy.cuda.runtime.getDevice() if index is None else index)
    except RuntimeError as error:  # without a driver, counting the devices raises
        raise BackendError(
            f"CuPy finds no GPU ({error}): the cuda backend needs an NVIDIA GPU and its driver installed"
        ) from error
    if isinstance(gpu, Exception):
        advice = "install chebgpu[cuda12] or chebgpu[cuda13], whichever matches the driver"
        raise BackendError(f"the GPU cannot start ({type(gpu).__name__}: {gpu}): {advice}") from gpu
    return gpu


class CudaBackend(Backend):
    name = "cuda"
    panel_bytes = 512 << 20
    part_entries = 1 << 23

    def __init__(self, device: int | None = None) -> None:
        self.gpu = _open(device)
        self.xp = self.gpu.cupy

    def describe(self) -> str:
        runtime, device = self.xp.cuda.runtime, self.gpu.device
        name = runtime.getDeviceProperties(device.id)["name"].decode()
        versions = (
            f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}, CuPy {self.xp.__version__}"
        )
        return f"{name}, sm_{device.compute_capability}, {format_bytes(device.mem_info[1])}; {versions}"

    def activate(self) -> contextlib.AbstractContextManager[Any]:
        return self.xp.cuda.Device(self.gpu.device.id)

    def holds(self, array: Array) -> bool:
        return on_device(array) and array.device.id == self.gpu.device.id

    def asarray(self, array: Array, dtype: Any = None) -> Array:
        if isinstance(array, np.ndarray) and array.dtype.kind in "fc":
            array = np.asarray(array, working_dtype(array.dtype))  # CuPy has no long double
        return self.xp.asarray(array, dtype=dtype)

    def stream(self, panels: Iterable[list[Array]]) -> Iterator[list[Array]]:
        return stream_panels(self.xp, panels)

    def free_memory(self) -> int:
        return self.gpu.device.mem_info[0] + self.xp.get_default_memory_pool().free_bytes()

    def fit_workspace(self, rows: int, unknowns: int, problems: int, shared_basis: bool) -> int:
        return 2 * (jobs.basis_bytes(rows, unknowns) + jobs.team_bytes(rows, unknowns))

    def _arenas(self, kind: str, job: np.ndarray) -> tuple[int, ...]:
        key = tuple(int(job[name]) for name in ("rows", "columns", "limits", "planes"))
        if key not in self.gpu.arenas:
            sizes = self.xp.empty(4, np.int64)
            self.gpu.kernel(f"prepare-{kind}", "measure")((1,), (1,), (job, sizes))
            self.gpu.arenas[key] = tuple(sizes.get().tolist())
        return self.gpu.arenas[key]

    def _prepare(self, kind: str, job: np.ndarray, size: int, step_work: int) -> Array:
        basis, unknowns = self.xp.empty(size, np.uint8), int(job["columns"])
        steps = max(1, cuda_plan.TEAM_WORK // step_work)
        for first in range(0, unknowns, steps):
            arguments = (job, basis, np.int32(first), np.int32(min(first + steps, unknowns)))
            self.gpu.kernel(f"prepare-{kind}", "prepare")((1,), (256,), arguments, shared_mem=cuda_plan.REDUCTION_BYTES)
        return basis

    def fit(self, batch: FitBatch) -> FitOutput:
        xp, (problems, rows) = self.xp, batch.data.shape
        if rows > 1 and batch.data.strides[1] != batch.data.itemsize:
            batch = replace(batch, data=xp.ascontiguousarray(batch.data))  # for coalesced reads
        batch = jobs.with_kernel_layout(xp, batch)
        output = FitOutput.allocate(xp, problems, batch.basis.shape[2], batch.planes == 2)
        job, kind = jobs.fit_job(batch, output, _address), "real" if batch.planes == 1 else "complex"
        height, unknowns = batch.planes * (rows + int(job["limits"])), batch.slots - 1
        step_work = cuda_plan.basis_step_work(height, unknowns)
        if not batch.shares_basis and unknowns * step_work > cuda_plan.TEAM_WORK:  # too long for one launch
            for problem in range(problems):
                output.put(slice(problem, problem + 1), self.fit(batch.part(slice(problem, problem + 1))))
            return output
        arenas = self._arenas(kind, job)
        basis = self._prepare(kind, job, arenas[3], step_work) if batch.shares_basis else None
        memory = max(batch.data.nbytes, 0 if batch.shares_basis else batch.basis.nbytes, 16 << 20)
        plan = cuda_plan.plan_fits(self.gpu.limits, problems, height, unknowns, arenas, not batch.shares_basis, memory)
        scratch = xp.empty(max(plan.blocks * plan.teams_per_block * plan.scratch_bytes, 1), np.uint8)
        kernel = self.gpu.kernel(f"fit-{kind}", "fit")
        job["pause_after"] = plan.pause_after
        for first in range(0, problems, plan.problems_per_launch):
            last = min(first + plan.problems_per_launch, problems)
            places = (0 if basis is None else _address(basis), _address(scratch), plan.scratch_bytes, plan.shared_bytes)
            launch = np.array((first, last, plan.lanes, *places, plan.shared_arenas, *arenas[:3]), jobs.FIT_LAUNCH)
            job["resume"] = 0
            while True:
                kernel(
                    (plan.blocks,),
                    (plan.lanes * plan.teams_per_block,),
                    (job, launch),
                    shared_mem=plan.block_shared_bytes,
                )
                if not (plan.pause_after and (output.status[first:last] == Status.PAUSED).any()):
                    break
                job["resume"] = 1
            if last < problems:
                xp.cuda.get_current_stream().synchronize()  # a long queue would not notice Ctrl-C
        return output

    def pnorm(
        self, data: Array, weights: Array, left: Array, right: Array, planes: int, penalty: Penalty
    ) -> tuple[Array, Array, Array]:
        xp, (rows, columns) = self.xp, data.shape
        left, right = xp.ascontiguousarray(left), xp.ascontiguousarray(right)
        entries = cuda_plan.LAUNCH_WORK // (left.shape[1] + 16)
        entries = min(entries, _DERIVATIVE_BYTES // left.itemsize) if penalty.derivative else entries
        height = min(rows, entries // columns // _TILE_SIDE * _TILE_SIDE or entries // columns or 1)
        blocks = min(-(-height // _TILE_SIDE) * -(-columns // _TILE_SIDE), 8 * self.gpu.limits.processors)
        totals = xp.empty((-(-rows // height), blocks, 2), np.float64)
        panel, left_out = (
            (xp.empty((height, columns), left.dtype), xp.empty_like(left)) if penalty.derivative else (None, None)
        )
        operands = (left * left, right * right) if penalty.derivative == Derivative.CURVATURE else (left, right)
        kernel, right_out = self.gpu.kernel(f"pnorm-{left.dtype}", "pnorm"), None
        shared = cuda_plan.REDUCTION_BYTES + _TILE_ENTRIES * left.itemsize
        for number, first in enumerate(range(0, rows, height)):
            part = slice(first, min(first + height, rows))
            inputs = (data[part], None if weights is None else weights[part], left[part], right)
            job = jobs.pnorm_job(inputs, planes, penalty, (panel, None, totals[number]), _address)
            kernel((blocks,), (256,), (job,), shared_mem=shared)
            if panel is not None and left_out is not None:
                xp.matmul(panel[: part.stop - first], operands[1], out=left_out[part])
                share = panel[: part.stop - first].T @ operands[0][part]
                right_out = share if right_out is None else right_out + share
        both = xp.empty(2, np.float64)
        totals[..., 0].sum(out=both[0])
        totals[..., 1].max(out=both[1])
        return both, left_out, right_out
