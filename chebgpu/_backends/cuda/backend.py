"""The kernels on an NVIDIA GPU, through CuPy: on the caller's device and current stream."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array, on_device, working_dtype
from ..._resources import format_bytes
from .. import jobs
from ..interface import Backend, Derivative, FitBatch, FitOutput, Penalty
from . import general, lean, plan
from .device import address, open_gpu
from .stream import stream_panels

_TILE_SIDE, _TILE_ENTRIES = 64, 2 * 16 * 66  # of kernels/cuda/pnorm.cu
_DERIVATIVE_BYTES = 32 << 20  # a panel that cuBLAS may still find in the L2 cache


class CudaBackend(Backend):
    name = "cuda"
    panel_bytes = 512 << 20
    part_entries = 1 << 23

    def __init__(self, device: int | None = None) -> None:
        self.gpu = open_gpu(device)
        self.xp = self.gpu.cupy
        self._avoids_waits = False

    def describe(self) -> str:
        runtime, device = self.xp.cuda.runtime, self.gpu.device
        name = runtime.getDeviceProperties(device.id)["name"].decode()
        versions = (
            f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}, CuPy {self.xp.__version__}"
        )
        return f"{name}, sm_{device.compute_capability}, {format_bytes(device.mem_info[1])}; {versions}"

    def activate(self) -> contextlib.AbstractContextManager[Any]:
        return self.xp.cuda.Device(self.gpu.device.id)

    @contextlib.contextmanager
    def looping(self) -> Iterator[None]:
        before, self._avoids_waits = self._avoids_waits, True
        try:
            with self.activate():
                yield
        finally:
            self._avoids_waits = before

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

    def fit(self, batch: FitBatch) -> FitOutput:
        xp, layout = self.xp, lean.layout_for(batch)
        if layout is None and batch.data.shape[1] > 1 and batch.data.strides[1] != batch.data.itemsize:
            batch = replace(batch, data=xp.ascontiguousarray(batch.data))  # for coalesced reads
        batch = jobs.with_kernel_layout(xp, batch)
        output = FitOutput.allocate(xp, len(batch.data), batch.basis.shape[2], batch.planes == 2)
        leftovers = None if layout is None else lean.solve(self.gpu, layout, batch, output)
        # A single call waits for the count, which usually saves compiling the general kernel. In a loop it is
        # cheaper to launch that kernel unasked: it reads the count itself.
        if leftovers is None or self._avoids_waits or leftovers.item():
            general.solve(self.gpu, batch, output, leftovers)
        return output

    def pnorm(
        self, data: Array, weights: Array, left: Array, right: Array, planes: int, penalty: Penalty
    ) -> tuple[Array, Array, Array]:
        xp, (rows, columns) = self.xp, data.shape
        left, right = xp.ascontiguousarray(left), xp.ascontiguousarray(right)
        entries = plan.LAUNCH_WORK // (left.shape[1] + 16)
        entries = min(entries, _DERIVATIVE_BYTES // left.itemsize) if penalty.derivative else entries
        height = min(rows, entries // columns // _TILE_SIDE * _TILE_SIDE or entries // columns or 1)
        blocks = min(-(-height // _TILE_SIDE) * -(-columns // _TILE_SIDE), 8 * self.gpu.limits.processors)
        totals = xp.empty((-(-rows // height), blocks, 2), np.float64)
        panel, left_out = (
            (xp.empty((height, columns), left.dtype), xp.empty_like(left)) if penalty.derivative else (None, None)
        )
        operands = (left * left, right * right) if penalty.derivative == Derivative.CURVATURE else (left, right)
        kernel, right_out = self.gpu.kernel(f"pnorm-{left.dtype}", "pnorm"), None
        shared = plan.REDUCTION_BYTES + _TILE_ENTRIES * left.itemsize
        for number, first in enumerate(range(0, rows, height)):
            part = slice(first, min(first + height, rows))
            inputs = (data[part], None if weights is None else weights[part], left[part], right)
            job = jobs.pnorm_job(inputs, planes, penalty, (panel, None, totals[number]), address)
            kernel((blocks,), (256,), (job,), shared_mem=shared)
            if panel is not None and left_out is not None:
                xp.matmul(panel[: part.stop - first], operands[1], out=left_out[part])
                share = panel[: part.stop - first].T @ operands[0][part]
                right_out = share if right_out is None else right_out + share
        both = xp.empty(2, np.float64)
        totals[..., 0].sum(out=both[0])
        totals[..., 1].max(out=both[1])
        return both, left_out, right_out
