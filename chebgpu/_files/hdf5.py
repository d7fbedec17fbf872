"""HDF5 files, and the formats that are built on them: NetCDF 4 and MATLAB 7.3."""

import contextlib
import math
import posixpath
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.errors import require
from .conventions import Variable, as_text, data_name, is_numeric, read_variable
from .dataset import Dataset, ReadOptions, choose, require_room

if TYPE_CHECKING:
    import h5py

_RENAMED = "_nc4_non_coord_"  # NetCDF's prefix for a variable that is named like a dimension
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"
_MATLAB_OTHERS = ("char", "cell", "function_handle", "string")


def _opened(path: Path) -> "h5py.File":
    with contextlib.suppress(ImportError):
        # Blosc, Zstandard, Bitshuffle and others. The call displaces netCDF4's, which are for another HDF5.
        import_module("hdf5plugin").register()
    return require("h5py", "hdf5").File(path, "r")


def _items(file: "h5py.File", key: str | None) -> Iterator[tuple[str, Any]]:
    """Each object once, under a name of its own if it has one, and else under that of a link."""
    h5py, seen = require("h5py", "hdf5"), {file.id}
    waiting = deque((name, file, False) for name in file)
    links = deque[tuple[str, Any, bool]]()
    while waiting or links:
        name, group, is_put_off = waiting.popleft() if waiting else links.popleft()
        link = group.get(posixpath.basename(name), getlink=True)
        if not isinstance(link, h5py.HardLink) and not is_put_off:
            links.append((name, group, True))
            continue
        item = group.get(posixpath.basename(name))
        if item is None or item.id in seen or name.startswith("#"):
            continue
        seen.add(item.id)
        yield name, item
        if isinstance(item, h5py.Group):
            waiting += [(f"{name}/{own}", item, False) for own in item]
    if key and (link := file.get(key, getlink=True)) is not None:
        if (item := file.get(key)) is None:
            raise ValueError(f"{key} is a link to {getattr(link, 'filename', '')}{link.path}, which is not there")
        yield key.lstrip("/"), item


def _check_filters(name: str, dataset: "h5py.Dataset") -> None:
    h5py, settings = require("h5py", "hdf5"), dataset.id.get_create_plist()
    for code, _, _, title in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            require("hdf5plugin", "hdf5")
            raise ValueError(f"{name} is packed by the HDF5 filter {code} {as_text(title)}, which is not installed")


class _Padded:
    """A dataset at a larger shape, with its fill value beyond its own. It takes slices that count upward."""

    def __init__(self, dataset: "h5py.Dataset", shape: tuple[int, ...]) -> None:
        self.dataset, self.shape, self.dtype = dataset, shape, dataset.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        box = (slice(None),) * len(self.shape) if index is ... else index
        values = np.full(np.broadcast_to(0, self.shape)[box].shape, self.dataset.fillvalue, self.dtype)
        if (stored := self.dataset[box]).size:
            values[tuple(map(slice, stored.shape))] = stored
        return values


def _with_all_records(dataset: "h5py.Dataset", others: list[Any]) -> Any:
    """An unlimited dimension is as long as its longest variable, and HDF5 stores each only as far as it was written."""

    def dimensions(own: "h5py.Dataset") -> list[Any]:
        return [own.id] if own.is_scale and own.ndim == 1 else [axis[0].id if len(axis) else None for axis in own.dims]

    lengths = [pair for own in others for pair in zip(dimensions(own), own.shape, strict=True)]
    pairs = zip(dimensions(dataset), dataset.shape, strict=True)
    shape = tuple(max([length, *(n for other, n in lengths if own and other == own)]) for own, length in pairs)
    return dataset if shape == dataset.shape else _Padded(dataset, shape)


def read(path: Path, options: ReadOptions) -> Dataset:
    file, variables = _opened(path), {}
    for name, item in _items(file, options.key):
        if is_numeric(item) and not as_text(item.attrs.get("NAME", "")).startswith(_NO_VARIABLE):
            variables[name.replace(_RENAMED, "")] = Variable(item, item.attrs, item.is_scale and item.ndim == 1)
    is_netcdf = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in own.attributes for own in variables.values())
    name = data_name(variables, options.key, as_text(file.attrs.get("coordinates", "")))
    _check_filters(name, variables[name].array)
    if is_netcdf and None in variables[name].array.maxshape:
        whole = _with_all_records(variables[name].array, [own.array for own in variables.values()])
        variables[name] = variables[name]._replace(array=whole)
    return read_variable(variables, replace(options, key=name), is_netcdf)


def _matlab_shape(item: Any) -> tuple[int, ...] | None:
    """None for what holds no numbers."""
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
    if as_text(item.attrs.get("MATLAB_class", "")) in _MATLAB_OTHERS or item.attrs.get("MATLAB_empty", 0):
        return None
    is_complex = hasattr(item, "dtype") and item.dtype.names == ("real", "imag")
    is_sparse_part = "MATLAB_sparse" in item.parent.attrs
    return item.shape[::-1] if (is_complex or is_numeric(item)) and not is_sparse_part else None


def _matlab_values(dataset: "h5py.Dataset") -> np.ndarray:
    _check_filters(dataset.name, dataset)
    values = dataset[...]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def read_matlab(path: Path, options: ReadOptions) -> Dataset:
    from scipy.sparse import csc_array

    items = dict(_items(_opened(path), options.key))
    shapes = {name: shape for name, item in items.items() if (shape := _matlab_shape(item))}
    key = choose(shapes, options.key)
    item, notes = items[key], [f"variable {key}"]
    require_room(math.prod(shapes[key]), key)
    if "MATLAB_sparse" not in item.attrs:
        return Dataset(_matlab_values(item).T, notes)  # MATLAB stores by columns
    if "data" not in item:
        return Dataset(np.zeros(shapes[key]), notes)
    matrix = csc_array((_matlab_values(item["data"]), item["ir"][...], item["jc"][...]), shapes[key])
    matrix.check_format()
    return Dataset(matrix.toarray(), notes)
