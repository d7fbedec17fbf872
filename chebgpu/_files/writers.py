"""Writes arrays as .npy, text or images."""

import csv
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._errors import require
from .atomic import replacing
from .images import IMAGE_SUFFIXES

TEXT_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
ARRAY_SUFFIXES = (".npy", *TEXT_DELIMITERS, *IMAGE_SUFFIXES)


def _inert(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula. They may also split it at another delimiter than ours."""
    return re.sub(r"(^|[;,\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])", r"\1'", text)


def write_table(
    path: str | os.PathLike[str],
    values: np.ndarray,
    column_names: Sequence[str] | None,
    row_labels: Sequence[str] | None,
) -> None:
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=TEXT_DELIMITERS[Path(path).suffix.lower()])
        if column_names:
            writer.writerow([""] * bool(row_labels) + [_inert(name) for name in column_names])
        for number, row in enumerate(values):
            writer.writerow([_inert(row_labels[number]), *row.tolist()] if row_labels else row.tolist())


def write_image(path: str | os.PathLike[str], values: np.ndarray, pixel_type: str | None) -> None:
    """Values that did not come from an image are stretched over the grey levels."""
    values = values[..., 0] if values.shape[2:] == (1,) else values
    if values.ndim < 2 or values.shape[2:] not in ((), (3,)) or np.iscomplexobj(values):
        raise ValueError(
            f"an image needs real values of shape (height, width) or (height, width, 3), not {values.shape}"
        )
    if not np.isfinite(values := np.ma.filled(values.astype(float), np.nan)).all():
        raise ValueError("an image cannot hold missing or infinite entries: write .npy")
    if pixel_type not in ("uint8", "uint16"):
        values, pixel_type = (values - values.min()) / (np.ptp(values) or 1) * 255, "uint8"
    pixels = np.clip(np.rint(values), 0, np.iinfo(pixel_type).max).astype(pixel_type)
    with replacing(path) as temporary:
        require("PIL.Image", "image").fromarray(pixels).save(temporary)
