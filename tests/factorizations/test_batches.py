import numpy as np
import pytest
import torch
from oracles import complex_normal, true_error
from scipy.spatial.distance import cdist

import chebgpu


def blocks(rng, count=3):
    return [
        1 / cdist(rng.random((m, 3)), rng.random((n, 3)) + np.array([2, 0, 0]))
        for m, n in rng.integers(12, 26, (count, 2))
    ]


def svd_rank(A, tol):
    left, sigma, right = np.linalg.svd(A)
    return next(r for r in range(len(sigma) + 1) if abs(A - left[:, :r] * sigma[:r] @ right[:r]).max() <= tol)


@pytest.mark.parametrize("is_complex", [False, True])
def test_blocks_at_their_own_tolerances(rng, backend, is_complex):
    matrices, tols = [np.exp(3j / A) * A if is_complex else A for A in blocks(rng)], [1e-2, 1e-3, 1e-4]
    results = chebgpu.lowrank_batch(
        matrices, tol=tols, effort="fast" if backend == "cuda" else "balanced", backend=backend
    )
    for A, result, tol in zip(matrices, results, tols, strict=True):
        assert (
            result.error == pytest.approx(true_error(A, result))
            and result.error <= tol
            and result.rank <= svd_rank(A, tol)
        )
    assert results.rank.sum() < sum(map(svd_rank, matrices, tols))
    with pytest.raises(ValueError, match="different shapes"):
        _ = results.U


@pytest.mark.parametrize("dtype", ["f", "d", "F", "D"])
def test_a_stack_matches_a_loop(rng, dtype):
    stack = (complex_normal(rng, 6, 20, 17) if dtype in "FD" else rng.standard_normal((6, 20, 17))).astype(dtype)
    results = chebgpu.lowrank_batch(stack, [3] * 5 + [2])
    assert results.U.shape == (6, 20, 3) and results.V.dtype == dtype and not results.U[5, :, 2].any()
    np.testing.assert_allclose(abs(stack - results.U.astype(complex) @ results.V.mT).max(axis=(1, 2)), results.error)
    assert results.error[:5].mean() <= 1.03 * np.mean([chebgpu.lowrank(A, 3).error for A in stack[:5]])


def test_edge_cases(rng, backend):
    matrices = [np.zeros((3, 4)), np.ones((5, 1)), np.outer(range(4), range(6)), rng.standard_normal((3, 7)), np.eye(2)]
    results = chebgpu.lowrank_batch(matrices, tol=[1e-9, 1e-9, 1e-9, 1e-30, 2], effort="fast", backend=backend)
    assert results.rank.tolist() == [0, 1, 1, 3, 0] and results.error[3] == 0 and len(results[1:3]) == 2
    assert chebgpu.lowrank_batch(matrices, 2, effort="fast", backend=backend).error[[0, 1, 2, 4]].max() < 1e-13
    assert len(chebgpu.lowrank_batch([], 2, backend=backend)) == 0


def test_bad_matrices_are_named(rng, backend):
    stack = rng.standard_normal((3, 4, 5))
    stack[2, 1, 3] = np.inf
    for given, message in [
        (stack, r"matrix 2 contains infinity at index \(1, 3\)"),
        ([stack[0], stack[0, 0]], "matrix 1 has shape"),
        ([stack[0], np.empty((0, 3))], "matrix 1 .* empty"),
        ([np.zeros((600, 600))], "matrix 0 .* use lowrank"),
    ]:
        with pytest.raises(ValueError, match=message):
            chebgpu.lowrank_batch(given, 1, effort="fast", backend=backend)


def test_results_live_where_the_input_does(rng, gpu):
    stack = rng.standard_normal((2, 6, 5))
    on_device, tensors = (chebgpu.lowrank_batch(make(stack), 2, effort="fast") for make in (gpu.asarray, torch.tensor))
    assert all(isinstance(own, gpu.ndarray) for own in (on_device.U, on_device.error, on_device[0].V))
    assert all(isinstance(own, torch.Tensor) for own in (tensors.U, tensors.rank, tensors[-1].V))


def test_the_identity_is_no_trap(backend):
    assert chebgpu.lowrank_batch([np.eye(16)], 5, backend=backend).error[0] < 1 / 3
