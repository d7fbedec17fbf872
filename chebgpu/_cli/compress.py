"""The command `compress`."""

import os
import sys
import time
from argparse import Namespace
from pathlib import Path

from .._compress import api, container
from .._compress.compressed import Compressed
from .._resources import format_bytes
from . import paths
from .report import dimensions, report


def compress(options: Namespace) -> int:
    output = options.output or f"{Path(options.file).name}.chz"
    if options.output is None and os.path.lexists(output):
        raise ValueError(f"{output} exists: name it with -o to overwrite it")
    paths.check_outputs([options.file], (output, ()))
    dataset, started = paths.read(options.file, options), time.perf_counter()
    passed = {key: getattr(options, key) for key in ("relative", "effort", "backend", "memory_limit")}
    array = dataset.array if dataset.narrow_type is None else dataset.array.astype(dataset.narrow_type)
    result = api.compress(array, options.tol, progress=sys.stderr.isatty(), **passed)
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
