"""The command `doctor`: runs each kernel on the best backend and on the next, and compares."""

import platform
import time
from argparse import Namespace
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np

from .. import __version__
from .._backends import select_backend
from .._backends.interface import Backend, Derivative, Penalty
from .._core.arrays import to_host
from .._fits.fit import fit
from .._lowrank.api import lowrank
from .info import backend_states
from .report import report

Check = Callable[[Backend], np.ndarray]
_PACKAGES = ("numpy", "scipy", "nvtx", "cupy", "cupy-cuda12x", "cupy-cuda13x", "nvidia-cuda-nvrtc", "distributed")


def _checks() -> dict[str, tuple[Check, float]]:
    """Each with the relative difference that it allows."""
    normal = np.random.default_rng(0).standard_normal

    def fits(V: np.ndarray, a: np.ndarray, **options: Any) -> tuple[Check, float]:
        return lambda backend: fit(V, a, backend=backend.name, **options).error, 1e-8

    def smoothing(dtype: Any, rank: int) -> tuple[Check, float]:
        A = normal((150, 100))
        U = (0.1 * normal((150, rank))).astype(dtype)
        V = normal((100, rank)).astype(dtype)

        def check(backend: Backend) -> np.ndarray:
            with backend.activate():
                data, left, right = map(backend.asarray, (A, U, V))
                found = backend.pnorm(data, None, left, right, 1, Penalty(3, 5.0, Derivative.SLOPE))
                return np.concatenate([to_host(part).ravel() for part in found])

        return check, 1e-4 if dtype is np.float32 else 1e-11

    def descent(noise: float) -> tuple[Check, float]:
        """Single precision serves a large error, and double a small one."""
        A = normal((24, 1)) * normal(20) + noise * normal((24, 20))
        options: dict[str, Any] = {"method": "smoothing", "effort": "fast"}
        return lambda backend: np.array(lowrank(A, 1, backend=backend.name, **options).error), 0.05

    def on_backend(function: Callable[[Backend, np.ndarray], Any]) -> tuple[Check, float]:
        A = normal((3, 60, 40))

        def check(backend: Backend) -> np.ndarray:
            with backend.activate():
                return np.concatenate([to_host(part).ravel() for part in function(backend, A)])

        return check, 1e-12

    def decompositions(backend: Backend, A: np.ndarray) -> list[Any]:
        linalg, matrix = backend.xp.linalg, backend.asarray(A[0])
        return [abs(linalg.qr(matrix)[1]), linalg.svd(matrix, full_matrices=False)[1]]

    return {
        "fit, small rank": fits(normal((250, 8)), normal((64, 250))),
        "fit, large rank": fits(normal((500, 40)), normal((4, 500))),
        **{f"fit, {r} columns": fits(normal((9 * r, r)), normal((256 // r, 9 * r))) for r in (4, 16, 32)},
        "fit, general kernel": fits(normal((200, 70)), normal((2, 200))),
        "fit, own bases": fits(normal((16, 100, 5)), normal((16, 100))),
        "fit, dependent columns": fits(normal((100, 3)) @ normal((3, 5)), normal((4, 100))),
        "fit, bounds": fits(normal((100, 5)), normal((16, 100)), bounds=(0, 1)),
        "fit, complex": fits(normal((60, 6)).view(complex), normal((8, 120)).view(complex)),
        "fit, complex, large rank": fits(normal((80, 32)).view(complex), normal((1, 160)).view(complex)),
        "smoothing, float32": smoothing(np.float32, 8),
        "smoothing, float64": smoothing(np.float64, 8),
        "smoothing, float32, large rank": smoothing(np.float32, 40),
        "smoothing, float64, large rank": smoothing(np.float64, 40),
        "descent, float32": descent(1.0),
        "descent, float64": descent(1e-7),
        "QR and SVD": on_backend(decompositions),
        "streaming": on_backend(lambda backend, A: [2 * own for (own,) in backend.stream([panel] for panel in A)]),
    }


def _timed(check: Check, backend: Backend) -> tuple[np.ndarray, float]:
    check(backend)  # compiles
    started = time.perf_counter()
    return check(backend), time.perf_counter() - started


def _compare(check: Check, allowed: float, backends: list[Backend]) -> str:
    try:
        (found, seconds), (expected, other_seconds) = (_timed(check, backend) for backend in backends)
    except Exception as error:  # whatever happens belongs in the report
        return f"FAILED: {type(error).__name__}: {error}"
    difference = abs(found - expected).max() / abs(expected).max()
    times = f"{backends[0].name} {1e3 * seconds:.1f} ms, {backends[1].name} {1e3 * other_seconds:.1f} ms"
    return f"{'ok' if difference <= allowed else 'FAILED'}: difference {difference:.1e}; {times}"


def doctor(options: Namespace) -> int:
    lines = {"chebgpu": __version__, "python": platform.python_version(), "system": platform.platform()}
    versions = []
    for package in _PACKAGES:
        versions += [f"{package} {found.version}" for found in metadata.distributions(name=package)]
    states = backend_states()
    lines |= {"packages": ", ".join(versions), **states}
    backends = [select_backend(name) for name, state in states.items() if state.startswith("available")][:2]
    results = {name: _compare(*check, backends) for name, check in _checks().items()} if len(backends) == 2 else {}
    if backends[0].name != "cuda":
        lines["note"] = "nothing ran on a GPU"
    report(options.json, lines | results, lines | results)
    return int(any(result.startswith("FAILED") for result in results.values()))
