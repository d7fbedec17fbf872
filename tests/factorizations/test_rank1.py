import itertools

import numpy as np
import pytest
from oracles import hilbert, true_error

import chebgpu

STALLING = np.array(
    [[[1, 1, 1], [0, 2, 2], [1, 0, 0]], [[1, 1, 1], [2, 1, 1], [0, 1, 0]], [[1, 1, 1], [2, 1, 2], [0, 0, 2]]]
)


def brute_force(A):
    """Over all signs of u and v, zero included: bisection, with Floyd and Warshall's test for feasibility."""
    m, n = A.shape
    signs = np.array([pattern for pattern in itertools.product((1, -1, 0), repeat=m + n) if pattern[0] >= 0])
    agree = signs[:, :m, None] * signs[:, None, m:]
    low, high = 0.0, abs(A).max()
    for _ in range(36):
        level = (low + high) / 2
        possible = np.where(agree == 0, abs(A) <= level, agree * A + level > 0).all(axis=(1, 2))
        b, used = agree[possible] * A, agree[possible] != 0
        distance = np.full((len(b), m + n, m + n), 1e9)
        distance[:, m:, :m] = np.where(used, np.log(abs(b + level) + 1e-300), 1e9).mT
        distance[:, :m, m:] = np.where(b > level, -np.log(abs(b - level) + 1e-300), 1e9)
        for k in range(m + n):
            distance = np.minimum(distance, distance[:, :, k, None] + distance[:, None, k])
        low, high = (low, level) if (np.einsum("kii->ki", distance) >= 0).all(axis=1).any() else (level, high)
    return high


@pytest.mark.parametrize("kind", ["gaussian", "integer", "binary"])
def test_agrees_with_brute_force(backend, rng, kind):
    for _ in range(8 if backend == "cpu" else 2):
        A = rng.standard_normal((4, 4))
        A = {"gaussian": A, "integer": np.round(1.5 * A), "binary": 1.0 * (A > 0)}[kind]
        result = chebgpu.rank1(A, backend=backend)
        assert result.optimal and result.rank == 1
        np.testing.assert_allclose([result.error, true_error(A, result), result.lower_bound], brute_force(A), atol=1e-7)


def test_proves_larger_matrices(rng):
    for A in (
        rng.standard_normal((20, 20)),
        rng.random((200, 150)),
        np.eye(30),
        np.zeros((3, 4)),
        np.outer([1, -2, 0], [3, 4]),
    ):
        result = chebgpu.rank1(A)
        assert result.optimal and result.error <= chebgpu.lowrank(A, 1).error + 1e-12
        assert chebgpu.alternance(A, result, tol=1e-7).holds


def test_the_time_limit_leaves_a_valid_bound(rng):
    A = rng.standard_normal((40, 40))
    hurried, proven = chebgpu.rank1(A, time_limit=0), chebgpu.rank1(A)
    assert proven.optimal and not hurried.optimal and hurried.lower_bound <= proven.error <= hurried.error


def test_corrections_pass_the_point_where_alternating_stalls(backend):
    stalled = chebgpu.cp(STALLING, 1, init=[np.ones((3, 1))] * 3, method="alternating", backend=backend)
    assert stalled.error == pytest.approx(1)
    result = chebgpu.rank1(STALLING, backend=backend)
    assert result.error == pytest.approx(0.8735059, abs=1e-7) and result.optimal is False
    assert 0.5 < result.lower_bound <= result.error and chebgpu.alternance(STALLING, result, tol=1e-6).holds


def test_alternance_tells_a_minimax_result_from_svd():
    A = hilbert(30, 25)
    result = chebgpu.lowrank(A, 3, effort="best")
    found, residual = chebgpu.alternance(A, result), A - result.to_dense()
    np.testing.assert_allclose(residual[tuple(found.indices.T)], found.signs * result.error, rtol=1e-3)
    assert found.holds and min(np.unique(found.indices[found.members, 0], return_counts=True)[1]) >= 4
    left, sigma, right = np.linalg.svd(A)
    assert chebgpu.alternance(A, (left[:, :3] * sigma[:3], right[:3].T)).holds is False
    ones = chebgpu.LowRank(np.ones((2, 1)), np.ones((2, 1)))
    assert chebgpu.alternance([[2, 0], [0, 2]], ones).holds and not chebgpu.alternance([[2, 2], [0, 0]], ones).holds
    assert chebgpu.alternance(STALLING, [np.ones((3, 2))] * 3).holds is None


@pytest.mark.parametrize(
    ("A", "message"), [([[1, np.nan]], "NaN at index"), ([1, 2], "its shape is"), ([[1j]], "real")]
)
def test_bad_input_is_named(A, message):
    with pytest.raises((ValueError, TypeError), match=message):
        chebgpu.rank1(A)
