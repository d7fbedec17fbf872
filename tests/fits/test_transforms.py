"""vmap, forward mode and compile in PyTorch, sharding in JAX, and products with a result in both."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import torch

import chebgpu


@pytest.fixture
def tensors(rng):
    return torch.tensor(rng.standard_normal((20, 3))), torch.tensor(rng.standard_normal((4, 20)))


def test_vmap_is_the_batch(tensors):
    V, a = tensors
    batch, mapped = chebgpu.fit(V, a), torch.vmap(lambda column: chebgpu.fit(V, column), in_dims=1)(a.T)
    assert torch.allclose(mapped.x, batch.x) and torch.equal(mapped.support, batch.support)
    nested = torch.vmap(lambda basis: torch.vmap(lambda row: chebgpu.fit(basis, row).x)(a))(torch.stack([V, 2 * V]))
    assert torch.allclose(nested, torch.stack([batch.x, batch.x / 2]))
    bounded = torch.vmap(lambda row: chebgpu.fit(V, row, bounds=(0, None)).x)(a)
    assert torch.allclose(bounded, chebgpu.fit(V, a, bounds=(0, None)).x)


def test_forward_mode_matches_differences(tensors):
    V, a = tensors
    way = torch.ones_like(V)
    expected = (chebgpu.fit(V + 1e-7 * way, a).x - chebgpu.fit(V - 1e-7 * way, a).x) / 2e-7
    assert torch.allclose(torch.func.jvp(lambda basis: chebgpu.fit(basis, a).x, (V,), (way,))[1], expected, atol=1e-5)
    with torch.autograd.forward_ad.dual_level():
        x = chebgpu.fit(torch.autograd.forward_ad.make_dual(V, way), a).x
        assert torch.allclose(torch.autograd.forward_ad.unpack_dual(x).tangent, expected, atol=1e-5)
    with pytest.raises(NotImplementedError, match="strict"):
        torch.func.jvp(lambda basis: chebgpu.fit(basis, a, strict=True).x, (V,), (way,))


def test_compile_keeps_the_gradient(tensors):
    V, a = tensors[0], tensors[1].requires_grad_()
    compiled = torch.compile(lambda rows: chebgpu.fit(V, 2 * rows).error.sum(), backend="eager")
    (slopes,) = torch.autograd.grad(compiled(a), a)
    assert torch.allclose(slopes.abs().sum(axis=1), torch.full((4,), 2.0, dtype=torch.float64))


def test_products_with_a_result_carry_gradients(rng):
    result = chebgpu.lowrank(rng.standard_normal((7, 5)), 2, effort="fast")
    x, y = torch.ones(7, requires_grad=True), torch.ones(5, requires_grad=True)
    ((x @ result).sum() + (result @ y).sum() + result.rmatvec(x).sum()).backward()
    dense = result.to_dense()
    np.testing.assert_allclose(np.r_[x.grad, y.grad], np.r_[2 * dense.sum(axis=1), dense.sum(axis=0)], rtol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda v: (result @ v).sum())(np.ones(5)), dense.sum(axis=0), rtol=1e-4)
    of_tensors = chebgpu.LowRank(*map(torch.tensor, result.factors))
    np.testing.assert_allclose(torch.func.grad(lambda v: (v @ of_tensors).sum())(x), dense.sum(axis=1), rtol=1e-5)


def test_a_sharded_array():
    script = """
import chebgpu, jax, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
a = np.random.default_rng(0).standard_normal((4, 20)).astype("f")
spread = jax.device_put(a, NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows")))
assert len(spread.devices()) == 2
assert np.allclose(chebgpu.fit(np.ones((20, 1)), spread).error, np.ptp(a, axis=1) / 2)
assert isinstance(chebgpu.lowrank(spread, 1, effort="fast").U, jax.Array)
assert np.array_equal(chebgpu.compress(spread, 0).to_dense(), a)
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
