"""The command `piecewise`."""

import contextlib
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .._files.writers import TEXT_DELIMITERS, write_table
from .._functions.pieces.api import piecewise as cut_into_pieces
from .._functions.pieces.result import Piecewise
from . import paths
from .fit import column_names, column_of, whole_table
from .report import report


def _series(options: Namespace) -> tuple[Any, Any, list[str], list[str]]:
    """The channels as rows, their positions and names, and how the file was read."""
    dataset = paths.read(options.file, options)
    if dataset.array.ndim not in (1, 2):
        raise ValueError(f"{options.file} has shape {dataset.array.shape}; give a series, or one in each column")
    table = whole_table(dataset).reshape(len(dataset.array), -1)
    names = column_names(dataset) if dataset.array.ndim == 2 else ["column 1"]
    is_by_labels = options.x is not None and dataset.row_labels is not None and options.x == dataset.label_heading
    at = None if options.x is None or is_by_labels else column_of(names, options.x, "--x", options.file)
    chosen = [k for k in range(len(names)) if k != at]
    if options.y:
        chosen = [column_of(names, own, "--y", options.file) for own in options.y]
    x = _from_labels(dataset.row_labels or []) if is_by_labels else None if at is None else table[:, at].data
    if at is not None and np.ma.is_masked(table[:, at]):
        raise ValueError(f"the positions in {names[at]!r} have missing cells")
    if at is not None and table.dtype.kind == "f" and abs(table[:, at]).max() >= 2**53:
        raise ValueError(
            f"doubles cannot hold the positions in {names[at]!r}: make them the first column, with --labels"
        )
    return table[:, chosen].T, x, [names[k] for k in chosen], dataset.notes


def _from_labels(labels: list[str]) -> np.ndarray:
    for dtype in (np.int64, float, "M8"):
        with contextlib.suppress(ValueError, OverflowError):
            return np.array(labels).astype(dtype)
    raise ValueError(f"the row labels, such as {labels[0]!r}, are neither numbers nor ISO dates")


def _write_rows(path: str, members: list[Piecewise], names: list[str]) -> None:
    breaks = members[0].breaks
    if breaks.dtype.kind == "M" or (
        breaks.dtype.kind != "f" and max(abs(own.breaks).max() for own in members) >= 2**53
    ):
        raise ValueError("a table of doubles cannot hold these positions: save the pieces as .npz")
    rows = [np.c_[own.breaks[:-1], own.origins, own.scales, own.coefficients] for own in members]
    labels = [name for name, own in zip(names, members, strict=True) for _ in range(len(own))]
    header = ["from", "origin", "scale", *(f"c{k}" for k in range(members[0].degree + 1))]
    write_table(path, np.concatenate(rows), header, labels if len(members) > 1 else None)


def piecewise(options: Namespace) -> int:
    paths.check_outputs(
        [options.file], (options.output, (".npz", *TEXT_DELIMITERS)), (options.plot, paths.PLOT_SUFFIXES)
    )
    plot = paths.plotting() if options.plot else None
    y, x, names, notes = _series(options)
    goal = {"max_error": options.max_error, "pieces": options.pieces, "relative": options.relative}
    started = time.perf_counter()
    batch = cut_into_pieces(y, x, options.degree, **goal)
    seconds = time.perf_counter() - started
    members = list(batch)
    if options.output and Path(options.output).suffix.lower() == ".npz":
        (batch if len(members) > 1 else members[0]).save(options.output)
    elif options.output:
        _write_rows(options.output, members, names)
    if plot:
        paths.save_figure(plot.pieces(members[0], y[0], x), options.plot)
    facts = {"samples": y.shape[1], "columns": names, "degree": options.degree, "pieces": list(map(len, members))}
    facts |= {"error": float(batch.error.max()), "converged": bool(batch.converged.all())}
    facts |= {"seconds": seconds, "output": options.output, "read_as": notes}
    lines = {"input": f"{len(names)} series of {y.shape[1]:,} samples", "read as": "; ".join(notes)}
    lines |= {"pieces": f"{sum(map(len, members)):,} of degree {options.degree}"}
    lines |= {"largest error": f"{facts['error']:.9g}", "proven optimal": f"{batch.converged.sum()} of {len(names)}"}
    report(options.json, facts, lines | {"time": f"{seconds:.3f} s", "saved to": options.output})
    return 0
