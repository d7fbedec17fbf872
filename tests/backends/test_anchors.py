"""Smoothing around an anchor: on tensor cores, and in float32 on the CPU."""

import collections

import emulator
import numpy as np
import pytest
from emulator import state
from oracles import complex_normal, true_error

import chebgpu
from chebgpu._backends import select_backend, single_anchor
from chebgpu._backends.cuda import anchor, tensor_cores
from chebgpu._backends.interface import Derivative, Penalty
from chebgpu._core.arrays import to_host


@pytest.fixture
def steps(monkeypatch):
    """Small matrices get anchors too. Counts the anchors and the steps."""
    counts = collections.Counter()
    for module, name in ((tensor_cores, "LEAST_WORK"), (tensor_cores, "LEAST_SIDE"), (single_anchor, "LEAST_ENTRIES")):
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(single_anchor, "LEAST_ENTRIES_PER_UNKNOWN", 0)

    def counted(method):
        return lambda *arguments: counts.update([method.__name__]) or method(*arguments)

    for kind in (anchor.TensorAnchor, single_anchor.SingleAnchor):
        for name in ("move", "__call__"):
            monkeypatch.setattr(kind, name, counted(getattr(kind, name)))
    return counts


def near_an_anchor(rng, shape, rank, dtype, error, weights=None):
    U0, V0 = (rng.standard_normal((n, rank)) * np.geomspace(1, error**0.5, rank) / rank**0.25 for n in shape)
    U, V = (factor + 0.01 * error * rng.standard_normal(factor.shape) for factor in (U0, V0))
    A = U0 @ V0.T + rng.uniform(-error, error, shape)
    return [None if array is None else array.astype(dtype) for array in (A, weights, U0, V0, U, V)]


@pytest.mark.parametrize("derivative", [Derivative.SLOPE, Derivative.CURVATURE])
@pytest.mark.parametrize(
    ("shape", "rank", "dtype", "error", "weighted", "planes"),
    [
        ((300, 70), 1, "f", 0.1, None, 1),
        ((17, 210), 8, "d", 1e-9, (17, 1), 1),
        ((257, 65), 9, "f", 0.1, (257, 65), 1),
        ((70, 130), 16, "d", 1e-3, None, 2),
        ((65, 66), 31, "d", 1e-11, (1, 33), 2),
        ((129, 140), 33, "f", 0.1, None, 1),
        ((40, 300), 131, "d", 1e-6, (40, 300), 1),
    ],
)
@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
def test_a_step_is_that_of_the_reference(rng, backend, shape, rank, dtype, error, weighted, planes, derivative):
    weights = weighted and rng.uniform(0.2, 1, weighted) * (rng.random(weighted) < 0.9)
    A, weights, U0, V0, U, V = near_an_anchor(rng, shape, rank, dtype, error, weights)
    chosen, spread = select_backend(backend), (shape[0], shape[1] // planes)
    if weighted:
        A[np.broadcast_to(weights, spread).repeat(planes, axis=1) == 0] = np.nan
    on_host = weights if weights is None else np.broadcast_to(weights, spread)
    moved = weights if weights is None else chosen.xp.broadcast_to(chosen.asarray(weights), spread)
    step = chosen.anchored(chosen.asarray(A), moved, chosen.asarray(U0), chosen.asarray(V0), planes, error)
    for level in (-1, 1, 4):
        penalty = Penalty(level, 1.2 * error, derivative)
        found = step(chosen.asarray(U), chosen.asarray(V), penalty)
        expected = select_backend("numpy").pnorm(A, on_host, U.astype(float), V.astype(float), planes, penalty)
        np.testing.assert_allclose(to_host(found[0]), expected[0], rtol=3e-3)
        for ours, exact in zip(map(to_host, found[1:]), expected[1:], strict=True):
            assert (abs(ours - exact).max(axis=0) <= 0.02 * abs(exact).max(axis=0)).all()


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
def test_far_from_the_anchor_a_step_says_so(rng, backend):
    """The product is the anchor's, but the terms that get rounded are huge."""
    chosen = select_backend(backend)
    A, _, U0, V0, _, _ = near_an_anchor(rng, (40, 50), 4, "d", 1e-6)
    A, U0, V0 = map(chosen.asarray, (A, U0, V0))
    step, penalty = chosen.anchored(A, None, U0, V0, 1, 1e-6), Penalty(3, 1e-6, Derivative.SLOPE)
    assert np.isfinite(to_host(step(U0, V0, penalty)[0])).all()
    assert np.isnan(to_host(step(2 * U0, V0 / 2, penalty)[0])[0])


def noisy_product(rng, shape, noise):
    return np.asarray(chebgpu.CP([rng.standard_normal((n, 3)) for n in shape])) + noise * rng.uniform(-1, 1, shape)


CALLS = {
    "noise": lambda rng: (chebgpu.lowrank, rng.standard_normal((60, 50), np.float32), {}),
    "tight": lambda rng: (chebgpu.lowrank, noisy_product(rng, (60, 50), 1e-9), {}),
    "complex": lambda rng: (chebgpu.lowrank, complex_normal(rng, 40, 30), {}),
    "rows": lambda rng: (
        chebgpu.lowrank,
        noisy_product(rng, (60, 50), 1),
        {"weights": np.geomspace(1, 30, 60)[:, None]},
    ),
    "missing": lambda rng: (
        chebgpu.lowrank,
        noisy_product(rng, (60, 50), 0.1),
        {"weights": rng.random((60, 50)) < 0.8},
    ),
    "psd": lambda rng: (chebgpu.lowrank, np.exp(-abs(np.subtract.outer(*[rng.random(50)] * 2))), {"structure": "psd"}),
    "nonnegative": lambda rng: (chebgpu.lowrank, rng.random((40, 30)), {"structure": "nonnegative"}),
    **{
        solve.__name__: lambda rng, solve=solve: (solve, noisy_product(rng, (9, 10, 11), 0.1), {})
        for solve in (chebgpu.cp, chebgpu.tt, chebgpu.tucker)
    },
}


@pytest.mark.parametrize("name", CALLS)
def test_whole_calls_end_as_well_on_tensor_cores(rng, gpu, steps, name):
    solve, A, options = CALLS[name](rng)
    options |= {"method": "smoothing", "effort": "fast"}
    expected = solve(A, 3, **options, backend="numpy")
    found = solve(A, 3, **options, backend="cuda")
    assert found.error == pytest.approx(true_error(A, found, options.get("weights", 1)), rel=1e-5)
    assert found.error <= 1.02 * expected.error and steps["__call__"] >= 50 and steps["move"] <= steps["__call__"] / 5


def test_the_cpu_smooths_a_small_error_in_float32(rng, steps):
    A = noisy_product(rng, (90, 80), 1e-10)
    found, expected = (chebgpu.lowrank(A, 3, method="smoothing", backend=name) for name in ("cpu", "numpy"))
    assert found.error <= 1.003 * expected.error and steps["__call__"] >= 100 and steps["move"] <= 5


def test_an_error_that_falls_to_rounding_moves_the_anchor(rng, gpu, steps):
    A = noisy_product(rng, (50, 40), 0)
    found = chebgpu.lowrank(A, 3, weights=rng.random(A.shape) < 0.7, backend="cuda")
    assert abs(A - found.to_dense()).max() < 1e-11 and steps["move"] > 5


def test_at_a_high_rank_longer_stages_take_the_place_of_sweeps(rng, steps):
    A = rng.standard_normal((64, 64), np.float32)
    with emulator.emulated():
        found = chebgpu.lowrank(A, 33, effort="fast", backend="cuda")
        assert {"both_products", "lean"} & {launch["name"] for launch in state.launches} == {"both_products"}
    assert found.error <= 1.03 * chebgpu.lowrank(A, 33, effort="fast", backend="cpu").error


def test_the_anchor_counts_against_the_memory_limit(rng, gpu, steps):
    A = gpu.asarray(rng.standard_normal((40, 600), np.float32))
    chebgpu.lowrank(A, 2, effort="fast", memory_limit=3e6)
    assert steps["__call__"] >= 50
    steps.clear()
    chebgpu.lowrank(A, 2, effort="fast", memory_limit=1.3e6)
    assert not steps


def test_turing_keeps_the_plain_kernel(rng, steps):
    with emulator.emulated(compute_capability="75"):
        chebgpu.lowrank(rng.standard_normal((30, 20)), 2, effort="fast", backend="cuda")
    assert not steps


def test_a_device_whose_layouts_differ_keeps_the_plain_kernel(rng, steps, monkeypatch):
    from chebgpu._backends.cuda import source

    text = source.text
    swapped = (
        "transposed_square(tile.pairs[2]), transposed_square(tile.pairs[1])",
        "transposed_square(tile.pairs[1]), transposed_square(tile.pairs[2])",
    )
    monkeypatch.setattr(source, "text", lambda variant: text(variant).replace(*swapped))
    A = rng.standard_normal((30, 20))
    with emulator.emulated(), pytest.warns(chebgpu.BackendWarning, match="without this GPU's tensor cores") as caught:
        found = chebgpu.lowrank(A, 2, effort="fast", backend="cuda")
    assert len(caught) == 1 and steps["__call__"] == 2
    assert found.error <= 1.02 * chebgpu.lowrank(A, 2, effort="fast").error


INSTRUCTIONS = """
using namespace cheb::gpu;
extern "C" __global__ void rounding(const float* values, unsigned* pairs, float* back) {
    pairs[2 * threadIdx.x] = rounded_pair<FLOAT16>(values[threadIdx.x], 0);
    pairs[2 * threadIdx.x + 1] = rounded_pair<BFLOAT16>(values[threadIdx.x], 0);
    back[threadIdx.x] = of_pair(rounded_pair<FLOAT16>(0, values[threadIdx.x]), 1);
}
extern "C" __global__ void copying(Fragment* tiles, int fault) {
    Fragment* staged = reinterpret_cast<Fragment*>(shared_memory);
    start_copy(staged + threadIdx.x, tiles + threadIdx.x);
    if (fault == 1) __syncthreads();
    if (fault != 2) wait_for_copies();
    if (fault != 1) __syncthreads();
    tiles[threadIdx.x] = staged[63 - threadIdx.x];
}
"""


def instruction_kernel(cupy, name):
    from chebgpu._backends.cuda import source

    header = source._expanded(source.kernel_directory() / "common" / "cuda" / "tensor.h", set())
    return cupy.RawKernel(header + INSTRUCTIONS, name, options=("--std=c++17",))


def test_rounding_to_16_bits_is_numpys(rng, gpu):
    import ml_dtypes

    edges = [0, 65504, 65519, 65520, np.inf, 2.0**-24, 2.0**-25, 1 + 2.0**-11, 1 + 3 * 2.0**-11, 1 + 2.0**-8]
    values = np.r_[edges, rng.standard_normal(502) * 10 ** rng.uniform(-9, 5, 502)].astype(np.float32)
    pairs, back = gpu.empty((512, 2), np.uint32), gpu.empty(512, np.float32)
    instruction_kernel(gpu, "rounding")((1,), (512,), (gpu.asarray(values), pairs, back))
    with np.errstate(over="ignore"):
        half, brain = values.astype(np.float16), values.astype(ml_dtypes.bfloat16)
    np.testing.assert_array_equal(pairs.get().T, [half.view(np.uint16), brain.view(np.uint16)])
    np.testing.assert_array_equal(back.get(), half)


@pytest.mark.parametrize(("fault", "message"), [(1, "data race"), (2, "without waiting")])
def test_the_race_detector_knows_asynchronous_copies(fault, message):
    with emulator.emulated(checks="races") as cupy:
        kernel, tiles = instruction_kernel(cupy, "copying"), cupy.arange(128).reshape(64, 2)
        kernel((1,), (64,), (tiles, np.int32(0)), shared_mem=1024)
        assert tiles.get()[0].tolist() == [126, 127]
        with pytest.raises(emulator.EmulationError, match=message):
            kernel((1,), (64,), (tiles, np.int32(fault)), shared_mem=1024)
