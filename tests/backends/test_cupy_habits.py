"""Where CuPy differs from NumPy, the stand-in does too."""

import builtins

import dask.array as da
import emulator
import numpy as np
import pytest
from emulator import state

import chebgpu
from chebgpu._backends import select_backend
from chebgpu._lowrank.engine.monitor import Monitor


@pytest.mark.parametrize("solve", [chebgpu.lowrank, chebgpu.tt, chebgpu.tucker])
def test_results_on_a_device_that_is_not_the_current_one(rng, solve):
    A = rng.standard_normal((9, 7))
    with emulator.emulated() as cupy:
        with cupy.cuda.Device(1):
            on_device, weights = cupy.asarray(A), cupy.asarray(np.ones(7))
        result = solve(on_device, 2, weights=weights, effort="fast")
        dense = result.to_dense()
        assert dense.device.id == 1 and abs(dense.get() - A).max() == pytest.approx(result.error)
        for key in (np.s_[2:5], ([0, 3], [1, 2])):
            np.testing.assert_allclose(result[key].get(), dense.get()[key])
        if solve is chebgpu.lowrank:
            np.testing.assert_allclose((result @ A.T).get(), dense.get() @ A.T)
            np.testing.assert_allclose((A.T @ result).get(), A.T @ dense.get())
        assert "converged=True" in repr(chebgpu.fit(A.T[:, :2], on_device, weights=weights))


def test_free_memory_is_that_of_one_device():
    with emulator.emulated(free_memory=1000, pooled={0: 50, 1: 7}) as cupy:
        with cupy.cuda.Device(1):
            array = cupy.zeros(1)
        assert select_backend("cuda", [array]).free_memory() == 1007


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda A: A[::-1, ::2], lambda A: A.astype(">f4")])
def test_an_upload_pins_little_memory(rng, layout):
    A = layout(rng.standard_normal((1500, 1600)))
    with emulator.emulated():
        np.testing.assert_array_equal(select_backend("cuda").asarray(A).get(), A)
        assert state.counts["bytes pinned"] <= 4 << 20


def test_a_missing_cusolver_is_found_at_once_and_is_not_held_against_the_device():
    with emulator.emulated(has_solver=False):
        with pytest.raises(chebgpu.BackendError, match="libcusolver"):
            select_backend("cuda")
        state.has_solver = True
        assert select_backend("cuda").name == "cuda"


def test_a_broken_cupy_is_reported_by_its_cause(monkeypatch):
    original = builtins.__import__

    def importing(name, *arguments, **options):
        if name != "cupy":
            return original(name, *arguments, **options)
        raise ImportError(f"\n{'=' * 64}\nFailed to import CuPy.\n{'=' * 64}") from ImportError(
            "libcudart.so is missing"
        )

    monkeypatch.setattr(builtins, "__import__", importing)
    with pytest.raises(chebgpu.BackendError, match=r"\(libcudart\.so is missing\)"):
        select_backend("cuda")


@pytest.mark.parametrize("solve", [chebgpu.lowrank, chebgpu.tt, chebgpu.tucker])
def test_tf32_does_not_reach_the_results(rng, monkeypatch, solve):
    monkeypatch.setenv("CUPY_TF32", "1")
    A = (1 / (2 + np.arange(20)[:, None] + np.arange(15))).astype(np.float32)
    with emulator.emulated() as cupy:
        on_device = cupy.asarray(A)
        assert abs((on_device @ on_device.T).get() - A @ A.T).max() > 1e-5
        result = solve(on_device, 5, effort="fast")
        assert abs(result.to_dense().get() - A).max() <= result.error + 2e-7 < 2e-5
        assert abs(result[[1, 2], [0, 0]].get() - A[1:3, 0]).max() <= result.error + 2e-7


@pytest.mark.parametrize("name", ["cuda", "cpu"])
def test_a_dask_array_of_cupy_chunks_needs_no_client(rng, name):
    A = rng.standard_normal((60, 40))
    with emulator.emulated() as cupy:
        chunked = da.from_array(A, chunks=(25, 30)).map_blocks(lambda chunk: cupy.asarray(chunk), meta=np.empty((0, 0)))
        result = chebgpu.lowrank(chunked, 2, effort="fast", backend=name)
    assert result.error == pytest.approx(abs(A - result.to_dense()).max())


@pytest.mark.parametrize(("method", "most_calls"), [("smoothing", 4), ("alternating", 14)])
def test_a_step_is_a_few_launches_and_one_wait(rng, monkeypatch, method, most_calls):
    seen = []

    def record(_):
        seen.append([state.counts["launches"] + state.counts["array operations"], state.counts["synchronisations"]])

    monkeypatch.setattr(Monitor, "step", record)
    with emulator.emulated() as cupy:
        chebgpu.lowrank(cupy.asarray(rng.standard_normal((40, 30))), 3, method=method)
    calls, waits = np.median(np.diff(seen, axis=0), axis=0)
    assert calls <= most_calls and waits == 1
