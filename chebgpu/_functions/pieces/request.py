"""What a call of `piecewise` asks for."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..._hardware.numbers import NumberType
from .result import Piecewise

_MOST_TIGHTENINGS = 12
_LEAST_SHARE = 0.02  # of max_error, that the pieces may have before rounding


class Demand(NamedTuple):
    degree: int
    max_error: float  # NaN where `pieces` is given
    pieces: int | None
    relative: bool
    kind: NumberType | None


def tightened(
    request: Demand, solve: Callable[[Demand], Piecewise], adapt: Callable[[Piecewise], Piecewise]
) -> Piecewise:
    """`adapt` rounds or joins the pieces, which raises their error; so they are made for a smaller one."""
    first = free = solve(request)
    goal, least = request.max_error, float("inf")
    for attempt in range(1, _MOST_TIGHTENINGS + 1):
        result = adapt(free)
        if request.pieces is not None:
            return replace(result, converged=first.converged and result.error <= first.error)
        if result.error <= request.max_error:
            return replace(result, converged=first.converged and len(result) <= len(first))
        least = min(least, result.error)
        goal = min(goal, free.error or goal) * max(request.max_error / result.error, 0.4) * 0.99**attempt
        if goal < _LEAST_SHARE * request.max_error:
            break
        free = solve(request._replace(max_error=goal))
    cause = f"with coefficients in {request.kind.name}" if request.kind else "without jumps"
    raise ValueError(f"max_error {request.max_error:g} was not reached {cause}; the least error is {least:.3g}")
