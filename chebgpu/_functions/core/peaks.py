"""Finds the local maxima of a function: first on a grid, then by zooming in on each."""

import itertools
from collections.abc import Callable

import numpy as np

from .domain import Domain

MOST_POINTS = 1 << 18


def _axis(low: float, high: float, count: int, graded: bool) -> np.ndarray:
    """Denser toward the ends, where the errors of polynomials oscillate fastest and singularities lie."""
    shares = (1 + np.sin(np.linspace(-np.pi / 2, np.pi / 2, count | 1))) / 2
    if graded:
        near_end = shares[1] * 0.5 ** np.arange(1, 30)
        shares = np.concatenate([shares, near_end, 1 - near_end])
    points = np.concatenate([low + (high - low) * shares[shares < 1], [high], [0.0] * int(low < 0 < high)])
    points = np.unique(np.clip(points, low, high))
    # Two points that only rounding parts would hide a peak's true neighbour.
    return points[(points == 0) | (points == low) | (points == high) | (abs(points) > 1e-15 * (high - low))]


class Grid:
    def __init__(self, domain: Domain, count: int) -> None:
        """About `count` points."""
        self.domain, self.count, d = domain, count, domain.dimension
        volumes = np.prod(domain.pieces[..., 1] - domain.pieces[..., 0], axis=1)
        sides = [max(int((count * share) ** (1 / d)), 9 if d > 1 else 65) for share in volumes / volumes.sum()]
        self.axes = [
            [_axis(low, high, side, d == 1) for low, high in piece]
            for piece, side in zip(domain.pieces, sides, strict=True)
        ]
        self.points = np.concatenate(
            [np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, d) for axes in self.axes]
        )

    def local_maxima(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their indices, the distances to their neighbours, and the pieces that they lie in."""
        found, first = [], 0
        for number, axes in enumerate(self.axes):
            shape = tuple(map(len, axes))
            cube = values[first : first + int(np.prod(shape))].reshape(shape)
            is_peak = np.ones(shape, bool)
            for k in range(len(shape)):
                rise = np.diff(cube, axis=k, prepend=-np.inf, append=-np.inf)
                is_peak &= (np.delete(rise, -1, k) > 0) & (np.delete(rise, 0, k) <= 0)
            gaps = [np.diff(axis, prepend=axis[0], append=axis[-1]) for axis in axes]
            reach = [np.maximum(gap[at], gap[at + 1]) for gap, at in zip(gaps, np.nonzero(is_peak), strict=True)]
            found.append((first + np.flatnonzero(is_peak), np.stack(reach, 1), np.full(is_peak.sum(), number)))
            first += cube.size
        indices, reaches, pieces = map(np.concatenate, zip(*found, strict=True))
        return indices, reaches, pieces

    def resolves(self, values: np.ndarray) -> bool:
        """False if the values swing so often that peaks may hide between the points."""
        if values.ndim > 1:  # of a batch, the function that swings most
            rises = values.real[:, 1:] > values.real[:, :-1]
            turns = np.count_nonzero(rises[:, 1:] != rises[:, :-1], axis=1)
            return all(map(self.resolves, values[8 * turns > values.shape[1]]))
        scale = abs(values).max() or 1.0
        swings = len(self.local_maxima(np.round(values.real / scale, 9))[0])
        return swings * 8**self.domain.dimension <= len(values) or self.count >= MOST_POINTS

    def peaks(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        values: np.ndarray,
        floor: float,
        noise: float,
        most: int,
        level: float = -np.inf,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points and heights of the `most` highest local maxima whose `values` on the grid reach `floor`.

        Those that cannot reach `level`, nor be the highest, are found only roughly.
        """
        indices, reach, piece = self.local_maxima(values)
        chosen = np.argsort(-values[indices], kind="stable")[:most]
        chosen = chosen[: max(1, int((values[indices[chosen]] >= floor).sum()))]
        points, heights, reach = self.points[indices[chosen]], values[indices[chosen]], reach[chosen]
        box, noises = self.domain.pieces[piece[chosen]], np.full(len(points), noise)
        return zoom(lambda tried, _: function(tried), points, heights, reach, box, noises, level)


def _vertices(found: np.ndarray, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For evenly spaced values: the top of the parabola through the best three, and its doubt; both in spacings."""
    middle = np.clip(best, 1, found.shape[1] - 2)
    rows = np.arange(len(found))
    left, top, right = (found[rows, middle + k] for k in (-1, 0, 1))
    with np.errstate(all="ignore"):
        bend = 2 * top - left - right
        doubt = abs(np.diff(found, 3)).max(axis=1) / bend
        return (right - left) / (2 * bend), np.where((middle == best) & (doubt >= 0), np.maximum(doubt, 1e-3), np.inf)


def zoom(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    points: np.ndarray,
    heights: np.ndarray,
    reach: np.ndarray,
    box: np.ndarray,
    noise: np.ndarray,
    level: float = -np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """Moves each point up to its peak, within its box. `function` also gets the peak that each point belongs to."""
    d = points.shape[1]
    live = np.arange(len(points))
    centres = points.copy()
    for _ in range(90):
        side = (9 if len(live) < 24 else 5, 5, 3)[d - 1]
        stencil = np.array(list(itertools.product(np.linspace(-1, 1, side), repeat=d)))
        wanted = centres[live, None] + reach[live, None] * stencil
        tried = np.clip(wanted, box[live, None, :, 0], box[live, None, :, 1])
        found = function(tried.reshape(-1, d), np.repeat(live, len(stencil))).reshape(len(live), -1)
        best = found.argmax(axis=1)
        top = found[range(len(live)), best]
        new = tried[range(len(live)), best]
        rises = top > heights[live]
        # A peak on the stencil's edge is followed at the same scale, as along a ridge.
        walks = (top > heights[live] + noise[live]) & (abs(stencil[best]).max(axis=1) == 1)
        points[live[rises]], heights[live[rises]] = new[rises], top[rises]
        centres[live] = points[live]
        reach[live[~walks]] *= 2 / (side - 1) if d == 1 else 0.4
        if d == 1:
            shift, doubt = _vertices(found, best)
            is_smooth = (doubt < 0.4) & (tried == wanted).all(axis=(1, 2))
            smooth = live[is_smooth]
            centres[smooth] = new[is_smooth] + shift[is_smooth, None] * reach[smooth]
            reach[smooth] *= doubt[is_smooth, None]
        swing = top - found.min(axis=1)
        is_flat = (swing <= noise[live]) | ((heights[live] + 4 * swing < min(level, heights.max())) & ~walks)
        live = live[~is_flat & (reach[live] > 1e-17 * abs(points[live])).any(axis=1)]
        if not len(live):
            break
    return points, heights


def grid_for(domain: Domain, unknowns: int, samples: int | None, probe: Callable[[np.ndarray], np.ndarray]) -> Grid:
    """A grid that is fine enough for this many unknowns and for the swings of `probe`, unless `samples` fixes it."""
    per_unknown = (24, 100, 150)[domain.dimension - 1]
    grid = Grid(domain, samples or max((2048, 6000, 12000)[domain.dimension - 1], per_unknown * unknowns))
    while samples is None and not grid.resolves(probe(grid.points)):
        grid = Grid(domain, 4 * grid.count)
    return grid
