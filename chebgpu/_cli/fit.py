"""The command `fit`."""

import time
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import is_dask
from .._files.atomic import replacing
from .._files.dataset import Dataset
from .._files.writers import TEXT_DELIMITERS, write_table
from .._fits.fit import fit as minimax_fit
from . import paths
from .report import dimensions, report

if TYPE_CHECKING:
    from .._fits.result import Fit


def column_names(dataset: Dataset) -> list[str]:
    return dataset.column_names or [f"column {k + 1}" for k in range(dataset.array.shape[-1])]


def column_of(names: list[str], wanted: str, flag: str, file: str) -> int:
    """By its name, or its number from 1."""
    if wanted not in names and len(alike := [name for name in names if name.casefold() == wanted.casefold()]) > 0:
        if len(alike) > 1:
            raise ValueError(f"{wanted!r} could be any of the columns {', '.join(alike)}: give its exact name")
        wanted = alike[0]
    if names.count(wanted) > 1:
        raise ValueError(f"several columns are called {wanted!r}: give {flag} as a number from 1")
    if wanted not in names and not (wanted.isdecimal() and 1 <= int(wanted) <= len(names)):
        raise ValueError(f"{file} has no numeric column {wanted!r}; it has: {', '.join(names[:30])}")
    return names.index(wanted) if wanted in names else int(wanted) - 1


def whole_table(table: Dataset) -> Any:
    return np.ma.asarray(table.array.compute() if is_dask(table.array) else table.array[...])


def _from_table(table: Dataset, options: Namespace) -> tuple[Any, Any, list[str]]:
    if table.array.ndim != 2:
        raise ValueError(f"{options.file} has shape {table.array.shape}, which is no table")
    names = column_names(table)
    chosen, array = column_of(names, options.target, "--target", options.file), whole_table(table)
    others = [k for k in range(len(names)) if k != chosen and array[:, k].count()]  # an empty one would drop all rows
    constant = [] if options.no_intercept else [np.ones(len(array))]
    return (
        np.ma.column_stack([array[:, others], *constant]),
        array[:, chosen],
        [names[k] for k in others] + ["intercept"] * len(constant),
    )


def _save(result: "Fit", names: list[str], labels: list[str] | None, path: str) -> None:
    if Path(path).suffix.lower() == ".npz":
        with replacing(path) as temporary, open(temporary, "wb") as file:
            np.savez(file, **{name: value for name, value in vars(result).items() if value is not None})
    else:
        rows = np.column_stack([result.x.reshape(-1, len(names)), np.ravel(result.error)])
        write_table(path, rows, [*names, "largest error"], labels if labels and len(labels) == len(rows) else None)


def fit(options: Namespace) -> int:
    if (options.batch is None) == (options.target is None):
        raise ValueError("give either a table with --target COLUMN, or two files: a basis and a batch")
    paths.check_outputs(
        [options.file, options.batch], (options.output, (".npz", *TEXT_DELIMITERS)), (options.plot, paths.PLOT_SUFFIXES)
    )
    plot = paths.plotting() if options.plot else None
    first = paths.read(options.file, options)
    notes, labels = first.notes, None
    if options.batch is None:
        V, a, names = _from_table(first, options)
    else:
        second = paths.read(options.batch, options)
        V, a, notes, labels = first.array, second.array, notes + second.notes, second.row_labels
        names = column_names(first) if V.ndim else []
        a = a[:, 0] if a.shape[1:] == (1,) and V.shape[-2:-1] == a.shape[:1] else a  # a text file's one column
    started = time.perf_counter()
    result = minimax_fit(V, a, strict=options.strict, backend=options.backend, memory_limit=options.memory_limit)
    seconds = time.perf_counter() - started
    count = np.size(result.error)
    if options.output:
        _save(result, names, labels, options.output)
    if plot:
        worst = np.unravel_index(np.argmax(result.error), np.shape(result.error))
        one = type(result)(**{name: value[worst] for name, value in vars(result).items() if value is not None})
        basis, data = (
            np.broadcast_to(x, np.shape(result.error) + x.shape[-core:])[worst] for x, core in ((V, 2), (a, 1))
        )
        paths.save_figure(plot.fit_error(basis, data, one), options.plot)
    error = float(np.max(result.error))
    proven = int(np.sum(result.converged))
    facts = {"shape": V.shape[-2:], "rank": len(names), "problems": count, "error": error, "converged": proven == count}
    facts |= {"seconds": seconds, "output": options.output, "read_as": notes}
    lines: dict[str, Any] = {
        "input": f"{count} problem{'s' * (count > 1)} of {dimensions(V.shape[-2:])}",
        "read as": "; ".join(notes),
    }
    lines |= {"largest error": f"{error:.9g}", "proven optimal": f"{proven} of {count}"}
    if count == 1:
        x = result.x.ravel()
        facts |= {"columns": names, "x": (np.column_stack([x.real, x.imag]) if x.dtype.kind == "c" else x).tolist()}
        lines |= {f"  {k + 1}. {name}": f"{value:.12g}" for k, (name, value) in enumerate(zip(names, x, strict=True))}
    report(options.json, facts, lines | {"time": f"{seconds:.3f} s", "saved to": options.output})
    return 0
