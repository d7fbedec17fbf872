"""The command `compress`."""

import math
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
    result = api.compress(dataset.array, options.tol, progress=sys.stderr.isatty(), **passed)
    seconds = time.perf_counter() - started
    if dataset.presentation:
        result = Compressed(container.with_notes(result.to_bytes(), dataset.presentation))
    result.save(output)
    facts = {"shape": result.shape, "dtype": str(result.dtype), "tol": result.tol, "error": result.error}
    facts |= {"bytes": result.nbytes, "ratio": result.ratio, "seconds": seconds, "output": output}
    plain_size = format_bytes(math.prod(result.shape) * result.dtype.itemsize)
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
