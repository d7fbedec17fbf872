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
from chebgpu._lowrank.engine.monitor import Monitor

from .inputs import normal
from .measure import table

# architecture: the most warps, and kB of shared memory, on one multiprocessor
LIMITS = {75: (32, 64), 80: (64, 164), 89: (48, 100), 90: (64, 228), 120: (48, 100)}
COUNTED = ("launches", "array operations", "synchronisations", "uploads", "bytes downloaded", "barriers")


def _typical_launches() -> dict[tuple[str, str], dict[str, Any]]:
    """The first of each variant's kernels in a few usual calls."""
    with emulator.emulated():
        for rows, columns in ((64, 4), (256, 8), (1024, 16), (1024, 32), (1024, 64), (300, 128), (300, 130)):
            chebgpu.fit(normal(rows, columns), normal(2, rows), backend="cuda")
        chebgpu.fit(normal(1024, 16), normal(2, 1024), bounds=(0, 1), backend="cuda")
        chebgpu.fit(normal(1024, 16).view(complex), normal(2, 1024), backend="cuda")
        for rank in (8, 32, 40):
            chebgpu.lowrank(
                normal(48, 512), rank, effort="fast", callback=lambda own: len(own.history) > 1, backend="cuda"
            )
        launches: dict[tuple[str, str], dict[str, Any]] = {}
        for launch in emulator.state.launches:
            if launch["name"] not in ("measure", "orthogonalise", "prepare"):
                variant = next(
                    own for own in source.VARIANTS if launch["source"] == (source.text(own), source.options(own))
                )
                launches.setdefault((variant, launch["name"]), launch)
        return launches


def _resources() -> Iterator[list[Any]]:
    for (variant, name), launch in _typical_launches().items():
        cells = []
        for architecture in ARCHITECTURES:
            used, (most_warps, shared) = compile_variant(variant, architecture)[1][name], LIMITS[architecture]
            warps = launch["threads"] // 32
            blocks = min(
                most_warps // warps,
                65536 // (-(-used["registers"] // 8) * 256 * warps),
                (shared << 10) // (launch["shared"] + 1024),
            )
            cells.append(f"{used['registers']}, {used['spills']}, {blocks * warps / most_warps:.0%}")
        yield [f"{variant}, {name}" if name not in variant else variant, launch["threads"], launch["shared"], *cells]


def _counts() -> Iterator[list[Any]]:
    totals = []
    methods: dict[str, Any] = {"a sweep": "alternating", "a smoothing step": "smoothing"}
    for name, method in methods.items():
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
