"""Files that hold named arrays: .npz, MATLAB, HDF5, NetCDF, Zarr and safetensors."""

import math
import posixpath
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import require
from .conventions import Variable, read_variable
from .dataset import Dataset, ReadOptions, choose, require_room
from .numpy_files import read_npz


def _is_numeric(array: Any) -> bool:
    return hasattr(array, "dtype") and array.dtype.kind in "biufc" and bool(array.shape)


def npz(path: Path, options: ReadOptions) -> Dataset:
    arrays = read_npz(path)
    if str(arrays.get("format")) == "chebgpu" and options.key is None:
        raise ValueError("this is a saved result; `chebgpu expand` turns it into an array")
    if {"format", "shape", "data"} <= set(arrays) and options.key is None:
        from scipy.sparse import load_npz

        require_room(math.prod(arrays["shape"].tolist()), "the sparse matrix as a dense array")
        return Dataset(load_npz(path).toarray(), ["a sparse matrix"])
    key = choose({name: array.shape for name, array in arrays.items() if array.dtype.kind in "biufc"}, options.key)
    return Dataset(arrays[key], [f"array {key}"])


def _hdf5_variables(file: Any) -> dict[str, Variable]:
    variables = {}

    def visit(name: str, item: Any) -> None:
        if _is_numeric(item) and not name.startswith("#"):
            variables[name] = Variable(item, item.attrs, item.is_scale)

    file.visititems(visit)
    return variables


def hdf5(path: Path, options: ReadOptions) -> Dataset:
    """NetCDF 4 too."""
    file = require("h5py", "hdf5").File(path, "r")
    variables, coordinates = _hdf5_variables(file), file.attrs.get("coordinates", "")
    is_netcdf = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in own.attributes for own in variables.values())
    return read_variable(
        variables, options, is_netcdf, coordinates.decode() if isinstance(coordinates, bytes) else str(coordinates)
    )


def _from_xarray(groups: dict[str, Any], options: ReadOptions) -> Dataset:
    variables = {
        posixpath.join(group, name).lstrip("/"): Variable(variable, variable.attrs, name in dataset.coords)
        for group, dataset in groups.items()
        for name, variable in dataset.variables.items()
        if _is_numeric(variable)
    }
    return read_variable(variables, options, True, groups["/"].attrs.get("coordinates", "") if "/" in groups else "")


def netcdf3(path: Path, options: ReadOptions) -> Dataset:
    require("netCDF4", "netcdf")
    dataset = require("xarray", "netcdf").open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
    # The library would give zeros for what is cut off.
    if (claimed := sum(variable.nbytes for variable in dataset.variables.values())) > path.stat().st_size:
        raise ValueError(
            f"the file is truncated: its variables take {claimed:,} bytes, and it has {path.stat().st_size:,}"
        )
    if _is_cut_short(path):
        raise ValueError("the file is truncated: its last values are missing")
    return _from_xarray({"/": dataset}, options)


def _is_cut_short(path: Path) -> bool:
    """SciPy maps each variable, and so notices. It does not read the 64-bit form."""
    from scipy.io import netcdf_file

    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        if file.read(4) == b"CDF\x05":
            return False
        try:
            netcdf_file(path, mmap=True).close()
        except (ValueError, TypeError):
            return True
    return False


def zarr(path: Path, options: ReadOptions) -> Dataset:
    library = require("zarr", "zarr")
    store = library.open(path, mode="r")
    nodes = dict(store.members(max_depth=None)) if isinstance(store, library.Group) else {path.name: store}
    arrays = {name: node for name, node in nodes.items() if isinstance(node, library.Array)}

    def has_dimensions(array: Any) -> bool:
        return (
            "_ARRAY_DIMENSIONS" in array.attrs
            or bool(getattr(array.metadata, "dimension_names", None))
            or not array.shape
        )

    if arrays and all(map(has_dimensions, arrays.values())):  # xarray wrote it, and knows where it keeps fill values
        opened = {"engine": "zarr", "decode_cf": False, "cache": False, "consolidated": False}
        if isinstance(store, library.Group):
            return _from_xarray(require("xarray", "netcdf").open_groups(path, **opened), options)
        if any((path.parent / name).exists() for name in (".zgroup", "zarr.json")):
            options = replace(options, key=path.name)
            return _from_xarray(require("xarray", "netcdf").open_groups(path.parent, **opened), options)
    variables = {name: Variable(array, dict(array.attrs)) for name, array in arrays.items() if _is_numeric(array)}
    return read_variable(variables, options, False)


def matlab(path: Path, options: ReadOptions) -> Dataset:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import matfile_version

    if matfile_version(path)[0] == 2:
        variables = _hdf5_variables(require("h5py", "hdf5").File(path, "r"))
        key = choose({name: own.array.shape for name, own in variables.items()}, options.key)
        require_room(variables[key].array.size, key)
        return Dataset(variables[key].array[...].T, [f"variable {key}"])  # MATLAB stores by columns
    shapes = {name: shape for name, shape, kind in whosmat(path) if kind not in ("char", "cell", "struct", "object")}
    key = choose(shapes, options.key)
    require_room(math.prod(shapes[key]), key)
    array = loadmat(path, variable_names=[key])[key]
    return Dataset(array.toarray() if hasattr(array, "toarray") else array, [f"variable {key}"])


def safetensors(path: Path, options: ReadOptions) -> Dataset:
    with require("safetensors", "safetensors").safe_open(path, framework="numpy") as file:
        names = file.keys()
        key = choose({name: tuple(file.get_slice(name).get_shape()) for name in names}, options.key)
        kind = file.get_slice(key).get_dtype()
        require_room(math.prod(file.get_slice(key).get_shape()), key)
        if kind.startswith(("F8_", "F6_", "F4")):
            raise ValueError(f"{key} has the type {kind}, which is not read: save it in 16 bits or more")
        if kind == "BF16":
            require("ml_dtypes", "safetensors")  # teaches NumPy the type
        array = file.get_tensor(key)
    return Dataset(array.astype(np.float32) if kind == "BF16" else array, [f"tensor {key} ({kind})"])
