"""A stage of smoothing for parts that may not be negative, by SciPy's L-BFGS-B on the host."""

import math
from collections.abc import Callable

import numpy as np

from ..._backends.interface import Derivative, Penalty
from ..._core.arrays import gathered
from ..._sources.structure import Parts
from ..formats.base import Candidate, Format
from ..formats.target import Target

_STEPS_FOR_ONE = 4  # of a free stage, whose preconditioner is not limited to a diagonal
_MEMORY = 8


def bounded_stage(
    target: Target, form: Format, start: Candidate, level: int, steps: int, each_point: Callable[[Candidate], None]
) -> tuple[Candidate, float]:
    """Its end, and the p-norm there."""
    from scipy.optimize import fmin_l_bfgs_b

    parts = form.balanced(target.widened(start.parts))
    p = Penalty(level, 1, Derivative.NONE).p
    xp = target.xp
    anchors = target.anchors(parts, level)

    def penalty(point: Parts, scale: float, derivative: Derivative) -> list[np.ndarray]:
        sums = target.penalty(point, level, scale, derivative, anchors=anchors.next_pass(start.error))
        found = gathered([sums.totals, *map(sums.derivative, range(len(parts)))])
        return penalty(point, scale, derivative) if anchors.must_repeat(found[0][0]) else found

    totals, *bends = penalty(parts, start.error, Derivative.CURVATURE)
    # Variables in which the Hessian's diagonal is about 1.
    bend = np.concatenate([(own + own.mean(axis=0) + 1e-3 * own.mean()).ravel() for own in bends])
    unit = start.error * np.sqrt(max(totals[0], 1e-30) / ((p - 1) * bend + 1e-300))
    ends, norm, best = np.cumsum([part.size for part in parts])[:-1], start.error, (math.inf, start)

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal norm, best
        point = [xp.asarray(own.reshape(part.shape)) for own, part in zip(np.split(x * unit, ends), parts, strict=True)]
        scale = norm
        for _ in range(2):  # again where the powers have left their range
            (total, top), *slopes = penalty(point, scale, Derivative.SLOPE)
            if not top > 0 or abs(p * math.log(top)) < 25:
                break
            scale *= top
        each_point(here := Candidate(point, float(top * scale)))
        if not 0 < total < math.inf:
            return math.log(start.error) + (100 if top else -100), np.zeros_like(x)
        if (value := math.log(scale) + math.log(total) / p) < best[0]:
            best, norm = (value, here), math.exp(value)
        return value, np.concatenate([slope.ravel() for slope in slopes]) * unit / (scale * total)

    first = np.concatenate([part.ravel() for part in gathered(parts)]) / unit
    limits = np.broadcast_to([0, np.inf], (len(first), 2))
    fmin_l_bfgs_b(evaluate, first, bounds=limits, m=_MEMORY, factr=1e4, pgtol=0, maxiter=_STEPS_FOR_ONE * steps)
    return best[1], norm
