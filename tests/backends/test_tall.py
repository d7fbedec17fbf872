"""A few fits with very many rows, which a GPU solves on working sets."""

import numpy as np
import pytest
from oracles import assert_certified, complex_normal, member

import chebgpu
from chebgpu._backends.cuda import tall


@pytest.fixture
def answers(monkeypatch):
    """For each batch that was taken as tall, whether its working sets solved it."""
    found, solve = [], tall.solve

    def recorded(*arguments):
        output = solve(*arguments)
        found.append(output is not None)
        return output

    monkeypatch.setattr(tall, "solve", recorded)
    monkeypatch.setattr(tall, "LEAST_ROWS_PER_UNKNOWN", 400)
    return found


@pytest.mark.parametrize("kind", ["noise", "smooth", "weights", "own bases", "complex", "transposed"])
def test_the_proof_holds_for_all_rows(rng, gpu, answers, kind):
    V, a, weights = rng.standard_normal((3000, 3)), rng.standard_normal((2, 3000)), None
    if kind == "smooth":
        t = np.linspace(-1, 1, 3000)
        V, a = np.vander(t, 5), np.exp([t, 3 * t])
    elif kind == "weights":
        weights = rng.random(3000) * (np.arange(3000) % 1000 > 400)
        a[:, weights == 0] = V[weights == 0] = np.nan
    elif kind == "own bases":
        V = rng.standard_normal((2, 3000, 3))
    elif kind == "complex":
        V, a = complex_normal(rng, 3000, 2), complex_normal(rng, 2, 3000)
    elif kind == "transposed":
        a = np.asfortranarray(a)
    fit = chebgpu.fit(V, a, weights=weights, backend="cuda")
    assert answers == [True]
    for k in range(2):
        assert_certified(V[k] if V.ndim == 3 else V, a[k], member(fit, k), weights, rtol=1e-7)


def test_bounds_and_single_precision(rng, gpu, answers):
    V, a = rng.standard_normal((2500, 3), np.float32), rng.standard_normal((3, 2500), np.float32)
    found, expected = (chebgpu.fit(V, a, bounds=(0.01, 1), backend=name) for name in ("cuda", "cpu"))
    assert answers == [True] and found.converged.all()
    np.testing.assert_allclose(found.error, expected.error, rtol=1e-6)
    np.testing.assert_array_equal(found.support, expected.support)
    np.testing.assert_allclose(found.bound_dual, expected.bound_dual, atol=1e-6)


def test_a_rare_feature_and_a_bad_entry(rng, gpu, answers):
    V, a = np.c_[rng.standard_normal((2000, 2)), np.arange(2000) == 777], rng.standard_normal(2000)
    assert chebgpu.fit(V, a, backend="cuda").error == pytest.approx(chebgpu.fit(V, a, backend="cpu").error)
    V[1234, 1] = np.nan
    with pytest.raises(ValueError, match=r"NaN at index \(1234, 1\)"):
        chebgpu.fit(V, a, backend="cuda")
    assert not answers[-1]
