"""The GPU columns, on a machine that has one."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import chebgpu
from chebgpu._backends import select_backend

from .inputs import FIT_SHAPES, normal
from .measure import table, timed


def _rows(cupy: Any) -> Iterator[list[Any]]:
    def row(name: str, solve: Any, *arrays: Any, **options: Any) -> list[Any]:
        def on_gpu(*inputs: Any) -> None:
            solve(*inputs, **options, backend="cuda")
            cupy.cuda.get_current_stream().synchronize()

        cpu = timed(solve, *arrays, **options, backend="cpu", repeats=2)[1]
        resident, from_host = (timed(on_gpu, *inputs, repeats=3)[1] for inputs in (map(cupy.asarray, arrays), arrays))
        return [name, 1e3 * cpu, 1e3 * resident, 1e3 * from_host, cpu / resident]

    for k, n, r in FIT_SHAPES:
        yield row(f"fit {k} × {n} × {r}", chebgpu.fit, normal(n, r), normal(k, n))
    for n in (1024, 4096):
        yield row(f"lowrank {n}², rank 32", chebgpu.lowrank, normal(n, n), rank=32)
    yield row("cp 128³, rank 8", chebgpu.cp, normal(128, 128, 128), rank=8, effort="fast")


def run(_: Namespace) -> None:
    try:
        backend = select_backend("cuda")
    except chebgpu.BackendError as error:
        print(f"\nNo GPU figures, because {error}")
        return
    table(
        backend.describe(),
        "call | cpu ms | cuda ms, data on the device | cuda ms, from the host | × cpu",
        _rows(backend.xp),
    )
