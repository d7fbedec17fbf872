"""Opens a file of any supported format, by its first bytes."""

import gzip
import io
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import require
from .._resources import free_host_memory, require_memory
from .dataset import Dataset, ReadOptions
from .decoding import decode_lines
from .numpy_files import read_npy, read_npz
from .text import read_text

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
_IMAGE_MARKS = (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"GIF8", b"RIFF")
_MAPPED_ABOVE = 64 << 20


def _choose(shapes: Mapping[str, tuple[int, ...]], key: str | None) -> str:
    listed = ", ".join(f"{name} {shape}" for name, shape in list(shapes.items())[:12])
    if key is not None:
        if key.lstrip("/") not in shapes:
            raise ValueError(f"there is no numeric array called {key!r}; there are: {listed}")
        return key.lstrip("/")
    candidates = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) > 1] or list(shapes)
    if len(candidates) != 1:
        raise ValueError(
            f"there are several arrays, so choose one with --key: {listed}" if shapes else "there is no numeric array"
        )
    return candidates[0]


def _room(entries: int, purpose: str) -> None:
    require_memory(8 * entries, free_host_memory(), purpose)


def _npy(path: Path, options: ReadOptions) -> Dataset:
    array = read_npy(path, int(min(_MAPPED_ABOVE, (options.memory_limit or math.inf) / 4)))
    return Dataset(array, ["mapped from disk"] * isinstance(array, np.memmap))


def _npz(path: Path, options: ReadOptions) -> Dataset:
    arrays = read_npz(path)
    if str(arrays.get("format")) == "chebgpu" and options.key is None:
        raise ValueError("this is a saved result; `chebgpu expand` turns it into an array")
    if {"format", "shape", "data"} <= set(arrays) and options.key is None:
        from scipy.sparse import load_npz

        _room(math.prod(arrays["shape"].tolist()), "the sparse matrix as a dense array")
        return Dataset(load_npz(path).toarray(), ["a sparse matrix"])
    key = _choose({name: array.shape for name, array in arrays.items() if array.dtype.kind in "biufc"}, options.key)
    return Dataset(arrays[key], [f"array {key}"])


def _hdf5(path: Path, options: ReadOptions, is_matlab: bool = False) -> Dataset:
    file, shapes = require("h5py", "hdf5").File(path, "r"), {}

    def visit(name: str, item: Any) -> None:
        if hasattr(item, "dtype") and item.dtype.kind in "biufc" and item.shape and not name.startswith("#"):
            shapes[name] = item.shape

    file.visititems(visit)
    key = _choose(shapes, options.key)
    if not is_matlab:
        return Dataset(file[key], [f"dataset {key}"])
    _room(file[key].size, key)
    return Dataset(file[key][...].T, [f"variable {key}"])  # MATLAB stores by columns


def _matlab(path: Path, options: ReadOptions) -> Dataset:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import matfile_version

    if matfile_version(path)[0] == 2:
        return _hdf5(path, options, is_matlab=True)
    shapes = {name: shape for name, shape, kind in whosmat(path) if kind not in ("char", "cell", "struct", "object")}
    key = _choose(shapes, options.key)
    _room(math.prod(shapes[key]), key)
    array = loadmat(path, variable_names=[key])[key]
    return Dataset(array.toarray() if hasattr(array, "toarray") else array, [f"variable {key}"])


def _matrix_market(path: Path, options: ReadOptions) -> Dataset:
    from scipy.io import mminfo, mmread

    # The compiled parser needs plain, terminated lines.
    text = "".join(f"{line}\n" for line in decode_lines(_content(path), options.encoding)[0] if line.strip()).encode()
    rows, columns, entries, layout, *_ = mminfo(io.BytesIO(text))
    _room(rows * columns, f"a matrix of shape {(rows, columns)}")
    if entries > (1 if layout == "coordinate" else 4) * len(text):
        raise ValueError(f"the file is truncated: its header claims {entries} entries")
    array = mmread(io.BytesIO(text))
    return Dataset(array.toarray() if hasattr(array, "toarray") else array, ["Matrix Market"])


def _image(path: Path, options: ReadOptions) -> Dataset:
    pillow = require("PIL.Image", "image")
    with pillow.open(path, formats=("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")) as opened:
        _room(3 * opened.width * opened.height, f"an image of {opened.width} x {opened.height} pixels")
        notes = ["first frame only"] * (getattr(opened, "n_frames", 1) > 1) + ["transparency ignored"] * (
            "A" in opened.mode
        )
        image = require("PIL.ImageOps", "image").exif_transpose(opened)
    if image.mode[0] in "IF":  # more than 8 bits, which converting would clip
        pixels = np.asarray(image)
        pixels = pixels[..., None] if options.colour else pixels
    else:
        pixels = np.asarray(image.convert("RGBA").convert("RGB" if options.colour else "L"))
    notes.insert(0, f"{'colour' if pixels.ndim == 3 else 'grey'} image, values as stored ({pixels.dtype.name})")
    return Dataset(pixels, notes, pixel_type=pixels.dtype.name)


def _content(path: Path) -> bytes:
    """The bytes of a text file, which may be compressed with gzip."""
    most = free_host_memory() // 16  # cells as Python strings take that much more
    require_memory(16 * path.stat().st_size, 16 * most, "reading this much text")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(most + 1)
        require_memory(16 * len(raw), 16 * most, "reading this much text")
    return raw


def _text(path: Path, options: ReadOptions) -> Dataset:
    return read_text(_content(path), options)


def _reader_for(path: Path) -> Any:
    with open(path, "rb") as file:
        head = file.read(64)
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]] or [""]
    if not head:
        raise ValueError("the file is empty")
    by_content = (
        (b"\x93NUMPY", _npy),
        (b"PK\x03\x04", _npz),
        (b"MATLAB 5", _matlab),
        (b"MATLAB 7.3", _matlab),
        (b"\x89HDF", _hdf5),
        (b"%%MatrixMarket", _matrix_market),
        (_IMAGE_MARKS, _image),
    )
    if suffixes[-1] in (".xlsx", ".xls", ".ods", ".parquet", ".pkl", ".pickle", ".pt"):
        raise ValueError(f"{suffixes[-1]} files are not read: save the data as CSV or .npy")
    by_name = {".npy": _npy, ".npz": _npz, ".mat": _matlab, ".h5": _hdf5, ".hdf5": _hdf5} | dict.fromkeys(
        IMAGE_SUFFIXES, _image
    )
    named = _matrix_market if ".mtx" in suffixes else by_name.get(suffixes[-1], _text)
    return next((reader for mark, reader in by_content if head.startswith(mark)), named)


def read_dataset(path: str | os.PathLike[str], options: ReadOptions) -> Dataset:
    """Every failure is a ValueError that names the file, unless a package is missing."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"{path} is {'a directory' if os.path.isdir(path) else 'not a regular file'}")
    try:
        dataset = _reader_for(Path(path))(Path(path), options)
    except ImportError:
        raise
    except (ValueError, MemoryError) as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from error
    except Exception as error:  # each library has its own errors for a damaged file
        cause = getattr(error, "strerror", None) or f"it is damaged or truncated ({error})"
        raise ValueError(f"cannot read {path}: {cause}") from error
    if options.missing and dataset.array.dtype.kind in "fc":
        _room(math.prod(dataset.array.shape), f"{path} with --missing")
        array = np.asarray(dataset.array)
        dataset.array = np.ma.masked_array(array, np.isnan(array))
        dataset.notes.append(f"{dataset.array.mask.sum()} entries missing")
    return dataset
