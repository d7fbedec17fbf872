"""The low-rank formats. Each is one file, written against `base.Format`."""

from typing import Any

import numpy as np

from .._types import FilePath
from . import archive
from .base import Format
from .cp import CP_FORMAT
from .lowrank import LOW_RANK
from .result import OPTIONAL_FACTS, checked_arrays
from .symmetric import PSD, SYMMETRIC
from .tt import TT_FORMAT
from .tucker import TUCKER_FORMAT

FORMATS: dict[str, Format] = {own.name: own for own in (LOW_RANK, SYMMETRIC, PSD, CP_FORMAT, TT_FORMAT, TUCKER_FORMAT)}


def outer_products(order: int) -> Format:
    return LOW_RANK if order == 2 else CP_FORMAT


def _from_fields(fields: dict[str, np.ndarray]) -> Any:
    order = min(int(fields["order"]), len(fields))
    kind = str(fields["kind"]) if int(fields["version"]) > 1 else outer_products(order).name
    if kind not in FORMATS:
        raise ValueError(f"its kind, {kind!r}, is unknown")
    facts = float(fields["error"]), fields["history"], bool(fields["converged"])
    proof = {name: fields[name].item() for name in OPTIONAL_FACTS if name in fields}
    return FORMATS[kind].from_file(checked_arrays(fields, FORMATS[kind].part_names(order)), *facts, **proof)


def load_with_notes(path: FilePath) -> tuple[Any, dict[str, Any]]:
    return archive.read(path, _from_fields)
