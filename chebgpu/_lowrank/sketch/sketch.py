"""Some whole rows and columns of a matrix, and bases from them near whose spans all its rows and columns lie."""

import numpy as np

from ..._backends.interface import Backend
from ..._core.linalg import adjoint
from ..._sources.blocks import Block
from ..._sources.scan import Peaks, block_peaks
from ..._sources.source import Source
from ..._sources.submatrices import diagonal, submatrices
from .probe import Probe, tails

_LEAST_SINGULAR_VALUE = 1e-14  # of the largest; below it a direction is rounding
_OUTLYING, _OUTLIER_ROUNDS = 4, 6
_ROWS_AT_ONCE = 1024


def farthest_points(points: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    """`count` more rows, each as far as can be from those before it."""
    points = np.ascontiguousarray(points).view(float).astype(np.float32)
    halves = np.einsum("ij,ij->i", points, points) / 2
    nearness = np.full(len(points), -np.inf, np.float32)  # half of |x|², less half of the least squared distance
    for first in range(0, len(known), 16):
        some = known[first : first + 16]
        nearness = np.maximum(nearness, (points[some] @ points.T - halves[some, None]).max(axis=0))
    nearness[known] = np.inf
    chosen = np.empty(min(count, len(points) - len(known)), int)
    for k in range(len(chosen)):
        chosen[k] = row = (halves - nearness).argmax()
        np.maximum(nearness, points @ points[row] - halves[row], out=nearness)
        nearness[row] = np.inf
    return chosen


def pivoted_rows(rows: np.ndarray, most: int, least_length: float) -> np.ndarray:
    """Each is the longest, once its share along those before it is taken off."""
    rest, found = rows.copy(), list[int]()
    while len(found) < min(most, len(rows)) and (lengths := np.linalg.norm(rest, axis=1)).max() > least_length:
        found.append(row := int(lengths.argmax()))
        rest -= np.outer(rest @ (along := rest[row] / lengths[row]).conj(), along)
    return np.array(found, int)


class Sketch:
    """All of it is on the host, in units of `unit`. Each list has one item for the rows, and one for the columns."""

    def __init__(self, source: Source, host: Backend, probe: Probe, rng: np.random.Generator) -> None:
        self.source, self.host, self.rng = source, host, rng
        self.unit, self.is_mirrored = probe.unit, probe.is_mirrored
        self.chosen = [np.empty(0, int)] * 2
        # In pieces as they were read: all rows on the chosen columns, and all columns on the chosen rows.
        self.strips: list[list[np.ndarray]] = [[], []]
        self.bases: list[np.ndarray] = []
        # A kernel is least smooth there, and no strip shows it for the other rows.
        self.diagonal = diagonal(source) / self.unit if self.is_mirrored else None

    def read(self, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        """The strips of these rows and columns."""
        if self.is_mirrored:  # rows are the faster to read
            down = across = submatrices(self.source, [(rows, None)])[0].T
        else:
            down, across = submatrices(self.source, [(None, columns), (rows, None)])
            across = across.T
            across /= self.unit
        down /= self.unit
        return [down, across]

    def add(self, wanted: list[np.ndarray]) -> None:
        new = [np.setdiff1d(own, known) for own, known in zip(wanted, self.chosen, strict=True)]
        new = [new[0]] * 2 if self.is_mirrored else new
        for pieces, strip in zip(self.strips, self.read(*new), strict=True):
            pieces += [strip] * bool(strip.size)
        self.chosen = [np.r_[known, own] for known, own in zip(self.chosen, new, strict=True)]

    def add_at_random(self, count: int) -> None:
        """With the ends, which are the hardest where the points lie in order."""
        self.add([np.r_[0, n - 1, self.rng.choice(n, min(n, count), replace=False)] for n in self.source.shape])

    def add_farthest(self, count: int, width: int) -> None:
        """Up to `count` in all, spread out in the first `width` directions."""
        pairs = list(zip(self.bases, self.chosen, strict=True))[: 2 - self.is_mirrored]
        found = self.host.each(
            lambda pair: farthest_points(pair[0][:, :width], pair[1], max(count - len(pair[1]), 0)), pairs
        )
        self.add(list(found) * (1 + self.is_mirrored))

    def core(self) -> np.ndarray:
        return np.hstack([piece[self.chosen[0]] for piece in self.strips[0]])

    def _strips_times(self, side: int, matrix: np.ndarray) -> np.ndarray:
        pieces = self.strips[side]
        shares = np.split(matrix, np.cumsum([piece.shape[1] for piece in pieces[:-1]]))
        out = np.zeros((len(pieces[0]), matrix.shape[1]), matrix.dtype)

        def fill(first: int) -> None:
            for piece, share in zip(pieces, shares, strict=True):
                out[first : first + _ROWS_AT_ONCE] += piece[first : first + _ROWS_AT_ONCE] @ share

        list(self.host.each(fill, range(0, len(out), _ROWS_AT_ONCE)))
        return out

    def build(self, width: int) -> None:
        """The bases extend the core's leading singular vectors to all rows and columns, as in Nyström's method.

        Then A is near bases[0] * values @ bases[1].T. A mirrored sketch has one basis, and values of either sign.
        """
        core = self.core()
        if 2 * width < min(core.shape):
            frame = np.linalg.qr(core @ self.rng.standard_normal((core.shape[1], width + 8)))[0]
        else:
            frame = np.eye(len(core))
        inner = adjoint(frame) @ core
        if self.is_mirrored:
            values, left = np.linalg.eigh(inner @ frame)
            order = np.argsort(-abs(values))
            values, left = values[order], frame @ left[:, order]
            right = left.T
        else:
            left, values, right = np.linalg.svd(inner, full_matrices=False)
            left = frame @ left
        outside = np.linalg.norm(core - frame @ inner)
        self.tails = np.maximum(tails(np.r_[abs(values), outside], len(core) + 1, core.shape[1] + 1), 1e-17)
        kept = max(1, min(width, int((abs(values) > _LEAST_SINGULAR_VALUE * abs(values[0])).sum())))
        self.values = values = values[:kept]
        first = self._strips_times(0, adjoint(right[:kept]) / values)
        self.bases = [first, first if self.is_mirrored else self._strips_times(1, left[:, :kept].conj() / values)]

    def take_in_outliers(self, width: int, most: int) -> None:
        """A chosen row of a basis has length 1 at most. A much longer one is extrapolated, as in a sparse tail."""
        for _ in range(_OUTLIER_ROUNDS):
            wanted = []
            for basis, chosen in zip(self.bases, self.chosen, strict=True):
                far = np.flatnonzero(np.einsum("ij,ij->i", basis, basis.conj()).real > _OUTLYING**2)
                count = max(min(most - len(chosen), width // 4), 4)
                wanted.append(far[pivoted_rows(basis[far], count, _OUTLYING)])
            if not any(map(len, wanted)):
                return
            self.add(wanted)
            self.build(width)

    def peaks(self, factors: list[np.ndarray]) -> Peaks:
        """Of each row on the chosen columns, and of each column on the chosen rows; and on a kernel's diagonal."""
        found = []
        for side in range(2 - self.is_mirrored):
            pieces, others = self.strips[side], factors[1 - side][self.chosen[1 - side]]
            shares = np.split(others, np.cumsum([piece.shape[1] for piece in pieces[:-1]]))
            pairs = zip(pieces, shares, strict=True)
            tops = [block_peaks(self.host, Block(own, None, (0, 0)), [factors[side], share])[0] for own, share in pairs]
            found.append(np.max(tops, axis=0))
        if self.diagonal is not None:
            found[0] = np.maximum(found[0], abs(np.einsum("ij,ij->i", *factors) - self.diagonal))
        return Peaks(found[0], found[-1])
