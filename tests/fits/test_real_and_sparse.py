"""A real x for complex data, and sparse bases."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
from oracles import assert_certified, complex_normal, cone_program, highs_error, member
from scipy import sparse
from scipy.interpolate import BSpline

import chebgpu
from chebgpu._solvers.methods import exchange


def clarabel_real_error(V, a, low=None):
    import clarabel

    n, r = V.shape
    A, b = np.zeros((n, 3, r + 1)), np.c_[np.zeros(n), a.real, a.imag].ravel()
    A[:, 0, -1], A[:, 1, :-1], A[:, 2, :-1] = -1, V.real, V.imag
    A, cones = A.reshape(3 * n, -1), [clarabel.SecondOrderConeT(3)] * n
    if low is not None:
        A, b, cones = np.r_[A, -np.eye(r, r + 1)], np.r_[b, np.full(r, -low)], [*cones, clarabel.NonnegativeConeT(r)]
    return cone_program(np.eye(r + 1)[-1], A, b, cones, tol=1e-9).obj_val


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("low", [None, 0.1])
def test_real_x(backend, rng, count, low):
    V, a, weights = complex_normal(rng, 40, 4), complex_normal(rng, count, 40), 1 + rng.random(40)
    weights[3], a[:, 3], used = 0, np.nan, np.arange(40) != 3
    fits = chebgpu.fit(V, a, weights=weights, real=True, bounds=low and (low, None), backend=backend)
    for k in range(count):
        fit, pull = member(fits, k), fits.bound_dual[k] if low else np.zeros(4)
        assert fit.x.dtype == float and fit.converged and fit.x.min() >= (low or -np.inf)
        assert fit.error == pytest.approx(abs(weights * (a[k] - V @ fit.x))[used].max(), rel=1e-12)
        assert fit.error == pytest.approx(
            clarabel_real_error((weights[:, None] * V)[used], (weights * a[k])[used], low), rel=1e-7
        )
        np.testing.assert_allclose((fit.dual @ V[fit.support]).real + pull, 0, atol=1e-10)
        assert (fit.dual @ a[k, fit.support]).real + pull.sum() * (low or 0) == pytest.approx(fit.lower_bound, rel=1e-9)


def test_real_x_in_other_cases(rng):
    V, a = complex_normal(rng, 3, 30, 3), complex_normal(rng, 3, 30)
    double, single = (chebgpu.fit(V.astype(kind), a.astype(kind), real=True) for kind in "DF")
    assert single.x.dtype == np.float32 and single.error == pytest.approx(double.error, rel=1e-5)
    assert (
        chebgpu.fit(V, V @ np.arange(3.0), real=True).error.max()
        < 1e-13
        > chebgpu.fit(V[0], V[0, :, 0], real=True).error
    )
    assert chebgpu.fit(V[0].real, a[0].real, real=True).error == chebgpu.fit(V[0].real, a[0].real).error
    with pytest.raises(chebgpu.InfeasibleError):
        chebgpu.fit(V, a, real=True, bounds=(0, 1), constraints=(np.ones(3), 4, None))
    with pytest.raises(ValueError, match="NaN"):
        chebgpu.fit(V[0], a[0] * np.nan, real=True)


def splines(n, r, **options):
    t = np.linspace(0, 1, n)
    return t, BSpline.design_matrix(t, np.r_[0, 0, 0, np.linspace(0, 1, r - 2), 1, 1, 1], 3, **options)


@pytest.fixture
def never_dense():
    with mock.patch.object(exchange, "with_wide_start", side_effect=AssertionError):
        yield


@pytest.mark.parametrize("kind", ["sparse", "dense", "shuffled", "weighted", "complex"])
def test_splines_have_the_same_certificate(never_dense, rng, kind):
    t, B = splines(900, 90)
    a, weights = np.stack([np.sin(60 * t * t), rng.standard_normal(900), np.sqrt(t), 1.0 * (t > 0.3)]), None
    if kind == "shuffled":
        B = sparse.hstack([B, sparse.csr_array((900, 1))]).tocsc()[:, rng.permutation(91)]
    weights = (1 + rng.random(900)) * (np.arange(900) % 7 > 0) if kind == "weighted" else None
    a = a * np.exp(9j * t) if kind == "complex" else a
    fits, V = chebgpu.fit(B.toarray() if kind == "dense" else B, a, weights=weights), B.toarray()
    for k in range(len(a)):
        assert_certified(V, a[k], member(fits, k), weights, rtol=1e-8)
    if kind == "sparse":
        assert fits.error[1] == pytest.approx(highs_error(V, a[1]), rel=1e-8)


def test_a_large_sparse_basis_stays_sparse(never_dense):
    t, B = splines(15000, 1500)
    tracemalloc.start()
    fit = chebgpu.fit(B, y := np.sin(400 * t * t))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * B.shape[0] * B.shape[1] / 5 and fit.error == abs(y - B @ fit.x).max() <= fit.lower_bound * (
        1 + 1e-7
    )


def test_sparse_cases_that_go_the_dense_way(backend, rng):
    t, B = splines(200, 82)
    twice, a = sparse.hstack([B, B[:, :1]]), np.sin(90 * t)
    expected = chebgpu.fit(B, a, backend=backend).error
    assert chebgpu.fit(twice, a).error == pytest.approx(expected, rel=1e-7) == chebgpu.fit(B, a, bounds=(-9, 9)).error
    single = chebgpu.fit(B.astype("f"), a.astype("f"))
    assert single.x.dtype == np.float32 and single.error == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="NaN at index"):
        chebgpu.fit(B, np.where(t > 0.5, np.nan, a))
