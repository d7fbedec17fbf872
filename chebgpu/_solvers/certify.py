"""The checks that every answer passes, whichever method gave it."""

import numpy as np

from .._backends.interface import FitBatch, FitOutput, Status
from .._core.arrays import namespace
from .._core.linalg import apply, largest
from . import dependence
from .residuals import evidence_for, weighted
from .task import METHODS, Answer, Task

_MOST_BREACH = 1e-6  # of the terms of a limit; the methods meet limits to about 1e-11 in their own scaling
# These shorten the support when they leave out a column.
_SHOW_DEPENDENCE = np.isin(METHODS, ("exchange", "cuts"))


def certify(task: Task, answer: Answer, was_open: np.ndarray, has_short_support: np.ndarray) -> Answer:
    """Withdraws the claims that do not hold for the problem as it was given. The flags are of its first answer."""
    if task.is_derived or task.sparse is not None:  # the latter has a proven least singular value
        return answer
    suspects = np.flatnonzero(was_open | has_short_support | ~_SHOW_DEPENDENCE[answer.method])
    dependence.checked(task.backend, task.batch, answer.output, suspects, task.real_x)
    if task.batch.limit_rows is None:
        return answer
    with np.errstate(all="ignore"):  # the status already reports what is not finite
        return answer._replace(output=_with_limits_checked(task.batch, answer.output))


def _with_limits_checked(batch: FitBatch, output: FitOutput) -> FitOutput:
    """The exchange sees the limits in its own scaling, which a column of mere rounding noise in V distorts."""
    xp = namespace(output.x)
    basis_size = largest(largest(weighted(batch, batch.basis), 1), 2)[:, 0, 0]
    natural = abs(weighted(batch, batch.data)).max(axis=1) / basis_size
    terms = abs(batch.limit_rows).sum(axis=2) * (abs(output.x).max(axis=1) + natural)[:, None]
    broken = (batch.limit_values - apply(batch.limit_rows, output.x) > _MOST_BREACH * terms).any(axis=1)
    return output._replace(status=xp.maximum(output.status, broken * Status.UNCONVERGED))


def remeasured(batch: FitBatch, output: FitOutput) -> FitOutput:
    """For an x that was changed after it was certified."""
    xp = namespace(output.x)
    evidence = evidence_for(batch, output.x)
    error = evidence.error
    worse = error > output.error + evidence.allowed_gap(batch.single)
    status = xp.maximum(output.status, worse * Status.UNCONVERGED)
    return output._replace(error=error, lower_bound=xp.minimum(output.lower_bound, error), status=status)
