"""`chebgpu.load`."""

from ._formats import load_with_notes
from ._formats.cp import CP
from ._formats.lowrank import LowRank
from ._formats.tt import TT
from ._formats.tucker import Tucker
from ._types import FilePath


def load(path: FilePath) -> LowRank | CP | TT | Tucker:
    """Read a saved result or a checkpoint. Its arrays are NumPy's."""
    return load_with_notes(path)[0]
