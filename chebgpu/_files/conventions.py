"""The CF conventions of NetCDF, HDF5 and Zarr: which variable is the data, and what its numbers mean."""

import math
import posixpath
import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .._errors import require
from .dataset import Dataset, ReadOptions, choose

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_FILLS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_REFERENCES = ("coordinates", "bounds", "climatology", "cell_measures", "ancillary_variables", "formula_terms")
# What NetCDF leaves in cells that were never written.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "i4": -2147483647}


class Variable(NamedTuple):
    array: Any  # as stored, and not yet read
    attributes: Mapping[str, Any]
    is_coordinate: bool = False


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _data_name(variables: Mapping[str, Variable], key: str | None, shared_coordinates: str) -> str:
    described = {name for name, variable in variables.items() if variable.is_coordinate} | {*shared_coordinates.split()}
    for name, variable in variables.items():
        words = " ".join(_text(variable.attributes.get(reference, "")) for reference in _REFERENCES).split()
        described |= {posixpath.join(posixpath.dirname(name), word).lstrip("/") for word in words}
    shapes = {name: tuple(variable.array.shape) for name, variable in variables.items()}
    return choose(shapes if key else {name: shapes[name] for name in shapes if name not in described} or shapes, key)


class _Decoded:
    """Reads a variable piece by piece, with NaN for its missing entries."""

    def __init__(self, variable: Variable, is_netcdf: bool) -> None:
        self.stored, self.shape, self.ndim = variable.array, tuple(variable.array.shape), len(variable.array.shape)
        given = {
            name: variable.attributes[name] for name in (*_PACKING, *_FILLS, *_LIMITS) if name in variable.attributes
        }
        self.attributes = {
            name: _text(value) if name == "_Unsigned" else np.squeeze(value)[()] for name, value in given.items()
        }
        self.default_fill = (
            _DEFAULT_FILLS.get(self.stored.dtype.str[1:]) if is_netcdf and "_FillValue" not in given else None
        )
        self.dtype = self[(slice(0, 1),) * self.ndim].dtype

    def _unpacked(self, raw: np.ndarray) -> np.ndarray:
        used = {name: value for name, value in self.attributes.items() if name not in _LIMITS}
        if all(name in _FILLS and np.isnan(value).all() for name, value in used.items()):
            return raw
        xarray = require("xarray", "netcdf")
        with warnings.catch_warnings(action="ignore"):  # about two different fill values, which it handles
            dataset = xarray.Dataset({"values": ([f"axis {k}" for k in range(raw.ndim)], raw, used)})
            return xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)["values"].to_numpy()

    def __getitem__(self, index: Any) -> np.ndarray:
        raw = np.asarray(self.stored[index])
        values = self._unpacked(raw)
        is_missing = (
            np.zeros(raw.shape, bool) if self.default_fill is None else raw == raw.dtype.type(self.default_fill)
        )
        low, high = self.attributes.get(
            "valid_range", (self.attributes.get("valid_min"), self.attributes.get("valid_max"))
        )
        for limit, is_beyond in ((low, np.less), (high, np.greater)):
            if limit is not None and "_Unsigned" not in self.attributes:
                # Limits belong to the packed numbers, but some writers give floats for the unpacked ones.
                is_unpacked = raw.dtype.kind in "iu" and np.asarray(limit).dtype.kind == "f"
                is_missing |= is_beyond(values if is_unpacked else raw, limit)
        if self.default_fill is None and low is None and high is None:
            return values
        return np.where(is_missing, np.nan, values)


def read_variable(
    variables: Mapping[str, Variable], options: ReadOptions, is_netcdf: bool, shared_coordinates: str = ""
) -> Dataset:
    name = _data_name(variables, options.key, shared_coordinates)
    variable, notes = variables[name], [f"{'variable' if is_netcdf else 'dataset'} {name}"]
    applied = [key for key in (*_PACKING, *_FILLS, *_LIMITS) if key in variable.attributes]
    if not (applied or is_netcdf):
        return Dataset(variable.array, notes)
    notes += [f"decoded by {', '.join(applied)}"] * bool(applied)
    decoded = _Decoded(variable, is_netcdf)
    if math.prod(decoded.shape) * decoded.dtype.itemsize <= options.most_eager_bytes:
        library, array = np, decoded[...]
    else:
        library = require("dask.array", "netcdf")
        chunks = import_module("dask.array.core").normalize_chunks(
            ["auto", *[-1] * (decoded.ndim - 1)]
            if 64 * math.prod(decoded.shape[1:]) <= options.most_eager_bytes
            else "auto",
            decoded.shape,
            limit=options.most_eager_bytes // 8,
            dtype=decoded.dtype,
        )
        array = library.from_array(
            decoded, chunks, name=False, lock=True, meta=np.empty((0,) * decoded.ndim, decoded.dtype)
        )
        notes.append("read piece by piece")
    if not options.colour and array.ndim > 2 and sum(n > 1 for n in array.shape) == 2:
        array = array.squeeze()
        notes.append("without its axes of length 1")
    if array.dtype.kind in "fc" and (missing := int(library.isnan(array).sum())):
        array = library.ma.masked_array(array, library.isnan(array))
        notes.append(f"{missing} entries missing")
    return Dataset(array, notes)
