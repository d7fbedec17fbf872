"""Smoothing on the chosen rows and columns, with factors that stay in the spans of the sketch."""

from collections.abc import Callable, Iterable

import numpy as np

from ..._backends.interface import Backend
from ..._core.arrays import Array, float_dtype, gathered, to_host
from ..._core.linalg import adjoint
from ..._sources.local import LocalSource
from ..._sources.structure import Parts
from ..formats.base import Candidate
from ..formats.lowrank import LowRankFormat
from ..formats.target import Target
from .sketch import Sketch

# Small matrices, one for each side: a factor is the sketch's basis times that.
Mixes = list[np.ndarray]


def _orthonormaliser(matrix: np.ndarray) -> np.ndarray:
    """T with orthonormal columns in matrix @ T. The bases are orthonormal on most of the core, so Cholesky will do."""
    from scipy.linalg import cholesky, get_lapack_funcs

    gram = adjoint(matrix) @ matrix
    triangle = cholesky(gram, check_finite=False)
    return np.asarray(get_lapack_funcs("trtri", [triangle])(triangle)[0])


class InSpans(LowRankFormat):
    """Another format, with each factor held to the span of a basis."""

    def __init__(self, inner: LowRankFormat, backend: Backend, bases: list[np.ndarray]) -> None:
        self.inner, self.backend, self.bases = inner, backend, bases

    def for_smoothing(self, parts: Parts) -> Parts:
        return self.inner.for_smoothing(parts)

    def bends(self, parts: Parts, curvatures: Parts) -> list[Array]:
        return self.inner.bends(parts, curvatures)

    def clearance(self, p: int) -> float:
        """Little, since each unknown averages the rounding of many rows."""
        return 3 * max(p, 16)

    def restriction(self, parts: Parts, row_scale: Array) -> Callable[[Parts], Parts]:
        """An orthogonal projection in the preconditioner's variables. Single precision is ample for a direction."""
        also = self.inner.restriction(parts, row_scale)
        narrow = float_dtype(parts[0].dtype.kind == "c", True)
        scales = np.split(to_host(row_scale).astype(float), [len(parts[0])])
        pairs = []
        for basis, scale in list(zip(self.bases, scales, strict=True))[: 2 - self.inner.has_twin_parts]:
            scale = scale[:, None] / scale.mean()
            frame = (basis / scale) @ _orthonormaliser(basis / scale)
            pairs.append([self.backend.asarray(own, narrow) for own in (frame / scale, adjoint(frame * scale))])

        def projected(slopes: Parts) -> Parts:
            slopes = slopes if also is None else also(slopes)
            found = []
            for (out, into), slope in zip(pairs, slopes, strict=False):
                size = abs(slope).max() + 1e-30  # which keeps it within single precision
                found.append((out @ (into @ (slope / size).astype(narrow))).astype(slope.dtype) * size)
            return found if also is None else also([2 * found[0], 0 * found[0]])

        return projected


class Core:
    def __init__(self, sketch: Sketch, backend: Backend, form: LowRankFormat) -> None:
        entries = backend.asarray(sketch.core())
        self.target = Target(
            LocalSource(backend, entries, None, backend.panel_bytes, 0), "A", form.structure, even=True
        )
        self.whole_bases, self.chosen, self.host = sketch.bases, sketch.chosen, sketch.host
        self.bases = [basis[chosen] for basis, chosen in zip(sketch.bases, sketch.chosen, strict=True)]
        self.form = InSpans(form, backend, self.bases)
        self.frames = [_orthonormaliser(basis) for basis in self.bases[: 2 - sketch.is_mirrored]] * (
            1 + sketch.is_mirrored
        )

    def candidate(self, mixes: Mixes) -> Candidate:
        return Candidate(parts := self.parts(mixes), self.target.error(parts))

    def parts(self, mixes: Mixes) -> Parts:
        return self.target.scaled([basis @ mix for basis, mix in zip(self.bases, mixes, strict=True)])

    def mixes(self, parts: Parts) -> Mixes:
        return self.nearest(self.target.unscaled(self.form.for_smoothing(self.target.widened(gathered(parts)))))

    def nearest(self, factors: Iterable[np.ndarray]) -> Mixes:
        """To these factors of the core, by least squares."""
        triples = zip(self.frames, self.bases, factors, strict=True)
        return [T @ (adjoint(T) @ (adjoint(basis) @ factor)) for T, basis, factor in triples]

    def factors(self, parts: Parts) -> Parts:
        """Of the whole matrix."""
        pairs = zip(self.whole_bases, self.mixes(parts), strict=True)
        if self.form.inner.has_twin_parts:
            return self.form.for_smoothing([basis @ mix for basis, mix in pairs])
        return list(self.host.each(lambda pair: pair[0] @ pair[1], pairs))

    def restricted(self, factors: Parts) -> Mixes:
        """From factors of the whole matrix."""
        return self.nearest(factor[chosen] for factor, chosen in zip(factors, self.chosen, strict=True))
