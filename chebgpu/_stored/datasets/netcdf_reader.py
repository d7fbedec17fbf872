"""Reads a NetCDF file as it is stored: nothing is unpacked, masked or joined."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.recfunctions import repack_fields

from ..._core.errors import require
from ..._files.netcdf3 import require_whole
from ..._sources.blocks import Index
from .layout import Attribute, Group, Kind, Schema, UserType, VariableSchema, full_name

if TYPE_CHECKING:
    import netCDF4

_CACHE_BYTES = 1 << 26


def plain(dtype: np.dtype) -> np.dtype:
    """In this machine's byte order, and without gaps between fields."""
    return repack_fields(dtype, recurse=True).newbyteorder("=") if dtype.names else np.dtype(dtype.str[1:])


def _text(latin: str) -> str | bytes:
    try:
        return latin.encode("latin-1").decode()
    except UnicodeDecodeError:
        return latin.encode("latin-1")


def _attributes(owner: Any, place: str, strings: set[str]) -> dict[str, Attribute]:
    found: dict[str, Any] = {}
    for key in owner.ncattrs():
        try:
            value = owner.getncattr(key, encoding="latin-1")  # which keeps every byte
        except (KeyError, AttributeError) as error:
            raise ValueError(f"the attribute {key} of {place or 'the file'} has a type that is not read") from error
        if isinstance(value, list) or (isinstance(value, str) and key in strings):
            found[key] = [item.encode("latin-1").decode(errors="surrogateescape") for item in np.ravel(value).tolist()]
        elif isinstance(value, str | bytes):
            found[key] = _text(value) if isinstance(value, str) else bytes(value)
        else:
            found[key] = np.ravel(value).astype(plain(np.asarray(value).dtype))
    return found


def _string_attributes(path: Path) -> dict[str, set[str]]:
    """For each group and variable, those of the type `string`. netCDF4 shows them as it shows characters."""
    h5py, found = require("h5py", "netcdf"), dict[str, set[str]]()

    def visit(name: str, item: Any) -> None:
        keys = {key for key in item.attrs if item.attrs.get_id(key).get_type().get_class() == h5py.h5t.STRING}
        name = name.replace("_nc4_non_coord_", "")
        found[name] = found.get(name, set()) | {k for k in keys if item.attrs.get_id(k).get_type().is_variable_str()}

    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
    return found


def _storage(variable: "netCDF4.Variable") -> dict[str, Any]:
    if (filters := variable.filters()) is None:
        return {}
    storage: dict[str, Any] = {
        "shuffle": filters["shuffle"],
        "fletcher32": filters["fletcher32"],
        "endian": variable.endian(),
    }
    if isinstance(chunks := variable.chunking(), list):
        storage["chunksizes"] = chunks
    if filters["szip"]:
        storage |= {"compression": "szip"} | {f"szip_{key}": value for key, value in filters["szip"].items()}
    elif filters["blosc"]:
        storage |= {"compression": filters["blosc"]["compressor"], "blosc_shuffle": filters["blosc"]["shuffle"]}
    elif name := next((name for name in ("zlib", "zstd", "bzip2") if filters[name]), None):
        storage["compression"] = name
    return storage | ({"complevel": filters["complevel"]} if filters["complevel"] else {})


def _groups(group: "netCDF4.Dataset") -> Iterator["netCDF4.Dataset"]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _types(group: "netCDF4.Dataset") -> dict[str, Any]:
    """A compound comes after those that it holds."""
    return {**group.enumtypes, **group.cmptypes, **group.vltypes}


def _user_type(datatype: Any) -> UserType:
    kinds: dict[str, Kind] = {"EnumType": "enum", "CompoundType": "compound", "VLType": "ragged"}
    labels = {label: int(value) for label, value in getattr(datatype, "enum_dict", {}).items()}
    return UserType(kinds[type(datatype).__name__], plain(datatype.dtype), labels)


class NetcdfFile:
    def __init__(self, file: "netCDF4.Dataset", path: Path) -> None:
        self.file = file
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        self.strings = _string_attributes(path) if file.disk_format == "HDF5" else {}
        self.types = {full_name(own.path, name): kind for own in _groups(file) for name, kind in _types(own).items()}
        self.layout = Schema({own.path.strip("/"): self._group(own) for own in _groups(file)}, file.data_model)

    def _group(self, group: "netCDF4.Dataset") -> Group:
        path = group.path.strip("/")
        return Group(
            dimensions={name: len(dimension) for name, dimension in group.dimensions.items()},
            unlimited=[name for name, dimension in group.dimensions.items() if dimension.isunlimited()],
            attributes=_attributes(group, path, self.strings.get(path, set())),
            variables={name: self._variable(own, full_name(path, name)) for name, own in group.variables.items()},
            types={name: _user_type(kind) for name, kind in _types(group).items()},
        )

    def _variable(self, variable: "netCDF4.Variable", name: str) -> VariableSchema:
        attributes = _attributes(variable, name, self.strings.get(name, set()))
        form = list(variable.dimensions), [int(length) for length in variable.shape]
        if variable.dtype is str:
            return VariableSchema(*form, np.dtype(object), "text", attributes, storage=_storage(variable))
        if isinstance(datatype := variable.datatype, np.dtype):
            return VariableSchema(*form, plain(datatype), "numbers", attributes, storage=_storage(variable))
        # A variable has a copy of its type, so the name decides between types that are alike.
        kind, here = _user_type(datatype), name.rpartition("/")[0]
        alike = [full for full, own in self.types.items() if own.name == datatype.name and _user_type(own) == kind]
        nearest = max(alike, key=lambda full: (here.startswith(full.rpartition("/")[0]), len(full)), default=None)
        if nearest is None:
            raise ValueError(f"the type of {name} is not defined in the file")
        return VariableSchema(*form, kind.dtype, kind.kind, attributes, nearest, _storage(variable))

    def read(self, name: str, variable: VariableSchema, box: Index) -> np.ndarray:
        source = self.file[name]
        try:
            with chunk_cache(source):
                values = source[box or ...]
        except (RuntimeError, UnicodeError) as error:
            raise ValueError(f"cannot read {name}: {error}") from error
        if variable.kind not in ("text", "ragged"):
            return np.asarray(values).astype(variable.dtype, copy=False)
        objects = np.empty([part.stop - part.start for part in box], object)
        if isinstance(values, np.ndarray) and values.dtype == object:
            return values.reshape(objects.shape)
        objects.flat[0] = values  # netCDF4 unwraps a single entry
        return objects


@contextlib.contextmanager
def chunk_cache(variable: "netCDF4.Variable") -> Iterator[None]:
    """Frees the variable's cache afterwards, or a file of many variables would keep them all."""
    yield
    if isinstance(variable.chunking(), list):
        variable.set_var_chunk_cache(_CACHE_BYTES)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[NetcdfFile]:
    require_whole(path)
    with warnings.catch_warnings(record=True) as skipped:
        warnings.simplefilter("always")
        try:
            file = require("netCDF4", "netcdf").Dataset(path.resolve())
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged, or is no NetCDF file ({error})") from error
    with file:
        if causes := [str(warning.message) for warning in skipped if "unsupported" in str(warning.message)]:
            cause = re.sub(r"^WARNING: |, skipping.*", "", max(causes, key=lambda text: "variable" in text))
            raise ValueError(f"{path} cannot be kept whole: {cause}")
        yield NetcdfFile(file, path)
