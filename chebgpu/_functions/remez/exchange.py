"""The best polynomial in x(t) on intervals of t, as a Chebyshev series."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebval

from ..._core.linalg import EPS
from ..core.alternation import Curve, extrema, next_reference, search_points
from .barycentric import extrapolation, interpolate, weights_of
from .equilibrium import Equilibrium

_MOST_STEPS = 100
_ROUGH = 0.3  # above this gap the extrema need not be exact
FLOORS = (60, 1e4, 1e6)  # in roundings of the data: the levels to aim for where the best one is lost in rounding


class Goal(NamedTuple):
    """`at` gives (f, spread, slack). The aim is the least level with |f - p| <= level * spread + slack."""

    pieces: np.ndarray
    to_x: Curve  # monotonic, into [-1, 1]
    to_t: Curve
    at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

    def search_points(self, reference: np.ndarray) -> np.ndarray:
        return search_points(self.pieces, reference, lambda t: np.arccos(self.to_x(t)) * len(reference) / np.pi)


class Levelled:
    """The polynomial whose error alternates on the reference."""

    def __init__(self, target: Goal, reference: np.ndarray, guess: float = 0.0) -> None:
        """Where the slack alone would cover the reference, it counts in proportion to the level over `guess`."""
        self.target, self.reference, self.x = target, reference, target.to_x(reference)
        f, self.spread, self.slack = target.at(reference)
        self.weights = weights_of(self.x)
        pull = float(self.weights @ f)
        sizes = abs(self.weights)
        spread, slack = sizes @ self.spread, sizes @ self.slack
        self.signs = np.sign(self.weights) * math.copysign(1, pull)
        self.level, self.share = float((abs(pull) - slack) / spread), 1.0
        if slack and not self.level > guess:
            self.level = float(abs(pull) / (spread + slack / guess))
            self.share = self.level / guess
        self.values = f - self.signs * (self.level * self.spread + self.share * self.slack)
        self.gap = math.inf  # by which the largest error exceeds the level, as a share of it, once that is known
        self.noise = EPS * float(abs(f).max() / self.spread[self.spread > 0].min(initial=np.inf))

    def excess(self, t: np.ndarray) -> np.ndarray:
        """The signed error over what the level allows."""
        f, spread, slack = self.target.at(t)
        found = interpolate(self.x, self.weights, self.values, self.target.to_x(t))
        return (f - found) / (max(self.level, self.noise, 1e-300) * spread + self.share * slack)

    @functools.cached_property
    def series(self) -> np.ndarray:
        """Values between the pieces are ill determined, so the series is corrected until it fits the reference."""
        count = len(self.x) - 1
        nodes = np.cos(np.arange(count + 1) * np.pi / count)
        room = self.level * self.spread + self.slack
        room = room if room.any() else np.ones_like(room)
        series, rest, miss = np.zeros(count), self.values, math.inf
        to_nodes = extrapolation(self.x, self.weights, nodes)
        for _ in range(16):
            values = to_nodes(rest)
            change = np.fft.rfft(np.concatenate([values, values[-2:0:-1]])).real[:count] / count
            change[0] /= 2
            rest = self.values - chebval(self.x, series + change)
            rest -= room * self.signs * (self.weights @ rest) / (self.weights @ (room * self.signs))
            before, miss = miss, float(abs(rest / room).max())
            series = series + change if miss < before or before == math.inf else series
            if not 1e-9 < miss < before / 2:
                break
        return series

    def lower_bound(self, residual: np.ndarray, slack: np.ndarray | None = None) -> float:
        """From the residual on the reference of any polynomial of this degree, whose sum has no cancellation."""
        sizes = abs(self.weights)
        bound = (abs(self.weights @ residual) - (0 if slack is None else sizes @ slack)) / (sizes @ self.spread)
        doubt = 4 * len(sizes) * EPS * (sizes @ abs(residual)) / (sizes @ self.spread)  # the weights are rounded
        return float(bound - doubt) if bound > doubt else 0.0


def exchange(start: Levelled, tol: float, extra: np.ndarray | None = None, guess: float = 0.0) -> Levelled:
    """The best of the steps from `start`. The search for extrema also looks at the `extra` points."""
    now, best, least, idle, gap, highest = start, start, math.inf, 0, math.inf, 0.0
    for _ in range(_MOST_STEPS):
        points = now.target.search_points(now.reference)
        points = points if extra is None else np.union1d(points, extra)
        rounds = 1 if gap > _ROUGH else 3 if now.noise > 1e-6 * now.level else 16
        places, values = extrema(now.excess, now.target.pieces, points, rounds)
        before = gap
        gap = float(abs(values).max()) - 1
        level = max(now.level, now.noise)
        gap = max(gap, _ROUGH) if rounds == 1 else gap
        error = (1 + gap) * level + (0 if now.share == 1 else guess)
        gains = error < 0.99 * least or now.level > highest * (1 + 1e-9) + now.noise
        idle = 0 if gains else idle + (not gap < 0.7 * before)
        highest = max(highest, now.level)
        if error < least:
            best, least, now.gap = now, error, gap
        if not gap > tol + 4 * now.noise / (level or 1) or idle > 3 or not level:
            break
        now = Levelled(now.target, next_reference(now.reference, now.signs, places, values), guess)
        if len(now.x) != len(start.x) or not np.isfinite(now.values).all():
            break
    return best


def _inside(pieces: np.ndarray, t: np.ndarray) -> np.ndarray:
    own = pieces[np.searchsorted((pieces[1:, 0] + pieces[:-1, 1]) / 2, t)]
    return np.clip(t, own[:, 0], own[:, 1])


class Starts:
    """References by the equilibrium of the pieces."""

    def __init__(self, target: Goal, degree: int) -> None:
        self.target, self.degree = target, degree
        self.equilibrium = Equilibrium(target.to_x(target.pieces), 2 * degree + 128)
        self.full = self.at(degree)

    def _levelled(self, x: np.ndarray) -> Levelled:
        return Levelled(self.target, _inside(self.target.pieces, np.sort(self.target.to_t(x))))

    def at(self, degree: int) -> Levelled:
        start = self._levelled(self.equilibrium.points(degree + 2))
        if start.level > FLOORS[0] * start.noise:
            return start
        # A symmetric reference can have level 0 for an even or an odd function.
        other = self._levelled(self.equilibrium.points(degree + 3)[1:])
        return other if other.level > start.level else start

    def for_symmetry(self) -> list[Levelled]:
        """An even or odd function may have the same best polynomial at the next degree, where it is better posed."""
        start, after = (self._levelled(self.equilibrium.points(self.degree + k)) for k in (2, 3))
        return [after] if after.level > max(1e3 * start.level, FLOORS[0] * after.noise) else []

    def lowered(self, floor: float) -> Levelled:
        """Of about the highest degree whose level is above so many roundings."""
        low, high, best = 0, self.degree, self.at(0)
        while high - low > 1 + low // 200:
            middle = self.at(degree := (low + high) // 2)
            low, high, best = (degree, high, middle) if middle.level > floor * middle.noise else (low, degree, best)
        return best if best.level < 1e3 * floor * best.noise else self.at(high)

    def __iter__(self) -> Iterator[Levelled]:
        """In the order in which to try them. A lower degree serves where the full one is better than rounding."""
        is_lax = not self.full.level > FLOORS[0] * self.full.noise
        if is_lax:
            yield self.lowered(FLOORS[0])
        yield self.full
        yield from (self.lowered(floor) for floor in FLOORS[1:] if not self.full.level > floor * self.full.noise)


def rounding_of(series: np.ndarray) -> float:
    """About the error of evaluating it, with the rounding of x."""
    return EPS * float(abs(series) @ (2 + np.arange(len(series))))
