"""The strips, and the bases from them. Each list has one item for the rows, and one for the columns."""

import bisect
import math
import time

import numpy as np

from ..._core.arrays import Array, is_single, to_host
from ..._core.linalg import EPS, EPS_SINGLE, adjoint, leading_singular
from ..._core.selection import farthest_points, pivoted_rows
from ..._sources.blocks import Block, cut
from ..._sources.local import LocalSource
from ..._sources.scan import Peaks, allowed_asymmetry, block_peaks
from ..._sources.structure import Parts
from ..._sources.submatrices import blocks_at, diagonal
from ..engine.monitor import Monitor
from ..formats.components import joined
from ..formats.lowrank import falls_fast
from ..formats.target import Target
from . import completion
from .plan import Plan

_FIRST_LINES, _FIRST_LINES_ON_DISK = 28, 160  # each reading of a file is a pass
_LEAST_SINGULAR_VALUE = 1e-14  # of the largest; below it a direction is rounding
_OUTLYING, _OUTLIER_ROUNDS = 4, 6
_ROWS_AT_ONCE = 1024
# Of the tail, when the rank doubles. Photographs give 0.55 and more, and are never symmetric.
_SLOWEST_FALL, _SLOWEST_SYMMETRIC_FALL, _SLOW_FALL = 0.4, 0.56, 0.1
_MOST_PLUNGING_RANK = 20
_FILLING_NOISE = {False: 0.5, True: 20}  # times the tolerance; by whether only the rank is wanted


class Sketch:
    """Entries are scaled so that weights are about 1, and count in units of `unit`. Its arrays are on the backend."""

    def __init__(self, monitor: Monitor, tol: float | None, most_lines: int, rng: np.random.Generator) -> None:
        self.monitor, self.source, self.form, self.rng = monitor, monitor.target.source, monitor.format, rng
        self.backend, self.xp, self.most_lines, self.tol = self.source.backend, self.source.backend.xp, most_lines, tol
        self.chosen = [np.empty(0, int)] * 2
        self.strips: list[list[Block]] = [[], []]  # in pieces: all rows on the chosen columns, and the reverse
        self.bases: Parts = []
        self.crossed = self.chosen  # lines that the first answer needed
        self.seconds, self.is_known_symmetric, self.density = 0.0, False, 1.0
        self.is_rough = True  # while it only has to show the rank
        self.noise = math.inf  # about the error of the values in the place of missing entries
        count = min(_FIRST_LINES if self.source.reads_lines_cheaply else _FIRST_LINES_ON_DISK, most_lines)
        # With the ends, which are the hardest where the points lie in order.
        lines = [np.unique(np.r_[0, n - 1, rng.choice(n, min(n, count), replace=False)]) for n in self.source.shape]
        lines[1] = lines[0] if len(set(self.source.shape)) == 1 else lines[1]
        across, down = blocks_at(self.source, [(lines[0], None), (None, lines[1])])
        self._choose_scales(down, across.reversed())
        self._append(lines, [down, across.reversed()])
        # A kernel is least smooth on its diagonal, and no strip shows that for the other rows.
        has_diagonal = self.is_symmetric and not self.source.is_weighted
        self.diagonal = self.backend.asarray(diagonal(self.source) / self.unit) if has_diagonal else None
        self.build(count)

    def _choose_scales(self, down: Block, across: Block) -> None:
        """Weights that are a row's times a column's only scale the matrix. Their geometric means find those scales."""
        xp, is_square = self.xp, down.data.shape == across.data.shape and down.data.dtype.kind == "f"
        largest = max(float(abs(block.data).max()) for block in (down, across))
        allowed = 64 * (EPS_SINGLE if is_single(self.source.dtype) else EPS) * largest
        allowed = max(allowed, allowed_asymmetry(self.tol, largest) * self.form.has_twin_parts)
        self.is_symmetric = self.form.has_twin_parts or (
            is_square and float(abs(down.data - across.data).max()) <= allowed
        )
        self.scales = [xp.ones((n, 1)) for n in self.source.shape]
        if down.weights is not None:
            self.is_symmetric = self.form.has_twin_parts or (
                self.is_symmetric and bool((down.weights == across.weights).all())
            )
            self.density = max(float((down.weights > 0).mean()), 0.2)
            logs = [xp.log(block.weights + (block.weights == 0)) for block in (down, across)]
            counts = [(block.weights > 0).sum(axis=1, keepdims=True) for block in (down, across)]
            mean = float(logs[0].sum()) / max(float(counts[0].sum()), 1)
            means = [
                (log.sum(axis=1, keepdims=True) + 1e-9 * mean) / (n + 1e-9) for log, n in zip(logs, counts, strict=True)
            ]
            self.scales = [xp.exp(means[0 if self.is_symmetric else side] - mean / 2) for side in range(2)]
            largest = float((abs(down.data) * self.scales[0]).max()) * math.exp(mean / 2)
        self.unit = 4.0 ** (math.frexp(largest or self.monitor.target.extent.data)[1] // 2)

    def _append(self, lines: list[np.ndarray], blocks: list[Block]) -> None:
        for side, (entries, weights, _) in enumerate(blocks[:1] if self.is_symmetric else blocks):
            at = self.backend.asarray(lines[1 - side])
            if weights is None:
                entries /= self.unit
            else:
                scales = self.scales[side] * self.scales[1 - side][at].T
                entries, weights = entries * (scales / self.unit), weights / scales
                if self.bases and entries.size:  # missing entries start from what the sketch so far predicts
                    known = (self.bases[side] * self.xp.asarray(self.values)) @ self.bases[1 - side][at].T
                    entries = self.xp.where(weights > 0, entries, known)
                    self.noise = max(self.noise, float(abs(entries - known).max()))
            self.strips[side] += [Block(entries, weights, (0, 0))] if entries.size else []
        self.strips[1] = self.strips[0] if self.is_symmetric else self.strips[1]
        self.chosen = [np.r_[known, new] for known, new in zip(self.chosen, lines, strict=True)]
        self.places = [self.backend.asarray(chosen) for chosen in self.chosen]
        pieces = [piece.select(self.places[0], 0) for piece in self.strips[0]]
        self.core = self.xp.concatenate([piece.data for piece in pieces], axis=1)
        self.weights = self.xp.concatenate([p.weights for p in pieces], axis=1) if self.source.is_weighted else None
        self.size, self.size_of_entries = max(self.core.shape), float(abs(self.core).max()) * self.unit

    def add(self, wanted: list[np.ndarray]) -> bool:
        new = [np.setdiff1d(lines, known) for lines, known in zip(wanted, self.chosen, strict=True)]
        if not any(map(len, new)):
            return False
        if self.is_symmetric:  # rows are the faster to read
            self._append([new[0]] * 2, [blocks_at(self.source, [(new[0], None)])[0].reversed()])
        else:
            down, across = blocks_at(self.source, [(None, new[1]), (new[0], None)])
            self._append(new, [down, across.reversed()])
        return True

    def _sides(self) -> range:
        return range(1 if self.is_symmetric else 2)

    def _strips_times(self, side: int, matrix: Array) -> Array:
        pieces = [piece.data for piece in self.strips[side]]
        ends = np.cumsum([0, *(piece.shape[1] for piece in pieces)])
        height = max(_ROWS_AT_ONCE, self.backend.part_entries // 64)

        def band(first: int) -> Array:
            return sum(
                piece[first : first + height] @ matrix[a:b] for piece, a, b in zip(pieces, ends, ends[1:], strict=False)
            )

        return self.xp.concatenate(list(self.backend.each(band, range(0, len(pieces[0]), height))))

    def _complete(self, width: int) -> None:
        most = max(1, min(width, int(self.density * min(self.core.shape) / 2.5)))
        last = max(_FILLING_NOISE[self.is_rough] * (self.tol or 0) / self.unit, 1e-14)
        steps = completion.STEPS_ON_A_STRIP // (3 if self.is_rough else 1)
        directions, self.noise = completion.complete(self.core, self.weights == 0, self.noise, last, most)
        for side in self._sides():
            entries, weights = (self.xp.concatenate([piece[k] for piece in self.strips[side]], axis=1) for k in (0, 1))
            entries[self.places[side]] = self.core.T if side else self.core
            bands = [band[0] for band in cut(entries.shape, max(self.backend.part_entries, entries.shape[1]))]
            tasks = ((entries[band], weights[band] == 0, directions[side], steps) for band in bands)
            list(self.backend.each(lambda task: completion.fill(*task), tasks))
            self.strips[side][:] = [Block(entries, weights, (0, 0))]
        self.core = self.strips[0][0].data[self.places[0]]

    def build(self, width: int) -> None:
        """The bases extend the core's leading singular vectors to all rows and columns, as in Nyström's method.

        Then A is near bases[0] * values @ bases[1].T. A symmetric sketch has one basis, and values of either sign.
        """
        started = time.monotonic()
        if self.weights is not None and not bool((self.weights > 0).all()):
            self._complete(width)
        left, values, right = leading_singular(self.core, width, self.rng, self.is_symmetric)
        outside = float(self.xp.linalg.norm(self.core - (left * self.xp.asarray(values)) @ right))
        self.squares = np.cumsum(np.r_[values, outside][::-1] ** 2)[::-1]  # of what each rank leaves of the core
        ranks = np.arange(len(self.squares))
        # The root mean square of that, with allowance for the freedom that the rank has used.
        self.tails = np.sqrt(self.squares / np.prod(np.array(self.core.shape)[:, None] + 1 - ranks, axis=0)) + 1e-17
        kept = max(1, int((abs(values) > _LEAST_SINGULAR_VALUE * abs(values[0])).sum()))
        self.values = values[:kept]
        inverses = self.xp.asarray(1 / np.where(self.values, self.values, np.inf))
        first = self._strips_times(0, adjoint(right[:kept]) * inverses)
        self.bases = [first, first if self.is_symmetric else self._strips_times(1, left[:, :kept].conj() * inverses)]
        self.width, self.seconds = width, time.monotonic() - started

    def cross(self, factors: Parts, peaks: Peaks, above: float, count: int) -> Parts | None:
        """Adds to the factors the crosses through rows and columns that miss. None if those hold nothing more."""
        xp, new = self.xp, self._worst(peaks, above, count, factors[0].shape[1])
        blocks = blocks_at(self.source, [(new[0], None)] + ([] if self.is_symmetric else [(None, new[1])]))
        rows, columns = (self.backend.asarray(lines) for lines in new)
        across = blocks[0].data - factors[0][rows] @ factors[1].T
        down = across.T if self.is_symmetric else blocks[1].data - factors[0] @ factors[1][columns].T
        if not (inner := across[:, columns] * (self.scales[0][rows] * self.scales[1][columns].T)).size:
            return None
        left, values, right = leading_singular(inner, count, self.rng, self.is_symmetric)
        kept = np.flatnonzero((values if self.form.name == "psd" else abs(values)) > above)
        roots, at = xp.asarray(abs(values[kept]) ** -0.5), self.backend.asarray(kept)
        U = down @ (adjoint(right[at]) * self.scales[1][columns] * roots)
        V = (
            U * xp.asarray(np.sign(values[kept]))
            if self.is_symmetric
            else across.T @ (left[:, at].conj() * self.scales[0][rows] * roots)
        )
        self.crossed = [np.union1d(old, lines) for old, lines in zip(self.crossed, new, strict=True)]
        return joined(factors, [U, V]) if len(kept) else None

    def seconds_for(self, size: int) -> float:
        return self.seconds * (size / self.size) ** 3

    def grow(self, size: int, rank: int, width: int) -> bool:
        """Adds the lines that lie farthest apart in `rank` directions. False without lines, time or memory."""
        size = min(size, self.most_lines, max(self.source.shape))
        self.monitor.tick()
        if size <= self.size or not self.monitor.has_time_for(self.seconds_for(size)):
            return False

        def farthest(side: int) -> np.ndarray:
            return farthest_points(self.bases[side][:, :rank], self.chosen[side], size - len(self.chosen[side]))

        found = list(self.backend.each(farthest, self._sides()))
        self.add([found[0], found[-1]])
        self.build(width)
        return True

    def prepare(self, plan: Plan, rank: int) -> None:
        """Grows to the plan's size for this rank."""
        size, width, was_rough = int(plan.chosen * rank), int(plan.width * rank), self.is_rough
        self.is_rough, self.width = False, 0 if was_rough and self.density < 1 else self.width
        while self.grow(min(size, 3 * self.size), rank, width if size <= 3 * self.size else rank):
            pass
        if self.width < min(width, *self.core.shape):
            self.build(width)
        self.take_in_outliers(width, int(plan.most_chosen * rank))

    def take_in_outliers(self, width: int, most: int) -> None:
        """A chosen row of a basis has length 1 at most. A much longer one is extrapolated, as in a sparse tail."""
        for _ in range(_OUTLIER_ROUNDS):
            wanted, count = [], max(min(min(most, self.most_lines) - self.size, width // 4), 4)
            for basis in (self.bases[side][:, :width] for side in self._sides()):
                far = np.flatnonzero(to_host(self.xp.einsum("ij,ij->i", basis, basis.conj()).real) > _OUTLYING**2)
                wanted.append(far[pivoted_rows(to_host(basis[self.backend.asarray(far)]), count, _OUTLYING)])
            if not (self.monitor.has_time_for(self.seconds) and self.add([wanted[0], wanted[-1]])):
                return
            self.build(max(width, self.width))

    def _worst(self, peaks: Peaks, above: float, count: int, rank: int) -> list[np.ndarray]:
        """Up to `count` rows and columns with larger errors: the worst, and others unlike them."""
        wanted = []
        for side in self._sides():
            errors = np.maximum(*peaks) if self.is_symmetric else peaks[side]
            worst = np.argsort(-errors)[: min(4 * count, np.count_nonzero(errors > above))]
            known = np.arange(min(len(worst), -(-count // 3)))
            points = self.bases[side][self.backend.asarray(worst), : max(rank, 1)]
            wanted.append(worst[np.r_[known, farthest_points(points, known, count - len(known))]])
        return [wanted[0], wanted[-1]]

    def take_in(self, peaks: Peaks, above: float, count: int, rank: int) -> bool:
        others = [
            np.where(np.isin(np.arange(len(e)), lines), 0, e) for e, lines in zip(peaks, self.chosen, strict=True)
        ]
        return self.add(self._worst(Peaks(*others), above, count, rank))

    def diagonal_peaks(self, factors: Parts) -> np.ndarray:
        """For factors of the matrix. Where what they leave is positive semidefinite, its largest entry is there."""
        assert self.diagonal is not None
        return to_host(abs(self.xp.einsum("ij,ij->i", *factors) - self.diagonal * self.unit))

    def peaks(self, factors: Parts) -> Peaks:
        """Of each row on the chosen columns, and of each column on the chosen rows; and on a kernel's diagonal."""
        found = []
        for side in self._sides():
            others, first, tops = factors[1 - side][self.places[1 - side]], 0, self.xp.zeros(len(factors[side]))
            for piece in self.strips[side]:
                share = others[first : (first := first + piece.data.shape[1])]
                tops = self.xp.maximum(tops, block_peaks(self.backend, piece, [factors[side], share])[0])
            if self.diagonal is not None:
                tops = self.xp.maximum(tops, abs(self.xp.einsum("ij,ij->i", *factors) - self.diagonal))
            found.append(to_host(tops))
        return Peaks(found[0], found[-1])

    # Factors are the sketch's own unless a name says otherwise. `unscaled` gives those of the matrix.

    def unscaled(self, factors: Parts) -> Parts:
        return [factor * (math.sqrt(self.unit) / scale) for factor, scale in zip(factors, self.scales, strict=True)]

    def scaled(self, factors: Parts) -> Parts:
        return [factor * (scale / math.sqrt(self.unit)) for factor, scale in zip(factors, self.scales, strict=True)]

    def on_the_core(self, factors: Parts) -> Parts:
        return [factor[places] for factor, places in zip(factors, self.places, strict=True)]

    def leading(self, rank: int, bases: Parts | None = None) -> Parts:
        """The truncated SVD, or as much of it as the sketch has."""
        order = np.flatnonzero(self.values > 0 if self.form.name == "psd" else self.values)[:rank]
        roots, at = np.sqrt(abs(self.values[order])), self.backend.asarray(order)
        sizes = roots, roots * np.sign(self.values[order])
        return [basis[:, at] * self.xp.asarray(size) for basis, size in zip(bases or self.bases, sizes, strict=True)]

    def core_target(self) -> Target:
        source = LocalSource(self.backend, self.core, self.weights, self.backend.panel_bytes, 0)
        return Target(source, "A", self.form.structure, even=True)

    def core_error(self, factors: Parts) -> float:
        """Of factors on the chosen rows and columns."""
        return float(block_peaks(self.backend, Block(self.core, self.weights, (0, 0)), factors)[0].max())

    def least_rank_within(self, tol: float) -> int:
        """At which the truncated SVD keeps the core within `tol`; or one more than the sketch has."""
        bases, low = self.on_the_core(self.bases), min(self.least_possible_rank(tol), len(self.values))

        def is_within(rank: int) -> bool:
            return self.core_error(self.leading(rank, bases)) * self.unit <= tol

        return low if is_within(low) else bisect.bisect(range(len(self.values) + 1), False, low + 1, key=is_within)

    def least_possible_rank(self, tol: float) -> int:
        """No lower one meets `tol`: the SVD has the least root mean square, and that is below the largest error."""
        if len(self.squares) < 2:
            return 0
        lightest = 1.0 if self.weights is None else float(self.weights.min())
        # A randomised SVD may have missed a part of each value, so only those that it has found count.
        found = np.sqrt(np.maximum(self.squares - self.squares[-1] - 4 * EPS * self.squares[-1], 0) / self.core.size)
        return int(np.count_nonzero(lightest * found * self.unit > 1.001 * tol))

    def rank_for(self, tail: float) -> int:
        """That leaves this root mean square."""
        return max(1, int(np.argmax(np.r_[self.tails[: len(self.values)], 0] * self.unit <= tail)))

    def _fall(self, rank: int) -> float:
        """Of the tail, when the rank doubles."""
        seen = min(rank, int(min(self.core.shape) / 3.5), (len(self.tails) - 1) // 2)
        noise = 4 * (EPS_SINGLE if is_single(self.source.dtype) else EPS)
        return float(self.tails[2 * seen] / self.tails[seen]) if self.tails[seen] > noise else 0.0

    def falls(self, rank: int) -> bool:
        return self._fall(rank) <= (_SLOWEST_SYMMETRIC_FALL if self.is_symmetric else _SLOWEST_FALL)

    def falls_slowly(self, rank: int) -> bool:
        return self._fall(rank) > _SLOW_FALL

    def plunges(self, rank: int) -> bool:
        """True where exact fits on the whole reach the optimum in a few sweeps, and a minor proves the rank."""
        return rank <= _MOST_PLUNGING_RANK and (len(self.values) <= rank + 4 or falls_fast(abs(self.values[rank:])))
