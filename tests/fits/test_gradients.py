import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from jax.test_util import check_grads

import chebgpu


def leaves(*arrays):
    return [torch.tensor(np.asarray(array, float), requires_grad=True) for array in arrays]


def outputs(V, a, weights=None):
    result = chebgpu.fit(V, a, weights=weights)
    return result.x, result.error


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("shapes", [((9, 2), (9,), (9,)), ((9, 2), (3, 9), ()), ((2, 1, 7, 2), (2, 7), (2, 1, 1))])
def test_against_finite_differences(rng, shapes, x64):
    V, a, weights = rng.standard_normal(shapes[0]), rng.standard_normal(shapes[1]), 1 + rng.random(shapes[2])
    inputs = leaves(V, a, weights)
    assert torch.autograd.gradcheck(outputs, inputs) and torch.autograd.gradgradcheck(outputs, inputs)
    check_grads(jax.jit(outputs), tuple(map(jnp.asarray, (V, a, weights))), order=2, eps=1e-6, atol=1e-4, rtol=1e-4)
    assert np.array_equal(outputs(*inputs)[0].detach(), outputs(V, a, weights)[0])


def test_ties_give_a_subgradient(rng, x64):
    V, a = np.kron(np.eye(2), np.ones((3, 1))), np.array([1, -1, 1, 0.3, 0.2, np.nan])
    weights = np.array([1, 1, 1, 1, 1, 0.0])
    inputs = leaves(V, a, weights)
    x, error = outputs(*inputs)
    assert all(own.isfinite().all() for own in torch.autograd.grad(x.sum(), inputs, retain_graph=True))
    for slope in (torch.autograd.grad(error, inputs[1])[0].numpy(), jax.grad(lambda a: outputs(V, a, weights)[1])(a)):
        moves = rng.standard_normal((200, 6)) * weights
        assert (outputs(V, a + moves, weights)[1] >= 1 + moves @ slope - 1e-12).all()


def test_an_interpolation_has_the_gradient_of_a_solve(rng):
    assert torch.autograd.gradcheck(
        outputs, leaves(rng.standard_normal((3, 3)), rng.standard_normal((2, 3))), atol=1e-6
    )


def test_single_precision_and_mixed_inputs(rng):
    V, a = rng.standard_normal((30, 3)), rng.standard_normal((4, 30))
    plain = chebgpu.fit(V, a)
    tensor = torch.tensor(a, dtype=torch.float32, requires_grad=True)
    chebgpu.fit(V.astype("f"), tensor).error.sum().backward()
    by_jax = jax.jit(jax.vmap(jax.grad(lambda row: chebgpu.fit(V, row).error)))(a)
    for slopes in (tensor.grad, by_jax):
        np.testing.assert_allclose(np.take_along_axis(np.asarray(slopes), plain.support, 1), plain.dual, atol=1e-5)
    with torch.no_grad():
        assert not chebgpu.fit(V, tensor).x.requires_grad
    narrow = jax.jit(lambda a: chebgpu.fit(V, a))(a)
    assert (abs(a.astype("f") - np.asarray(narrow.x, float) @ V.T).max(axis=1) <= narrow.error).all()


def test_nested_vmaps_over_different_arguments(rng, x64):
    V, a = rng.standard_normal((2, 12, 3)), rng.standard_normal((3, 4, 12))
    found = jax.vmap(lambda own: jax.vmap(lambda rows: chebgpu.fit(own, rows))(a))(V)
    np.testing.assert_allclose(found.x, chebgpu.fit(V[:, None, None], a).x, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{"bounds": (0, 1)}, {"strict": True}, {"constraints": (np.ones(2), 0, 1)}, {"real": True}]
)
def test_variants_run_but_refuse_a_gradient(rng, options, x64):
    V, a = rng.standard_normal((9, 2)) * (1 + 1j if "real" in options else 1), rng.standard_normal(9)
    expected, result = chebgpu.fit(V, a, **options).error, chebgpu.fit(V, *leaves(a), **options)
    assert result.error.item() == expected == jax.jit(lambda a: chebgpu.fit(V, a, **options).error)(a)
    with pytest.raises(NotImplementedError, match="no gradient"):
        result.x.sum().backward()
    with pytest.raises(NotImplementedError, match="no gradient"):
        jax.grad(lambda a: chebgpu.fit(V, a, **options).error)(a)


def test_one_sided_fits_refuse_a_gradient(rng):
    V, a = rng.random((9, 2)), rng.random(9)
    with pytest.raises(NotImplementedError, match="one-sided"):
        chebgpu.one_sided(V, *leaves(a), 2).error.backward()
    with pytest.raises(NotImplementedError, match="one-sided"):
        jax.grad(lambda a: chebgpu.one_sided(V, a, 2).error)(a)


def test_neither_library_is_imported_unasked():
    code = "import sys, chebgpu; chebgpu.fit([[1], [1]], [0, 1]); assert not {'torch', 'jax'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
