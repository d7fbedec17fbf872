"""Starting factors: from nothing, or from factors of another rank."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Array, to_host
from .._backends.interface import Backend
from .._sources.blocks import Block
from .gauge import balanced, column_sizes, random_like
from .target import Factors, Target

OVERSAMPLING = 8


def _joined(xp: Any, factors: Factors, more: Factors) -> Factors:
    return [xp.concatenate(list(pair), axis=1) for pair in zip(factors, more, strict=True)]


def falls_fast(sigma: np.ndarray) -> bool:
    """For the singular values beyond the rank. A drop to a flat floor does not count."""
    return len(sigma) > 4 and sigma[2] < 0.2 * sigma[0] and sigma[4] < 0.2 * sigma[2]


def add_singular_vectors(
    target: Target, factors: Factors, count: int, rng: np.random.Generator, power_steps: int = 1
) -> tuple[Factors, np.ndarray]:
    """Appends the leading terms of a randomised SVD of the residual. Also returns the singular values that it saw."""
    xp = target.xp
    short = int(np.argmin(target.shape))
    width = min(count + OVERSAMPLING, target.shape[short])
    probe = random_like(rng, factors[short], width)
    for _ in range(power_steps + 1):
        basis = xp.linalg.qr(target.residual_times(factors, 1 - short, probe))[0]
        probe, triangle = xp.linalg.qr(target.residual_times(factors, short, basis.conj()))
        probe = probe.conj()
        inner_short, sigma, inner_long = xp.linalg.svd(triangle)
        if width == target.shape[short] or falls_fast(to_host(sigma)[count:]):  # a power step would add nothing
            break
    root = xp.sqrt(xp.maximum(sigma[:count], 1e-18 * sigma[0]))
    more = [probe.conj() @ (inner_short[:, :count] * root), basis @ (inner_long[:count].T * root)]
    return _joined(xp, factors, more[::-1] if short else more), to_host(sigma)


def add_random(target: Target, factors: Factors, count: int, size: float, rng: np.random.Generator) -> Factors:
    """Appends random components whose sum has entries of about this size."""
    each = (size / math.sqrt(count)) ** (1 / target.order)
    return _joined(target.xp, factors, [each * random_like(rng, factor, count) for factor in factors])


def truncated(factors: Factors, rank: int) -> Factors:
    """At most `rank` of the largest components. Dead ones go too, since no gradient would revive them."""
    factors = balanced(factors)
    sizes = to_host(math.prod(column_sizes(factor) for factor in factors))
    return [factor[:, : min(rank, int((sizes > 1e-15 * sizes.max(initial=0)).sum()))] for factor in factors]


def _entries(backend: Backend, block: Block, _: Sequence[None]) -> tuple[tuple[int, ...], Array]:
    return block.origin, block.data.copy() if block.weights is None else backend.xp.where(
        block.weights > 0, block.data, 0
    )


def dense(target: Target) -> Array:
    """All entries, scaled, with 0 for the missing ones."""
    whole = target.xp.empty(target.shape, target.wide)
    for origin, entries in target.source.map(_entries, [None] * target.order):
        whole[tuple(slice(first, first + n) for first, n in zip(origin, entries.shape, strict=True))] = entries
    whole *= 2.0**-target.exponent
    return whole


def exact(target: Target) -> Factors:
    """The entries themselves along the longest axis, and unit vectors along the others."""
    xp, longest = target.xp, int(np.argmax(target.shape))
    others = [n for axis, n in enumerate(target.shape) if axis != longest]
    indices = np.unravel_index(np.arange(target.full_rank), others)
    factors = [
        xp.asarray((np.arange(n)[:, None] == index).astype(target.wide))
        for n, index in zip(others, indices, strict=True)
    ]
    factors.insert(longest, xp.moveaxis(dense(target), longest, 0).reshape(-1, target.full_rank))
    return factors
