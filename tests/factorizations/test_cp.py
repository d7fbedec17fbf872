import numpy as np
import pytest
from oracles import complex_normal, hilbert, true_error

import chebgpu


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("shape", [(8, 7, 3), (4, 3, 5, 4)])
def test_beats_als_with_an_honest_error(backend, rng, shape, method):
    from tensorly.decomposition import parafac

    T = rng.standard_normal(shape)
    result = chebgpu.cp(T, 3, method=method, effort="fast", backend=backend)
    assert result.shape == shape and result.rank == 3
    assert result.error == pytest.approx(true_error(T, result), rel=1e-12)
    assert result.error < 0.85 * true_error(T, chebgpu.CP.from_tensorly(parafac(T, 3, init="random", random_state=0)))


@pytest.mark.parametrize("is_complex", [False, True])
def test_recovers_an_exact_tensor_from_some_entries(backend, rng, is_complex):
    factors = [complex_normal(rng, n, 2) if is_complex else rng.standard_normal((n, 2)) for n in (7, 6, 5)]
    T = np.asfortranarray(chebgpu.CP(factors).to_dense())
    result = chebgpu.cp(T, 2, weights=rng.random(T.shape) < 0.85, backend=backend)
    np.testing.assert_allclose(result.to_dense(), T, atol=1e-7)


def test_a_short_mode_goes_by_working_sets(backend, rng):
    T = rng.random((30, 28, 2))
    result = chebgpu.cp(T, 2, method="alternating", effort="fast", backend=backend)
    others = np.einsum("ir,jr->ijr", *result.factors[:2]).reshape(-1, 2)
    assert result.error == pytest.approx(chebgpu.fit(others, T.reshape(-1, 2).T).error.max(), rel=1e-9)


def test_tol_and_full_rank(rng):
    T = hilbert(14, 12, 10).astype(np.float32)
    result = chebgpu.cp(T, tol=2e-4)
    assert result.dtype == np.float32 and true_error(T, result) <= 2e-4 < chebgpu.cp(T, result.rank - 1).error
    T = rng.standard_normal((2, 9, 3))
    assert true_error(T, chebgpu.cp(T, 50)) == 0
    assert chebgpu.cp(0 * T, 2).error == 0


def test_components_stay_bounded_where_no_best_approximation_exists():
    W = np.zeros((2, 2, 2))
    W[0, 0, 1] = W[0, 1, 0] = W[1, 0, 0] = 1
    result = chebgpu.cp(W, 2)
    assert result.error < 1e-2 and np.prod([abs(factor).max(axis=0) for factor in result.factors], axis=0).max() < 1e4


def test_tensorly_both_ways(rng):
    import tensorly
    from tensorly.decomposition import parafac

    T = rng.standard_normal((5, 4, 3))
    theirs = parafac(T, 2, normalize_factors=True)
    np.testing.assert_allclose(chebgpu.CP.from_tensorly(theirs).to_dense(), tensorly.cp_to_tensor(theirs))
    result = chebgpu.cp(T, 2, init=theirs, effort="fast")
    assert result.error < abs(T - tensorly.cp_to_tensor(theirs)).max()
    np.testing.assert_allclose(tensorly.cp_to_tensor(result.to_tensorly()), result.to_dense())
