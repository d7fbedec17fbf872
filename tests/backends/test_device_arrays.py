"""Every public function takes arrays on the GPU, and gives what it gives for the same arrays on the host."""

import numpy as np
import pytest
from oracles import hilbert

import chebgpu
from chebgpu._core.arrays import adopt, to_host

only_torch, only_jax = (pytest.mark.parametrize("library", [name], indirect=True) for name in ("torch", "jax"))


@pytest.fixture
def problem(rng):
    return rng.standard_normal((30, 3), np.float32), rng.standard_normal((4, 30), np.float32)


FITS = {
    "plain": lambda V, a, put: chebgpu.fit(V, a),
    "weights": lambda V, a, put: chebgpu.fit(V, a, weights=put(np.linspace(0, 1, 30, dtype="f"))),
    "bounds": lambda V, a, put: chebgpu.fit(V, a, bounds=(put(np.zeros(3, "f")), None)),
    "constraints": lambda V, a, put: chebgpu.fit(V, a, constraints=(put(np.ones((1, 3), "f")), 1, 2)),
    "strict": lambda V, a, put: chebgpu.fit(V, a, strict=True),
    "start": lambda V, a, put: chebgpu.fit(V, a, start=chebgpu.fit(V, a)),
    "complex": lambda V, a, put: chebgpu.fit(V, a + 1j * a * a),
    "real x": lambda V, a, put: chebgpu.fit(V, a + 1j * a * a, real=True),
    "one-sided": lambda V, a, put: chebgpu.one_sided(abs(V), a, 3),
}


@pytest.mark.parametrize("kind", FITS)
def test_fits(library, problem, kind):
    found, expected = FITS[kind](*map(library.put, problem), library.put), FITS[kind](*problem, np.asarray)
    np.testing.assert_allclose(library.get(found.error), expected.error, rtol=1e-5)
    assert library.get(found.x).shape == (4, 3) and "converged" in repr(found)


FACTORIZATIONS = {
    "rank": lambda A, **more: chebgpu.lowrank(A, 3, **more),
    "max_error": lambda A, **more: chebgpu.lowrank(A, max_error=1e-3, certify=True, **more),
    "psd": lambda A, **more: chebgpu.lowrank(A, 3, structure="psd", **more),
    "symmetric": lambda A, **more: chebgpu.lowrank(A - 0.2, 3, structure="symmetric", **more),
    "nonnegative": lambda A, **more: chebgpu.lowrank(A, 2, structure="nonnegative", **more),
    "float16": lambda A, **more: chebgpu.lowrank(A, 2, dtype="float16", **more),
    "bfloat16": lambda A, **more: chebgpu.lowrank(A, 1, dtype="bfloat16", **more),
    "weights": lambda A, **more: chebgpu.lowrank(A, 2, weights=1 / A, **more),
    "cp": lambda A, **more: chebgpu.cp(A.reshape(4, 6, 6), 2, **more),
    "tt": lambda A, **more: chebgpu.tt(A.reshape(4, 6, 6), 2, **more),
    "tucker": lambda A, **more: chebgpu.tucker(A.reshape(4, 6, 6), 2, **more),
    "rank1": lambda A, **more: chebgpu.rank1(A),
}


@pytest.mark.parametrize("kind", FACTORIZATIONS)
def test_factorizations(library, kind):
    A = hilbert(12, 12).astype(np.float32)
    found, expected = (FACTORIZATIONS[kind](given, effort="fast") for given in (library.put(A), A))
    assert found.error == pytest.approx(expected.error, rel=0.15)
    np.testing.assert_allclose(library.get(found.to_dense()), expected.to_dense(), atol=2.2 * found.error)
    found.save("found.npz")
    np.testing.assert_allclose(chebgpu.load("found.npz")[1], library.get(found[1]), atol=1e-6)


def test_what_results_do_with_device_arrays(library, rng):
    A, b = hilbert(12, 12).astype(np.float32), rng.standard_normal(12, np.float32)
    for given in (A, library.put(A)):
        result = chebgpu.lowrank(given, 3, structure="psd", effort="fast")
        dense = np.asarray(result)
        np.testing.assert_allclose(library.get(result @ library.put(b)), dense @ b, atol=1e-5)
        np.testing.assert_allclose(library.get(result.rmatvec(library.put(b))), dense @ b, atol=1e-5)
        shift = library.put(np.float32(0.5))
        x = library.get(result.solve(library.put(b), shift))
        np.testing.assert_allclose(dense @ x + 0.5 * x, b, atol=1e-5)
        assert result.logdet(shift) == pytest.approx(np.linalg.slogdet(dense + 0.5 * np.eye(12))[1], rel=1e-5)
        signed = chebgpu.SymmetricLowRank(library.put(A[:, :2]), library.put(np.array([1, -1], np.int8)))
        np.testing.assert_array_equal(library.get(signed.V), A[:, :2] * [1, -1])
        assert chebgpu.certify(library.put(A), result, effort="fast").lower_bound <= result.error
        assert len(chebgpu.alternance(library.put(A), result).signs)


def test_batches_and_compression(library, rng):
    stack = rng.standard_normal((3, 6, 5), np.float32)
    batch = chebgpu.lowrank_batch(library.put(stack), 2, weights=library.put(np.ones(5, "f")), effort="fast")
    error = abs(stack - library.get(batch.to_dense())).max(axis=(1, 2))
    np.testing.assert_allclose(library.get(batch.error), error, rtol=1e-5)
    assert chebgpu.compress(library.put(stack), 0.01).to_bytes() == chebgpu.compress(stack, 0.01).to_bytes()


FUNCTIONS = {
    "polynomial": lambda: chebgpu.approximate(np.exp, (0, 1), 4),
    "rational": lambda: chebgpu.rational(np.exp, (0, 1), (2, 2)),
    "pieces": lambda: chebgpu.piecewise(np.exp, (0, 1), 2, pieces=4),
    "channels": lambda: chebgpu.piecewise(np.exp([np.linspace(0, 1, 30)] * 2), np.linspace(0, 1, 30), 2, pieces=4),
}


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_functions_are_evaluated_at_points_on_the_device(library, kind):
    points = np.linspace(0, 1, 6, dtype=np.float32).reshape(2, 3)
    function = FUNCTIONS[kind]()
    values = function(library.put(points))
    np.testing.assert_allclose(to_host(adopt(values, "values")), function(points), rtol=1e-6)


def test_series_and_curves(library, rng):
    t = np.linspace(0, 1, 40, dtype=np.float32)
    y = 2 * t**2 + rng.uniform(-0.01, 0.01, (3, 40)).astype(np.float32)
    assert len(chebgpu.piecewise(library.put(y[0]), library.put(t), 2, max_error=0.011)) == 1
    found = chebgpu.curve_fit(lambda t, a, b: a * t * t + b, library.put(t), library.put(y), [1, 0])
    np.testing.assert_allclose(library.get(found.x), [[2, 0]] * 3, atol=0.01)


def test_plots_and_indices(library, rng):
    from chebgpu import plot

    y = rng.random(20, np.float32)
    figure = plot.pieces(chebgpu.piecewise(y, max_error=0.2), library.put(y), library.put(np.arange(20)))
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), y)
    np.testing.assert_array_equal(chebgpu.compress(y, 0)[library.put(np.array([3, 1]))], y[[3, 1]])


def test_a_curve_that_is_not_finite_at_its_start(gpu):
    t = gpu.asarray(np.linspace(1, 2, 9))
    with pytest.warns(chebgpu.ConvergenceWarning, match="not finite at p0"):
        chebgpu.curve_fit(lambda t, a: gpu.sqrt(a * t), t, gpu.stack([t, t]), [-1.0])


def test_bfloat16_on_the_device(gpu, problem):
    import ml_dtypes

    V, a = (array.astype(ml_dtypes.bfloat16) for array in problem)
    np.testing.assert_allclose(chebgpu.fit(gpu.asarray(V), gpu.asarray(a)).error.get(), chebgpu.fit(V, a).error, 1e-5)
    result = chebgpu.lowrank(gpu.asarray(V), 2, effort="fast")
    assert result.error == pytest.approx(abs(V.astype(float) - result.to_dense().get()).max(), rel=1e-5)
    assert abs(np.asarray(chebgpu.compress(gpu.asarray(V), 0.1)).astype(float) - V.astype(float)).max() <= 0.1


@only_torch
def test_gradients_in_pytorch(library, problem):
    V, a = library.put(problem[0]), library.put(problem[1]).requires_grad_()
    chebgpu.fit(V, a).error.sum().backward()
    expected = chebgpu.fit(*problem)
    np.testing.assert_allclose(np.take_along_axis(library.get(a.grad), expected.support, 1), expected.dual, atol=1e-5)


@only_jax
@pytest.mark.parametrize("transform", ["grad", "jit"])
def test_jax_transforms_beside_a_concrete_array(library, gpu, problem, transform):
    import jax

    expected = chebgpu.fit(*problem)
    for V in (library.put(problem[0]), gpu.asarray(problem[0])):
        options = {"weights": library.put(np.ones(30, "f"))}
        slope = jax.grad(lambda a, V=V, options=options: chebgpu.fit(V, a, **options).error.sum())
        found = (jax.jit(slope) if transform == "jit" else slope)(library.put(problem[1]))
        np.testing.assert_allclose(np.take_along_axis(np.asarray(found), expected.support, 1), expected.dual, atol=1e-5)


def test_float32_denormals_are_read_as_they_are(gpu, problem):
    V, a = problem[0] * np.float32(1e-10), problem[1] * np.float32(1e-40)
    found, expected = (chebgpu.fit(V, a, backend=name) for name in ("cuda", "numpy"))
    np.testing.assert_allclose(found.error, expected.error, rtol=1e-5)


@pytest.mark.parametrize("gap", [slice(128, 160), slice(0, 200)])
def test_complex_fits_with_a_band_of_zero_weights(gpu, rng, gap):
    V, a = rng.standard_normal((256, 8)).view(complex), rng.standard_normal((4, 512)).view(complex)
    weights = np.ones(256)
    weights[gap] = 0
    found, expected = (chebgpu.fit(V, a, weights=weights, backend=name) for name in ("cuda", "numpy"))
    np.testing.assert_allclose(found.error, expected.error, rtol=1e-7)
