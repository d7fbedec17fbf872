import faulthandler
import functools
import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

import emulator
import numpy as np
import pytest
from emulator import compiler, state, workload

import chebgpu
from chebgpu._backends import jobs
from chebgpu._backends.cuda import plan, source

EMULATOR = Path(emulator.__file__).parent
RACE_FOUND = 42
BARRIERS = sorted({place for variant in source.VARIANTS for place in compiler.barriers(source.text(variant))})


def launches_of(name):
    return [launch for launch in state.launches if launch["name"] == name]


@pytest.mark.parametrize("case", workload.CASES)
def test_no_data_races(case):
    with emulator.emulated(checks="races", removed_barrier=-1, seed=1):
        case()
        assert state.counts["barriers"] > 0


def cases_for(place):
    if place.startswith("lean"):
        return workload.LEAN_CASES
    if place.startswith(("matrix", "products", "smoothing", "solver", "start")):
        return (workload.small_matrices,)
    return workload.SMOOTHING_CASES if place.startswith(("pnorm", "descent", "gradient")) else workload.GENERAL_CASES


def run_without(place):
    faulthandler.disable()
    with emulator.emulated(checks="races", removed_barrier=compiler.barrier_number(place)):
        try:
            for case in cases_for(place):
                case()
        except emulator.EmulationError:
            os._exit(RACE_FOUND)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("place", BARRIERS)
def test_every_barrier_is_needed(place):
    """In a child, since an index that is read too early can crash before the write that it races with."""
    child = multiprocessing.get_context("fork").Process(target=run_without, args=(place,))
    child.start()
    child.join()
    assert child.exitcode in (RACE_FOUND, -signal.SIGSEGV)


def test_under_the_address_and_undefined_behaviour_sanitizers():
    command = [sys.executable, EMULATOR / "run.py", EMULATOR / "workload.py"]
    done = subprocess.run(
        command, env=os.environ | {"CHEBGPU_EMULATOR_CHECKS": "sanitizers"}, capture_output=True, text=True
    )
    assert done.returncode == 0 and "cases agree" in done.stdout, done.stderr[-3000:]


@pytest.mark.parametrize(
    ("rows", "unknowns", "shared", "lanes", "arenas"),
    [
        (45, 31, 64, 32, 2),
        (45, 3, 64, 32, 3),
        (45, 32, 64, 64, 3),
        (2500, 2, 64, 128, 2),
        (900, 33, 16, 64, 1),
        (90, 48, 16, 64, 0),
        (130, 84, 99, 128, 2),
    ],
)
@workload.general_only()
def test_both_sides_of_each_switch(rng, rows, unknowns, shared, lanes, arenas):
    V, a = rng.standard_normal((rows, unknowns)), rng.standard_normal((2, rows))
    results = []
    for seed in (0, 1):
        with emulator.emulated(shared_per_block=shared << 10, seed=seed) as cupy:
            results.append(chebgpu.fit(cupy.asarray(V), cupy.asarray(a)).x.get())
            launch = launches_of("fit")[0]["arguments"][1]
    assert (launch["lanes"], launch["shared_arenas"]) == (lanes, arenas)
    np.testing.assert_array_equal(*results)  # whatever the order of the lanes
    np.testing.assert_allclose(results[0], chebgpu.fit(V, a, backend="cpu").x, atol=1e-9)


@workload.general_only()
def test_long_fits_pause_for_the_watchdog(rng, monkeypatch):
    monkeypatch.setattr(plan, "TEAM_WORK", 3000)
    with emulator.emulated():
        assert chebgpu.fit(rng.standard_normal((200, 9)), rng.standard_normal(200), backend="cuda").converged
        assert len(launches_of("prepare")) > 1 and any(
            launch["arguments"][0]["resume"] for launch in launches_of("fit")
        )


def test_results_stay_on_the_callers_device_and_stream(rng):
    A = rng.standard_normal((12, 9))
    with emulator.emulated() as cupy:
        with cupy.cuda.Device(1):
            on_device = cupy.asarray(A)
        with cupy.cuda.Stream() as stream:
            result = chebgpu.lowrank(on_device, 2, effort="fast")
            fit = chebgpu.fit(result.U, on_device.T)
        assert {(launch["device"], launch["stream"]) for launch in state.launches} == {(1, stream)}
        moved = chebgpu.lowrank(on_device, 2, effort="fast", backend="cpu")
        assert result.U.device.id == fit.x.device.id == fit.error.device.id == moved.U.device.id == 1
        with cupy.cuda.Device(1):
            np.testing.assert_allclose((result @ np.ones(9)).get(), result[:, :].get().sum(axis=1))


def test_an_input_larger_than_the_device_streams(rng):
    A = rng.standard_normal((300, 200))
    with emulator.emulated(free_memory=1_200_000):
        result = chebgpu.lowrank(A, 1, method="alternating", effort="fast", backend="cuda")
        assert state.counts["bytes uploaded"] > 5 * A.nbytes
    assert result.error == pytest.approx(chebgpu.lowrank(A, 1, method="alternating", effort="fast").error, rel=1e-6)


def test_the_compiler_lays_the_structs_out_as_python_reads_them():
    checks = [f"static_assert(sizeof({name}) == {own.itemsize});" for name, own in jobs.STRUCTS.items()]
    for name, own in jobs.STRUCTS.items():
        for field, (kind, offset) in own.fields.items():
            checks += [f"static_assert(__builtin_offsetof({name}, {field}) == {offset});"]
            checks += [f"static_assert(std::is_same_v<decltype({name}::{field}), double> == {int(kind.kind == 'f')});"]
    header = (jobs.kernel_directory() / "common" / "jobs.h").read_text().replace("#pragma once", "")
    assert len(checks) > 300 and compiler.compile_module(
        "\n".join([header, "using namespace cheb;", *checks]), (), "none", False
    )


FAULTY = """
extern __shared__ char shared_memory[];
extern "C" __global__ void __launch_bounds__(64) faulty(int* out, int fault) {
    if (fault == 1 && threadIdx.x != 5) __syncthreads();
    if (fault == 2 && threadIdx.x < 16) out[0] = __shfl_sync(0xffffffff, 1, 0);
    if (fault == 3) out[threadIdx.x] = reinterpret_cast<int*>(shared_memory)[threadIdx.x];
    if (fault == 4) out[0] = threadIdx.x + blockDim.x * blockIdx.x;
}
"""


def test_the_emulator_finds_what_a_gpu_would():
    with emulator.emulated() as cupy:
        out, kernel = cupy.zeros(64, np.int32), cupy.RawKernel(FAULTY, "faulty")
        launch = functools.partial(kernel, (2,), (64,))
        for fault in (1, 2):
            with pytest.raises(emulator.EmulationError, match="never reach"):
                launch((out, np.int32(fault)))
        launch((out, np.int32(3)), shared_mem=256)
        assert len(set(out.get())) > 50 and cupy.empty(9, np.int64).get().all()
        assert len({launch((out, np.int32(4))) or int(out[0]) for _ in range(20)}) > 8
        for call in (
            lambda: kernel((1,), (96,), (out, np.int32(0))),
            lambda: launch((out, np.int32(0)), shared_mem=50_000),
        ):
            with pytest.raises(emulator.EmulationError):
                call()
        for arguments in ((out, 0), (out, np.float32(0)), (out[::2], np.int32(0)), (out.get(), np.int32(0)), (out,)):
            with pytest.raises(TypeError):
                launch(arguments)
        for misuse in (
            np.asarray,
            np.sqrt,
            lambda x: x + np.ones(64),
            lambda x: np.ones(64) + x,
            lambda x: x.max(initial=0),
        ):
            with pytest.raises(TypeError):
                misuse(out)


def test_the_stand_in_offers_only_what_cupy_has():
    pytest.importorskip("cupy_backends")
    done = subprocess.run(
        [sys.executable, "-m", "emulator.names"],
        env=os.environ | {"PYTHONPATH": str(EMULATOR.parent)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
