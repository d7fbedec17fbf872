"""How long each part of a run goes on."""

from typing import NamedTuple


class Effort(NamedTuple):
    steps: tuple[int, ...]  # L-BFGS steps at p = 4, 6, 10, 18, ..., 2 + 2^level
    rugged_steps: tuple[int, ...]  # where there are many local minima
    race_steps: tuple[int, ...]  # after which starts are compared
    stall: float  # a stage ends once a step gains less than this share
    power_steps: int  # of the randomised SVD
    least_squares_steps: int
    most_starts: int
    final_sweeps: int  # at most, after smoothing
    sweeps: int  # at most, without smoothing
    leftover: float  # sweeps end once those to come would gain less than this share


_FAST = (8, 10, 12, 12, 10, 7, 5, 4)
_BALANCED = (12, 28, 34, 30, 24, 18, 14, 10, 8, 6)
_BEST = (120, 240, 300, 300, 240, 200, 160, 120, 100, 80, 60, 40, 30, 20, 20)

EFFORTS = {
    "fast": Effort(_FAST, _BALANCED, (10, 10), 1e-5, 0, 40, 1, 1, 30, 5e-3),
    "balanced": Effort(_BALANCED, (30, 100, 130, 120, 90, 60, 36, 20, 12, 8), (12, 20), 3e-6, 1, 100, 1, 4, 200, 2e-3),
    "best": Effort(_BEST, tuple(2 * steps for steps in _BEST), (48, 112, 136), 3e-8, 1, 300, 24, 20, 1000, 2e-5),
}
