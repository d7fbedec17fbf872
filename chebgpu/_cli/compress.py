"""The command `compress`."""

import os
import sys
import time
from argparse import Namespace
from pathlib import Path

from .._compress import api, container
from .._compress.compressed import Compressed
from .._core.resources import format_bytes
from . import paths
from .report import dimensions, report


def _whole_data_set(options: Namespace) -> int:
    from .._stored.datasets.api import compress_dataset

    if not all(name for name, _ in options.tol) or options.relative or options.pointwise or options.keep:
        raise ValueError("a whole data set takes only absolute bounds, each as --tol NAME=BOUND")
    output, started = options.output or f"{Path(options.file).stem}.zarr", time.perf_counter()
    if Path(output).suffix.lower() != ".zarr" or Path(output).resolve().is_relative_to(Path(options.file).resolve()):
        raise ValueError(f"cannot write {output}: a data set needs a name that ends in .zarr, outside the input")
    compress_dataset(options.file, output, dict(options.tol), effort=options.effort, progress=sys.stderr.isatty())
    size = sum(own.stat().st_size for own in Path(output).rglob("*") if own.is_file())
    facts = {"tol": dict(options.tol), "bytes": size, "seconds": time.perf_counter() - started, "output": output}
    report(options.json, facts, {"size": format_bytes(size), "time": f"{facts['seconds']:.2f} s", "saved to": output})
    return 0


def compress(options: Namespace) -> int:
    if any(name for name, _ in options.tol or ()):
        return _whole_data_set(options)
    output = options.output or f"{Path(options.file).name}.chz"
    if options.output is None and os.path.lexists(output):
        raise ValueError(f"{output} exists: name it with -o to overwrite it")
    paths.check_outputs([options.file], (output, ()))
    dataset, started = paths.read(options.file, options), time.perf_counter()
    passed = {
        key: getattr(options, key)
        for key in ("relative", "pointwise", "keep", "ratio", "effort", "backend", "memory_limit")
    }
    array = dataset.array if dataset.narrow_type is None else dataset.array.astype(dataset.narrow_type)
    result = api.compress(array, options.tol and options.tol[-1][1], progress=sys.stderr.isatty(), **passed)
    seconds = time.perf_counter() - started
    notes = dataset.presentation
    if dataset.stored_bytes not in (None, result._header.plain_bytes):
        notes["plain_bytes"] = dataset.stored_bytes
    if notes:
        result = Compressed(container.with_notes(result.to_bytes(), notes))
    result.save(output)
    facts = {"shape": result.shape, "dtype": str(result.dtype), "tol": result.tol, "error": result.error}
    facts |= {"bytes": result.nbytes, "ratio": result.ratio, "seconds": seconds, "output": output}
    plain_size = format_bytes(result._header.plain_bytes)
    lines = {
        "input": f"{options.file}: {dimensions(result.shape)}, {result.dtype}",
        "read as": "; ".join(dataset.notes),
        "largest error": f"{result.error:.6g}, within {result.tol:.6g}",
        "size": f"{format_bytes(result.nbytes)} in place of {plain_size}: a ratio of {result.ratio:.4g}",
        "time": f"{seconds:.2f} s",
        "saved to": output,
    }
    report(options.json, facts | {"read_as": dataset.notes}, lines)
    return 0
