"""The time of `lowrank` against the size of the matrix, for several kinds and options, as the manual's picture."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import chebgpu

from .kernels import kernel_matrix
from .measure import table, timed

SIDES = [2**k for k in range(6, 14)]
Case = Callable[[int, np.random.Generator], tuple[np.ndarray, dict[str, Any]]]


def _gaussian(side: int, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
    return kernel_matrix("Gaussian", side), {"max_error": 1e-3} | options


def _heavy_tails(side: int, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, Any]]:
    points = rng.standard_t(3, (side, 1))
    return np.exp(-cdist(points, points, "sqeuclidean")), {"max_error": 1e-4, "structure": "psd"}


CASES: dict[str, Case] = {
    "Gaussian kernel": lambda n, _: _gaussian(n),
    "with weights": lambda n, rng: _gaussian(n, weights=rng.uniform(0.5, 1, (n, n))),
    "with 10% missing": lambda n, rng: _gaussian(n, weights=rng.random((n, n)) > 0.1),
    "psd in float16": lambda n, _: _gaussian(n, structure="psd", dtype="float16", max_error=2e-3),
    "heavy-tailed points": _heavy_tails,
    "two clusters": lambda n, rng: (
        1 / cdist(rng.random((n, 3)), rng.random((n, 3)) + np.array([2, 0, 0])),
        {"max_error": 1e-4},
    ),
}


def run(_: Namespace) -> None:
    figure, rows = Figure(figsize=(7, 4), layout="constrained"), []
    axes = figure.subplots()
    chebgpu.lowrank(kernel_matrix("Gaussian", 300), max_error=1e-2)  # the first call imports
    for name, case in CASES.items():
        inputs = (case(side, np.random.default_rng(0)) for side in SIDES)
        runs = [timed(chebgpu.lowrank, A, **options, backend="cpu") for A, options in inputs]
        axes.loglog(SIDES, [seconds for _, seconds in runs], "o-", label=name, markersize=4)
        rows.append([name, *(f"{result.rank} ({seconds:.2g} s)" for result, seconds in runs)])
    table("Rank and time against the side", " | ".join(["matrix", *map(str, SIDES)]), rows)
    axes.set_xticks(SIDES, [str(side) for side in SIDES])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="rows and columns", ylabel="seconds")
    axes.legend(frameon=False)
    figure.savefig(path := Path(__file__).parents[1] / "docs" / "sizes.png", dpi=100)
    print(f"\nWrote {path}")
