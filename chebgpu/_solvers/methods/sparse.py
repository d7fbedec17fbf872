"""The interior method with banded solves, for a sparse basis. Its work is in `sparse_fits`, which imports SciPy."""

from ..._backends.interface import FitOutput
from ..task import Task


def takes(task: Task) -> bool:
    return task.sparse is not None


def solve(task: Task, _: FitOutput | None) -> FitOutput | None:
    assert task.sparse
    return task.on_host(task.sparse.solve)
