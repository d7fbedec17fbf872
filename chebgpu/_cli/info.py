"""The command `info`."""

import os
import zipfile
from argparse import Namespace
from typing import Any

from .. import __version__
from .._backends import select_backend
from .._core.errors import BackendError
from .._core.resources import format_bytes
from .._functions.pieces.result import Piecewise, PiecewiseBatch
from .._stored.loading import is_compressed, load_with_notes
from . import paths
from .report import dimensions, report


def backend_states() -> dict[str, str]:
    states = {}
    for name in ("cuda", "cpu", "numpy"):
        try:
            states[name] = f"available: {select_backend(name).describe()}"
        except BackendError as error:
            states[name] = f"not available: {error}"
    return states


def _is_result(path: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return {"format.npy", "version.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def info(options: Namespace) -> int:
    facts: dict[str, Any]
    if options.file is None:
        facts = lines = {"chebgpu": __version__, **backend_states()}
    elif os.path.isfile(options.file) and is_compressed(options.file):
        result = load_with_notes(options.file)[0]
        facts = {"kind": "Compressed", "shape": result.shape, "dtype": str(result.dtype), "chunks": result.chunks}
        facts |= {"tol": result.tol, "error": result.error, "ratio": result.ratio}
        lines = facts | {"shape": dimensions(result.shape), "chunks": dimensions(result.chunks)}
        lines |= {"ratio": f"{result.ratio:.4g}", "size": format_bytes(result.nbytes)}
    elif _is_result(options.file):
        result, notes = load_with_notes(options.file)
        if isinstance(result, Piecewise | PiecewiseBatch):
            members = [result] if isinstance(result, Piecewise) else list(result)
            facts = {"kind": type(result).__name__, "channels": len(members), "pieces": sum(map(len, members))}
            facts |= {"degree": members[0].degree, "error": max(own.error for own in members)}
            report(options.json, facts, facts)
            return 0
        facts = {"kind": type(result).__name__ + " checkpoint" * ("checkpoint" in notes), "shape": result.shape}
        facts |= {"dtype": str(result.dtype), "rank": result.rank, "error": result.error, "converged": result.converged}
        facts |= {"estimated": result.estimated or None, "lower_bound": result.lower_bound}
        facts |= {"rank_lower_bound": result.rank_lower_bound, "factor_type": str(result._parts()[0].dtype)}
        lines = facts | {"shape": dimensions(result.shape), "size": format_bytes(result.nbytes)}
    else:
        dataset = paths.read(options.file, options)
        facts = {"shape": dataset.array.shape, "dtype": str(dataset.array.dtype)}
        lines = facts | {"shape": dimensions(facts["shape"]), "read as": "; ".join(dataset.notes)}
        lines["columns"] = ", ".join((dataset.column_names or [])[:30])
        facts |= {"read_as": dataset.notes, "columns": dataset.column_names}
    report(options.json, facts, lines)
    return 0
