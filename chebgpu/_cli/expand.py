"""The command `expand`."""

import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .._compress.compressed import Compressed
from .._core.resources import free_host_memory, require_memory
from .._files.atomic import replacing, require_disk
from .._files.writers import ARRAY_SUFFIXES, TEXT_DELIMITERS, write_columns, write_image, write_table
from .._sources.blocks import cut
from .._stored.loading import load_with_notes
from .._stored.tables import table_in
from . import paths
from .report import dimensions, report


def _write_factors(result: Any, path: str) -> None:
    """A panel at a time, since the array may be larger than memory."""
    require_disk(path, math.prod(result.shape) * result.dtype.itemsize)
    header = {"descr": result.dtype.str, "fortran_order": False, "shape": result.shape}
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for index in cut(result.shape, 1 << 22):
            result[index].tofile(file)


def _write_chunks(result: Compressed, path: str) -> None:
    """A .npy file has no mask, so masked entries become NaN."""
    header = result._header
    dtype = result.dtype if result.dtype.kind in "fc" or not header.is_masked else np.dtype(float)
    require_disk(path, math.prod(result.shape) * dtype.itemsize)
    with replacing(path) as temporary:
        array = np.lib.format.open_memmap(temporary, "w+", dtype, result.shape)
        for box in map(header.box, np.ndindex(header.counts)):
            values = result[box]
            if dtype != result.dtype and np.ma.filled(abs(values.astype(float)), 0).max() >= 2**53:
                raise ValueError("masked integers this large fit in no .npy file: use chebgpu.load, or write .csv")
            array[box] = np.ma.filled(values.astype(dtype), np.nan) if header.is_masked else values
        array.flush()
        del array


def expand(options: Namespace) -> int:
    if Path(options.file).is_dir():
        from .._stored.datasets.api import expand_dataset

        paths.check_outputs([options.file], (options.output, (".nc", ".nc4")))
        names = expand_dataset(options.file, options.output, sys.stderr.isatty(), manifest=not options.no_manifest)
        lines = {"variables": ", ".join(names), "saved to": options.output}
        report(options.json, {"variables": names, "output": options.output}, lines)
        return 0
    paths.check_outputs([options.file], (options.output, ARRAY_SUFFIXES))
    result, notes = load_with_notes(options.file)
    if not hasattr(result, "shape"):
        raise ValueError(
            f"{options.file} holds pieces, which are no array: call what chebgpu.load gives with positions"
        )
    suffix = Path(options.output).suffix.lower()
    rank = getattr(result, "rank", None)
    if suffix == ".npy":
        (_write_chunks if isinstance(result, Compressed) else _write_factors)(result, options.output)
    else:
        require_memory(24 * math.prod(result.shape), free_host_memory(), f"writing {suffix} in place of .npy")
        if suffix not in TEXT_DELIMITERS:
            write_image(options.output, result.to_dense(), notes.get("pixel_type"))
        elif isinstance(result, Compressed) and result._header.table:
            write_columns(options.output, table_in(result))
        elif len(result.shape) in (1, 2):
            table = result.to_dense().reshape(result.shape[0], math.prod(result.shape[1:]))
            write_table(
                options.output,
                table,
                notes.get("column_names"),
                notes.get("row_labels"),
                notes.get("label_heading", ""),
            )
        else:
            raise ValueError(f"a tensor of shape {result.shape} is no table: write it as .npy")
    facts = {"shape": result.shape, "rank": rank, "error": result.error, "output": options.output}
    report(options.json, facts, {"shape": dimensions(result.shape), "rank": rank, "saved to": options.output})
    return 0
