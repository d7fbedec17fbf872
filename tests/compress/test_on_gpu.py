"""The passes of the encoder as CUDA kernels, against the CPU's bytes."""

import emulator
import numpy as np
import pytest
from emulator import state, workload

import chebgpu
from chebgpu._backends.cuda import passes


def noisy(shape):
    """Its noise is correlated between neighbours, so their weights pay."""
    values = np.random.default_rng(0).standard_normal(shape)
    for axis in range(len(shape)):
        values = values + np.roll(values, 2, axis) + np.roll(values, 4, axis)
    return values


CASES = {
    "planes": lambda: (noisy((41, 45, 51)).astype("f4"), 0.05),
    "image": lambda: (noisy((1001, 900)), 0.01),
    "line": lambda: (noisy((30001,)).cumsum(), 0.01),
    "counts": lambda: ((40 * noisy((36, 40, 64))).astype("i2"), 2),
    "holes": lambda: (np.where(noisy((40, 45, 50)) > 8, np.nan, noisy((40, 45, 50))), 0.02),
    "subnormal": lambda: ((1e-39 * noisy((42, 44, 48))).astype("f4"), 1e-41),
    "bands": lambda: (noisy((80, 45, 50)).astype("f4"), 0.1),
}


@pytest.mark.parametrize("name", CASES)
def test_the_bytes_are_the_cpus(gpu, name):
    A, tol = CASES[name]()
    for effort in ("fast", "balanced"):
        expected = chebgpu.compress(A, tol, effort=effort, backend="cpu")
        found = chebgpu.compress(gpu.asarray(A), tol, effort=effort)
        assert found.to_bytes() == expected.to_bytes()
    if gpu.__version__ == "emulated":
        assert {launch["name"] for launch in state.launches} >= {"predict", "predict" if name == "line" else "follow"}


def test_a_failure_on_the_device_reaches_the_caller(monkeypatch):
    def fail(*_):
        raise MemoryError("the device is full")

    monkeypatch.setattr(passes, "_run", fail)
    with emulator.emulated(), pytest.raises(MemoryError, match="device is full"):
        workload.interpolation()
