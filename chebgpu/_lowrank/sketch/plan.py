"""How large a sketch is, and how long it is worked on. The figures were tuned on Gaussian and Matérn kernels."""

from typing import NamedTuple


class Plan(NamedTuple):
    """Sizes are multiples of the rank."""

    spread: float  # a guess at the least largest error over the root mean square of the SVD's
    width: float  # of the bases
    chosen: float  # rows and columns at first
    most_chosen: float
    steps: tuple[int, ...]  # at each p
    reviews: tuple[int, ...]  # the stages after which the core takes in the worst rows and columns
    mended: float  # rows that exact fits may mend, at most
    attempts: int  # after the first success
    slack: float  # at a given rank: the share by which the whole's error may exceed the core's


PLANS = {
    "fast": Plan(
        spread=12,
        width=2,
        chosen=4,
        most_chosen=12,
        steps=(3, 5, 6, 6, 5),
        reviews=(),
        mended=0.5,
        attempts=0,
        slack=0.1,
    ),
    "balanced": Plan(
        spread=3.6,
        width=3.2,
        chosen=9,
        most_chosen=16,
        steps=(8, 16, 20, 20, 24, 18, 12),
        reviews=(2, 3, 5),
        mended=16,
        attempts=2,
        slack=0.03,
    ),
    "best": Plan(
        spread=2.8,
        width=4,
        chosen=11,
        most_chosen=22,
        steps=(20, 50, 70, 70, 60, 50, 40, 30, 20),
        reviews=(2, 3, 5, 6, 7),
        mended=60,
        attempts=6,
        slack=0.005,
    ),
}
# Where singular values fall by a power, what narrow bases miss is above the tolerance.
FAST_FOR_A_SLOW_FALL = PLANS["fast"]._replace(spread=8, width=3.2, chosen=4)
SLOW_FALL = 0.1  # of the tail, when the rank doubles
