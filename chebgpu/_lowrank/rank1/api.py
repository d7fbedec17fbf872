"""`chebgpu.rank1`."""

import math
import time
from typing import TYPE_CHECKING

from ..._core.checks import as_number
from ..._core.errors import Interrupted
from ..._core.types import BackendName, Data
from .matrix import MatrixSearch
from .tensor import TensorSearch
from .workbench import Stop, Workbench

if TYPE_CHECKING:
    from ..formats.cp import CP
    from ..formats.lowrank import LowRank


def rank1(A: Data, *, time_limit: float | None = 60.0, backend: BackendName = "auto") -> "LowRank | CP":
    """The best approximation of rank 1 to a real matrix or tensor.

    For a matrix, `optimal` says that no u and v are better by more than 1e-9 of the error, or rounding.
    The problem is NP-hard: at `time_limit` seconds the best factors so far come back with `optimal=False`.
    For a tensor, `optimal` is always False. `lower_bound` is valid in every case.

    Returns:
        A LowRank for a matrix, and a CP for a tensor.

    Raises:
        ValueError: For bad input; the message names the cause.

    Examples:
        >>> print(f"{chebgpu.rank1(np.eye(2)).error:.3f}")
        0.500
    """
    deadline = time.monotonic() + (math.inf if time_limit is None else as_number(time_limit, "time_limit"))
    with Workbench.opened(A, backend) as bench:
        search = (MatrixSearch if len(bench.shape) == 2 else TensorSearch)(bench, deadline)

        def result(finished: bool) -> "LowRank | CP":
            return bench.result(search.best, search.history, finished, search.lower_bound, search.optimal)

        try:
            search.run()
        except Stop:
            return result(False)
        except KeyboardInterrupt:
            raise Interrupted(result(False)) from None
        return result(True)
