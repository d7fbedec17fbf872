"""A cross of rows and columns that stands for a large matrix whose singular values fall fast."""

from collections.abc import Sequence

import numpy as np

from ..._backends.interface import Backend, FitBatch
from ..._core.arrays import Array, namespace, to_host
from ..._sources.blocks import Block
from ..._sources.local import LocalSource
from ..._sources.structure import Parts
from ..formats.target import Target

SAMPLES_PER_RANK = 32


def is_worthwhile(target: Target, rank: int) -> bool:
    return min(target.shape) >= 4 * SAMPLES_PER_RANK * rank


def _sampled(factor: Array) -> np.ndarray:
    """Rows at even steps of leverage, which is high where the singular vectors change fast, and at its peaks."""
    leverage = to_host((abs(namespace(factor).linalg.qr(factor)[0]) ** 2).sum(axis=1))
    mass = np.cumsum(leverage + 0.1 * leverage.mean())
    steps = np.searchsorted(mass, np.linspace(0, mass[-1], SAMPLES_PER_RANK * factor.shape[1], endpoint=False))
    return np.unique(np.r_[steps, len(factor) - 1, np.argsort(-leverage)[: 2 * factor.shape[1]]])


def _chosen_rows(backend: Backend, block: Block, factors: Sequence[Array]) -> tuple[Array, int, Array]:
    """`factors[0]` has each row's place in the strip, or -1."""
    rows = backend.xp.flatnonzero(factors[0] >= 0)
    return factors[0][rows], block.origin[1], block.data[rows]


class Cross:
    def __init__(self, target: Target, factors: Parts) -> None:
        backend, xp = target.backend, target.xp
        rows, columns = map(_sampled, factors)
        self.start = factors
        places = np.full(target.shape[0], -1)
        places[rows] = np.arange(len(rows))
        self.target, self.strip = target, xp.empty((len(rows), target.shape[1]), target.wide)
        for at, first, entries in target.source.map(_chosen_rows, [backend.asarray(places), None]):
            self.strip[at, first : first + entries.shape[1]] = entries
        self.strip *= 2.0**-target.exponent
        core = xp.ascontiguousarray(self.strip[:, backend.asarray(columns)])
        self.core = Target(LocalSource(backend, core, None, target.source.panel_bytes, 0), "A", target.structure)

    def lifted(self, core_factors: Parts) -> Parts:
        """V for all columns, from the sampled rows. U is only a start for the next sweep."""
        left = self.core.unscaled(core_factors)[0]
        right = self.target.backend.fit(FitBatch(left[None], self.strip.T)).x
        right = self.target.xp.linalg.qr(right)[0]
        return [self.start[0] @ (self.start[1].T @ right.conj()), right]
