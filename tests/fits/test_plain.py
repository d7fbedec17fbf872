import itertools

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from oracles import assert_certified, highs_error, member, refined_highs_error
from scipy.interpolate import BSpline

import chebgpu


@pytest.mark.parametrize(("n", "r"), [(2, 1), (33, 2), (70, 7), (300, 12), (700, 4), (130, 35)])
def test_matches_highs_with_a_certificate(backend, rng, n, r):
    V, a = rng.standard_normal((n, r)), rng.standard_normal((3, n))
    fit = chebgpu.fit(V, a, backend=backend)
    for k in range(3):
        assert_certified(V, a[k], member(fit, k))
    assert fit.error[0] == pytest.approx(highs_error(V, a[0]), rel=1e-8)


def level_on(V, a):
    """Morozov's closed form for r+1 rows."""
    minors = [abs(np.linalg.det(np.delete(V, j, 0))) for j in range(len(V))]
    x = sum(minor * np.linalg.solve(np.delete(V, j, 0), np.delete(a, j)) for j, minor in enumerate(minors)) / sum(
        minors
    )
    return abs(np.linalg.det(np.c_[V, a])) / sum(minors), x


def test_closed_form_and_combinatorial_formula(backend, rng):
    V, a = rng.standard_normal((9, 3)), rng.standard_normal(9)
    error, x = level_on(V[:4], a[:4])
    fit = chebgpu.fit(V[:4], a[:4], backend=backend)
    np.testing.assert_allclose([fit.error, *fit.x], [error, *x], rtol=1e-10)
    worst = max(level_on(V[list(J)], a[list(J)])[0] for J in itertools.combinations(range(9), 4))
    assert chebgpu.fit(V, a, backend=backend).error == pytest.approx(worst, rel=1e-10)


def excluded_by_the_theory():
    rng, t = np.random.default_rng(3), np.linspace(-1, 1, 257)
    G, g = rng.standard_normal((40, 4)), rng.standard_normal(40)
    yield "zero data", G, 0 * g
    yield "zero basis", 0 * G, g
    yield "exact", G, G @ g[:4]
    yield "wide", G[:2], g[:2]
    yield "one row", G[:1], g[:1]
    yield "repeated rows", np.tile(G[:8], (5, 1)), g
    yield "zero rows", G * (g > 0)[:, None], 3 * g
    yield "dependent columns", np.c_[G, G @ g[:4], 0 * g], g
    yield "b-splines", BSpline.design_matrix(t, np.r_[-1, -1, np.linspace(-1, 1, 14), 1, 1], 2).toarray(), np.cbrt(t)
    yield "monomials", np.vander(t, 17), abs(t - 0.3)
    yield "near rounding", chebvander(t, 13), np.sin(t)
    yield "near overflow", 1e300 * G, 1e305 * g
    yield "near underflow", 1e-300 * G, 1e-305 * g
    yield "unlike columns", G * [1e-100, 1, 1e30, 1e100], g


@pytest.mark.parametrize(("V", "a"), [pytest.param(V, a, id=name) for name, V, a in excluded_by_the_theory()])
def test_inputs_that_the_theory_excludes(backend, V, a):
    fit, best = chebgpu.fit(V, a, backend=backend), refined_highs_error(V, a)
    slack = 1e-9 * best + 1e-14 * (abs(a) + abs(V) @ abs(fit.x)).max()
    assert fit.converged
    np.testing.assert_allclose([abs(a - V @ fit.x).max(), fit.error, fit.lower_bound], best, atol=slack, rtol=0)


@pytest.mark.parametrize("seed", range(6))
def test_integer_data_full_of_ties(backend, seed):
    rng = np.random.default_rng(seed)
    n, r = rng.integers(3, 120), rng.integers(1, 10)
    V, a = rng.integers(-(seed % 2), 2, (4, n, r)) * (rng.random((4, n, r)) < 0.6), rng.integers(-2, 3, (4, n))
    fit = chebgpu.fit(V, a, backend=backend)
    assert fit.x.dtype == np.float64 and fit.converged.all()
    np.testing.assert_allclose(fit.error, [highs_error(*problem) for problem in zip(V, a, strict=True)], atol=1e-9)


def test_broadcasting_and_layouts_leave_the_input_alone(backend, rng):
    V, a = rng.standard_normal((3, 1, 20, 3)), rng.standard_normal((20, 4, 2))[::-1, :, 0].T
    V.flags.writeable = a.flags.writeable = False
    fit = chebgpu.fit(V, a, backend=backend)
    assert fit.x.shape == (3, 4, 3) and fit.support.shape == (3, 4, 4) and fit.error.shape == (3, 4)
    for i, j in np.ndindex(3, 4):
        assert_certified(V[i, 0], a[j], member(fit, (i, j)))
    np.testing.assert_allclose(chebgpu.fit(V[1, 0], a, backend=backend).x, fit.x[1], atol=1e-12)
    np.testing.assert_allclose(chebgpu.fit(V[:, 0], a[2].astype(">f8"), backend=backend).x, fit.x[:, 2], atol=1e-12)


def test_float32_keeps_its_width_and_reports_its_own_error(backend, rng):
    V, a = rng.standard_normal((80, 5), np.float32), rng.standard_normal(80, np.float32)
    fit = chebgpu.fit(V, a, backend=backend)
    assert fit.x.dtype == np.float32 and fit.converged
    assert fit.error == pytest.approx(abs(a - V.astype(float) @ fit.x).max(), rel=1e-13)
    assert fit.error == pytest.approx(highs_error(V, a), rel=1e-6)


def test_weights_and_masks_drop_rows(backend, rng):
    V, a, weights = rng.standard_normal((50, 4)), rng.standard_normal((2, 50)), rng.random((2, 50)) * 5
    weights[:, :6] = 0
    V[0], a[:, 1], a[0, 2] = np.nan, np.nan, np.inf
    fit = chebgpu.fit(V, a, weights=weights, backend=backend)
    for k in range(2):
        assert_certified(V, a[k], member(fit, k), weights[k])
    masked = chebgpu.fit(np.ma.masked_invalid(V), np.ma.masked_invalid(a[0]), backend=backend)
    assert masked.error == pytest.approx(highs_error(V[3:], a[0, 3:]))


def test_a_warm_start_saves_exchanges_and_a_bad_one_does_no_harm(backend, rng):
    V, a = rng.standard_normal((200, 8)), rng.standard_normal((4, 200))
    cold = chebgpu.fit(V, a, backend=backend)
    for start in (cold, cold.x, 1e30 * cold.x, chebgpu.fit(np.tile(V, (2, 1))[::-1], np.tile(-a, 2))):
        np.testing.assert_allclose(chebgpu.fit(V, a, start=start, backend=backend).error, cold.error, rtol=1e-11)
    assert chebgpu.fit(V, a + 1e-6 * a[::-1], start=cold, backend=backend).iterations.sum() < cold.iterations.sum() / 2


def test_rank_512(rng):
    V, a = rng.standard_normal((700, 512)), rng.standard_normal(700)
    assert_certified(V, a, chebgpu.fit(V, a, backend="cpu"))


def test_a_fit_that_is_not_proven_says_so(backend):
    t = np.linspace(0, 1, 200)
    with pytest.warns(chebgpu.ConvergenceWarning, match="better conditioned"):
        fit = chebgpu.fit(np.vander(t, 12).astype(np.float32), np.sin(20 * t, dtype=np.float32), backend=backend)
    assert not fit.converged and fit.lower_bound < fit.error


def with_entry(array, index, value):
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"a": with_entry(np.ones((3, 6)), (2, 4), np.nan)}, ValueError, r"a contains NaN at index \(2, 4\)"),
        ({"V": with_entry(np.ones((6, 2)), (5, 1), -np.inf)}, ValueError, r"V contains infinity at index \(5, 1\)"),
        ({"a": np.ones((6, 3))}, ValueError, "transpose"),
        ({"V": np.ones(6)}, ValueError, r"V\[:, None\]"),
        ({"V": np.ones((2, 6, 2)), "a": np.ones((3, 6))}, ValueError, "does not broadcast"),
        ({"a": np.ones((0, 6))}, ValueError, "a is empty"),
        ({"a": list("abcdef")}, TypeError, "text"),
        ({"V": [[1, 2], [3]]}, ValueError, "not a rectangular"),
        ({"weights": [1, 1, -2, 1, 1, 1]}, ValueError, r"weights contains -2 at index \(2,\)"),
        ({"weights": np.ones(5)}, ValueError, "weights must have shape"),
        ({"start": np.ones(3)}, ValueError, "start has x of shape"),
        ({"V": 1e-300 * np.ones((6, 2)), "a": 1e300 * np.ones(6)}, ValueError, "beyond the range"),
    ],
)
def test_bad_input_is_named(backend, arguments, error, message):
    with pytest.raises(error, match=message):
        chebgpu.fit(**{"V": np.eye(6, 2), "a": np.ones(6), **arguments}, backend=backend)
