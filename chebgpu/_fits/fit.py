"""`chebgpu.fit`."""

from typing import Any

import nvtx

from .._arrays import Array, to_host
from .._backends.interface import Status
from .exact import exact_errors
from .problems import Problems
from .request import Request
from .result import Fit
from .routes import solve_all
from .variants.limits import Limits


def fit(
    V: Any,
    a: Any,
    *,
    weights: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    strict: bool = False,
    real: bool = False,
    start: Any = None,
    backend: str = "auto",
    memory_limit: float | None = None,
) -> Fit:
    """Minimise max(weights * |a - V x|) exactly, for one problem or a batch.

    Args:
        V: The basis, shape (..., n, r): one for the whole batch, or one for each problem. A sparse or
            banded one is solved as such.
        a: The data, shape (..., n). V and a may be complex, and may be on disk.
        weights: Not negative, shape (..., n). A row of weight 0, or a masked one, is dropped and may hold NaN.
        bounds: (lo, hi) for x; each is None, a number, or of shape (..., r).
        constraints: A scipy.optimize.LinearConstraint, a tuple (C, lo, hi) whose arrays may have batch
            axes, or a list of those. A complex fit takes equalities only.
        strict: Where many x are optimal, return the one that also minimises the next largest residuals.
        real: Keep x real although V or a is complex. Such a fit takes any bounds and constraints that are real.
        start: An earlier Fit, or an x, to start from.
        backend: "auto", "cuda", "cpu" or "numpy".
        memory_limit: Bytes of working memory. By default, half of what is free.

    Raises:
        InfeasibleError: No x satisfies the bounds and constraints.
    """
    problems = Problems(V, a, weights, backend, real)
    limits = None if bounds is None and constraints is None else Limits(bounds, constraints, problems.unknowns)
    with problems.backend.activate(), nvtx.annotate("fit", domain="chebgpu"):
        return _collect(Request(problems, limits, start, strict, backend), memory_limit)


def _collect(request: Request, memory_limit: float | None) -> Fit:
    problems, xp = request.problems, request.backend.xp
    fields: dict[str, Array] = {}
    all_converged = True
    for chunk, output, limit_dual in solve_all(request, memory_limit):
        all_converged &= problems.check_status(output.status, chunk.start)
        part = output._asdict()
        part["converged"] = part.pop("status") == Status.CONVERGED
        if request.limits and request.limits.constraint_count:
            part["constraint_dual"] = limit_dual[:, : request.limits.constraint_count]
        if request.limits and request.limits.bounds:
            part["bound_dual"] = limit_dual[:, request.limits.constraint_count :]
        if chunk.stop - chunk.start == problems.count:
            fields = part
            break
        fields = fields or {name: xp.empty((problems.count, *v.shape[1:]), v.dtype) for name, v in part.items()}
        for name, values in part.items():
            fields[name][chunk] = values
    if problems.is_rounded:
        fields["error"] = xp.asarray(exact_errors(problems, to_host(fields["x"])))
        fields["lower_bound"] = xp.minimum(fields["lower_bound"], fields["error"])
    return problems.result(fields, all_converged)
