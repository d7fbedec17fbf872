"""Pictures, and TIFF files of any number type."""

import math
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import require
from .dataset import Dataset, ReadOptions, choose, require_room

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
_LUMINANCE = np.array([0.299, 0.587, 0.114])
_BITS_PER_SAMPLE, _SAMPLE_FORMAT, _NO_DATA = 258, 339, 42113  # TIFF tags
_PLAIN_SAMPLES = {(1, 1), (4, 1), (8, 1), (16, 1), (32, 2), (32, 3)}  # bits and format, that Pillow reads as they are


def picture(path: Path, options: ReadOptions) -> Dataset:
    pillow = require("PIL.Image", "image")
    with pillow.open(path, formats=("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")) as opened:
        require_room(3 * opened.width * opened.height, f"an image of {opened.width} x {opened.height} pixels")
        notes = ["first frame only"] * (getattr(opened, "n_frames", 1) > 1)
        notes += ["transparency ignored"] * ("A" in opened.mode)
        image = require("PIL.ImageOps", "image").exif_transpose(opened)
    if image.mode[0] in "IF":  # more than 8 bits, which converting would clip
        pixels = np.asarray(image)
        pixels = pixels[..., None] if options.colour else pixels
    else:
        pixels = np.asarray(image.convert("RGBA").convert("RGB" if options.colour else "L"))
    notes.insert(0, f"{'colour' if pixels.ndim == 3 else 'grey'} image, values as stored ({pixels.dtype.name})")
    return Dataset(pixels, notes, pixel_type=pixels.dtype.name)


def _is_plain_picture(path: Path, options: ReadOptions) -> bool:
    """True if Pillow reads all that is wanted of this TIFF file, and reads it exactly."""
    if find_spec("PIL") is None:
        return False
    try:
        with require("PIL.Image", "image").open(path, formats=("TIFF",)) as opened:
            tags, is_stack = opened.tag_v2, opened.n_frames > 1 or "images=" in str(opened.tag_v2.get(270))
            bits, kind = (np.ravel(tags.get(tag, 1))[0] for tag in (_BITS_PER_SAMPLE, _SAMPLE_FORMAT))
            is_exact = (bits, kind) in _PLAIN_SAMPLES and (bits <= 8 or len(opened.getbands()) == 1)
            return is_exact and _NO_DATA not in tags and not (is_stack and options.stacks) and options.key is None
    except Exception:  # tifffile reads it, or says what is wrong
        return False


def _series(file: Any, key: str | None) -> tuple[list[Any], bool]:
    """Those that make up the array, and whether they are to be stacked."""
    series = [own for own in file.series if not own.keyframe.is_reduced] or file.series
    if key is None and len({(own.shape, own.dtype) for own in series}) == 1:
        return series, len(series) > 1
    return [series[int(choose({str(k + 1): own.shape for k, own in enumerate(series)}, key)) - 1]], False


def tiff(path: Path, options: ReadOptions) -> Dataset:
    if _is_plain_picture(path, options):
        return picture(path, options)
    with require("tifffile", "tiff").TiffFile(path) as file:
        if not file.series:
            raise ValueError("the file is damaged or truncated: it has no image")
        series, is_stacked = _series(file, options.key)
        first, size = series[0], path.stat().st_size
        ends = (
            start + count
            for page in file.pages
            for start, count in zip(page.dataoffsets, page.databytecounts, strict=False)
        )
        claimed = (file.shaped_metadata or [{}])[0].get("shape", ()) if len(file.series) == 1 else ()
        if max(ends, default=0) > size or math.prod(claimed) > math.prod(first.shape):
            raise ValueError("the file is truncated: some of its images are missing")
        if not is_stacked and first.dataoffset is not None and first.nbytes > options.most_eager_bytes:
            array: Any = np.memmap(path, file.byteorder + first.dtype.char, "r", first.dataoffset, first.shape)
        else:
            require_room(len(series) * math.prod(first.shape), "this TIFF file")
            array = np.stack([own.asarray() for own in series]) if is_stacked else first.asarray()
        axes, no_data = "I" * is_stacked + first.axes, first.keyframe.tags.valueof(_NO_DATA)
    notes = [f"TIFF with the axes {axes}, values as stored ({array.dtype.name})"]
    if no_data is not None:
        array = np.ma.masked_array(array, np.isnan(array) | (array == np.asarray(float(no_data)).astype(array.dtype)))
        notes.append(f"{array.mask.sum()} entries missing")
    if not options.stacks and axes == "YXS" and array.shape[2] in (3, 4):
        array, notes = (array[..., :3] * _LUMINANCE).sum(axis=2), [*notes, "made grey"]
    return Dataset(array, notes, pixel_type=first.dtype.name)
