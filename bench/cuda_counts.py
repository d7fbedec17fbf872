"""What can be known of the CUDA path without a GPU: the compiler's counts and the emulator's. No times."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any
from unittest import mock

import emulator
import numpy as np
from emulator.nvrtc import ARCHITECTURES, compile_variant

import chebgpu
from chebgpu._backends.cuda import source
from chebgpu._runs.monitor import Monitor

from .inputs import normal
from .measure import table

# architecture: the most warps, and kB of shared memory, on one multiprocessor
LIMITS = {75: (32, 64), 80: (64, 164), 89: (48, 100), 90: (64, 228), 120: (48, 100)}
COUNTED = ("launches", "array operations", "synchronisations", "uploads", "bytes downloaded", "barriers")


def _launch_of(variant: str) -> dict[str, Any]:
    """A typical one: fits of 1024 × 16, or smoothing."""
    name, _, kind = variant.partition("-")
    with emulator.emulated():
        if name == "pnorm":
            chebgpu.lowrank(normal(9, 9), 1, effort="fast", backend="cuda")
        else:
            chebgpu.fit(
                normal(1024, 16) if kind == "real" else normal(1024, 16).view(complex), normal(2, 1024), backend="cuda"
            )
        return next(
            launch
            for launch in emulator.state.launches
            if (launch["name"], launch["options"]) == (name, source.options(variant))
        )


def _resources() -> Iterator[list[Any]]:
    for variant in source.VARIANTS:
        launch, cells = _launch_of(variant), []
        for architecture in ARCHITECTURES:
            used, (most_warps, shared) = compile_variant(variant, architecture)[1][launch["name"]], LIMITS[architecture]
            warps = launch["threads"] // 32
            blocks = min(
                most_warps // warps,
                65536 // (-(-used["registers"] // 8) * 256 * warps),
                (shared << 10) // (launch["shared"] + 1024),
            )
            cells.append(f"{used['registers']}, {used['spills']}, {blocks * warps / most_warps:.0%}")
        yield [variant, launch["threads"], launch["shared"], *cells]


def _counts() -> Iterator[list[Any]]:
    totals = []
    for name, method in (("a sweep", "alternating"), ("a smoothing step", "smoothing")):
        with (
            emulator.emulated() as cupy,
            mock.patch.object(Monitor, "step", lambda _: totals.append(emulator.state.counts.copy())),
        ):
            chebgpu.lowrank(cupy.asarray(normal(96, 96)), 8, method=method, effort="fast")
        yield [name, *(np.median(np.diff([total[key] for total in totals])) for key in COUNTED)]
        totals.clear()


def run(_: Namespace) -> None:
    header = " | ".join(
        ["kernel", "threads", "shared bytes", *(f"sm_{architecture}" for architecture in ARCHITECTURES)]
    )
    table("Registers, bytes spilled, and the occupancy that follows", header, _resources())
    table("Counted by the emulator on 96² at rank 8, as medians", " | ".join(["for", *COUNTED]), _counts())
