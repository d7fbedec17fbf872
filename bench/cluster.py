"""One and two Dask workers with one thread each, on loopback."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any
from unittest import mock

import dask.array as da
import psutil
from distributed import Client, LocalCluster, wait

import chebgpu
from chebgpu._sources.cluster import ClusterSource

from .measure import table, timed

SIDE, RANK = 8192, 32


def _rows() -> Iterator[list[Any]]:
    matrix = da.random.default_rng(0).standard_normal((SIDE, SIDE), chunks=(SIDE // 4, SIDE))
    result, seconds = timed(chebgpu.lowrank, matrix.compute(), RANK, effort="fast", backend="cpu")
    yield ["local", f"{result.error:.4f}", seconds, ""]
    for workers in (1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
            wait(spread := client.persist(matrix))
            before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            with mock.patch.object(ClusterSource, "reduce", autospec=True, side_effect=ClusterSource.reduce) as passes:
                result, seconds = timed(chebgpu.lowrank, spread, RANK, effort="fast", backend="cpu")
            moved = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
            yield [
                f"{workers} worker{'s' * (workers > 1)}",
                f"{result.error:.4f}",
                seconds,
                moved / passes.call_count / 1e6,
            ]


def run(_: Namespace) -> None:
    table(f"Gaussian {SIDE}² at rank {RANK}, fast", "where | error | s | MB moved a step", _rows())
