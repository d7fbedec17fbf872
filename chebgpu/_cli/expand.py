"""The command `expand`."""

import math
import shutil
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .._files.atomic import replacing
from .._files.writers import ARRAY_SUFFIXES, TEXT_DELIMITERS, write_image, write_table
from .._formats import load_with_notes
from .._resources import format_bytes, free_host_memory, require_memory
from .._sources.blocks import cut
from . import paths
from .report import dimensions, report


def _write_npy(result: Any, path: str) -> None:
    """A panel at a time, since the array may be larger than memory."""
    size = math.prod(result.shape) * result.dtype.itemsize
    if size > shutil.disk_usage(Path(path).resolve().parent).free:
        raise OSError(f"cannot write {path}: the disk has no room for {format_bytes(size)}")
    header = {"descr": result.dtype.str, "fortran_order": False, "shape": result.shape}
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for index in cut(result.shape, 1 << 22):
            result[index].tofile(file)


def expand(options: Namespace) -> int:
    paths.check_outputs([options.file], (options.output, ARRAY_SUFFIXES))
    result, notes = load_with_notes(options.file)
    suffix = Path(options.output).suffix.lower()
    if suffix == ".npy":
        _write_npy(result, options.output)
    else:
        require_memory(24 * math.prod(result.shape), free_host_memory(), f"writing {suffix} in place of .npy")
        if suffix not in TEXT_DELIMITERS:
            write_image(options.output, result.to_dense(), notes.get("pixel_type"))
        elif len(result.shape) == 2:
            write_table(options.output, result.to_dense(), notes.get("column_names"), notes.get("row_labels"))
        else:
            raise ValueError(f"a tensor of shape {result.shape} is no table: write it as .npy")
    facts = {"shape": result.shape, "rank": result.rank, "error": result.error, "output": options.output}
    report(options.json, facts, {"shape": dimensions(result.shape), "rank": result.rank, "saved to": options.output})
    return 0
