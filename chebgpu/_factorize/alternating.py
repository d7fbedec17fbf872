"""Alternating minimisation: each factor in turn is the exact minimax fit for the others."""

from collections.abc import Callable, Iterator

import numpy as np
import nvtx

from .._backends.interface import Status
from .._formats.gauge import as_basis, random_like
from .._formats.target import Factors, Target


def sweeps(
    target: Target, factors: Factors, rng: np.random.Generator, between_blocks: Callable[[], None]
) -> Iterator[tuple[Factors, float]]:
    """The factors and their error after each sweep. That error is the one number that a sweep reads back."""
    xp = target.xp
    spare = [random_like(rng, factor, factor.shape[1]) for factor in factors]
    supports = [None] * target.order
    while True:
        with nvtx.annotate("sweep", domain="chebgpu"):
            for axis in range(target.order):
                factors = as_basis(factors, axis, spare)
                output = target.fit(factors, axis, supports[axis], between_blocks)
                solved = output.status <= Status.UNCONVERGED
                factors[axis] = xp.where(solved[:, None], output.x, factors[axis])
                supports[axis] = xp.where(solved[:, None], output.support, -1)
            error = float(xp.where(solved, output.error, np.inf).max())
        yield factors, error
