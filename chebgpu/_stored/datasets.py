"""Whole data sets, to a Zarr store and back to NetCDF."""

import contextlib
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backends.cpu import thread_count
from .._compress.api import chunk_shape
from .._compress.search import EFFORTS
from .._core.checks import as_number, check_choice, spelled
from .._core.errors import require
from .._core.types import EffortName, FilePath
from .._files.atomic import replacing

if TYPE_CHECKING:
    import xarray as xr

_CHUNK_ENTRIES = 1 << 22
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_MARKS = ("_FillValue", "missing_value")
_VALID = ("valid_min", "valid_max", "valid_range")
_RAW = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False, "decode_coords": False}
_RAW |= {"concat_characters": False}


def _groups(source: Any) -> dict[str, Any]:
    """A file's variables come as they are stored, so that all that is not named stays exact."""
    xr = require("xarray", "netcdf")
    if isinstance(source, str | os.PathLike):
        if not Path(source).exists():
            raise FileNotFoundError(f"there is no file {source}")
        engine = {"engine": "zarr", "consolidated": False} if Path(source).is_dir() else {"engine": "netcdf4"}
        return dict(xr.open_groups(source, cache=False, **engine, **_RAW))
    if isinstance(source, xr.DataTree):
        return {node.path: node.to_dataset(inherit=False) for node in source.subtree}
    if not isinstance(source, xr.Dataset):
        raise TypeError(
            f"give an xarray Dataset or DataTree, or the path of a NetCDF file, not {type(source).__name__}"
        )
    return {"/": source}


def _full_name(group: str, name: object) -> str:
    return f"{group.strip('/')}/{name}".lstrip("/")


def _valid_range(attributes: Mapping[str, Any]) -> tuple[float, float]:
    low, high = attributes.get(
        "valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf))
    )
    return float(np.ravel(low)[0]), float(np.ravel(high)[0])


def _all_valid(block: np.ndarray, name: str, ends: tuple[float, float], kept: list[float]) -> np.ndarray:
    """Then they stay valid, since decoded values keep to the range of their chunk."""
    if (((block < ends[0]) | (block > ends[1])) & ~np.isin(block, kept)).any():
        raise ValueError(
            f"{name} has cells outside its valid range, which an error could carry across: mask them first"
        )
    return block


def _with_bound(name: str, variable: "xr.Variable", tol: float, effort: EffortName) -> "xr.Variable":
    """The bound is in the variable's own units, after any scale factor."""
    from ..codecs import ZarrCodec

    if variable.dtype.kind not in "iuf" or not variable.ndim:
        raise ValueError(
            f"{name} holds {variable.dtype} of shape {variable.shape}; only arrays of real numbers take a bound"
        )
    variable, attributes = variable.copy(deep=False), variable.attrs
    if any(key in attributes for key in _PACKING) and tol:
        if "_Unsigned" in attributes:
            raise ValueError(f"{name} is marked _Unsigned: open the file with xarray, and compress that Dataset")
        scale, offset = (
            np.asarray(attributes.get(key, own)).ravel()[0] for key, own in zip(_PACKING, (1.0, 0.0), strict=False)
        )
        top = abs(offset) + abs(scale) * (np.iinfo if variable.dtype.kind in "iu" else np.finfo)(variable.dtype).max
        rounding = 2 * float(np.finfo(np.result_type(scale, offset, np.float32)).eps) * float(top)  # of unpacking
        tol = max(tol - rounding, 0) / abs(float(scale))
    is_packed = (
        any(key in variable.encoding for key in _PACKING)
        or variable.encoding.get("dtype", variable.dtype) != variable.dtype
    )
    if is_packed:  # it is stored unpacked
        scale, offset = variable.encoding.get("scale_factor", 1), variable.encoding.get("add_offset", 0)
        if any(key in attributes for key in _VALID):
            low, high = np.sort(np.array(_valid_range(attributes), variable.dtype) * scale + offset).astype(
                variable.dtype
            )
            variable.attrs = {key: own for key, own in attributes.items() if key not in _VALID}
            variable.attrs |= {key: own for key, own in zip(_VALID, (low, high), strict=False) if np.isfinite(own)}
    blank = {"_FillValue": np.nan} if variable.dtype.kind == "f" and "_FillValue" not in attributes else {}
    marks = blank if is_packed else {key: variable.encoding[key] for key in _MARKS if key in variable.encoding}
    kept = [
        own
        for place in (attributes, marks)
        for key in _MARKS
        if place.get(key) is not None
        for own in np.ravel(place[key]).tolist()
    ]
    codec = ZarrCodec(tol, effort, write_once=True, keep=[own for own in kept if np.isfinite(own)])
    variable.encoding = marks | {"serializer": codec, "compressors": None}
    return variable


def _prepared(group: str, dataset: "xr.Dataset", tols: Mapping[str, float], effort: EffortName) -> "xr.Dataset":
    """Each Dask chunk is one chunk of the store, so none is written twice."""
    xr, variables = require("xarray", "netcdf"), {}
    for name, variable in dataset.variables.items():
        own = variable.to_base_variable().copy(deep=False)
        stays = (*_PACKING, *_MARKS, "dtype", "units", "calendar", "coordinates")
        own.encoding = {
            key: value
            for key, value in own.encoding.items()
            if key in stays and (key != "dtype" or own.dtype.kind not in "OSUT")
        }
        if (full := _full_name(group, name)) in tols:
            own = _with_bound(full, own, tols[full], effort)
        if "_FillValue" not in own.attrs:
            own.encoding.setdefault("_FillValue", None)
        if own.ndim and own.size and own.dtype.kind != "O" and name not in dataset.indexes:
            own.encoding["chunks"] = steps = chunk_shape(own.shape, _CHUNK_ENTRIES)
            own = own.chunk(dict(zip(own.dims, steps, strict=True)))
        if tols.get(full) and own.chunks and any(key in own.attrs for key in _VALID):
            checks = (full, _valid_range(own.attrs), list(own.encoding["serializer"].keep))
            own = own.copy(data=own.data.map_blocks(_all_valid, *checks, meta=np.empty((0,) * own.ndim, own.dtype)))
        variables[name] = own
    return xr.Dataset(variables, attrs=dataset.attrs).set_coords(list(dataset.coords))


@contextlib.contextmanager
def _new_directory(path: Path) -> Iterator[Path]:
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists: remove it, or choose another name")
    if not path.resolve().parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no directory {path.parent}")
    temporary = path.with_name(f".{path.name[:100]}.{os.urandom(4).hex()}")
    try:
        # The pool waits for its tasks, or after a failure they would write the directory anew.
        with ThreadPoolExecutor(thread_count()) as pool, require("dask", "netcdf").config.set(pool=pool):
            yield temporary
        temporary.rename(path)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _progress(is_shown: bool) -> contextlib.AbstractContextManager[object]:
    return require("tqdm.dask", "netcdf").TqdmCallback(unit="task") if is_shown else contextlib.nullcontext()


def compress_dataset(
    dataset: "xr.Dataset",
    store: FilePath,
    tol: Mapping[str, float] | None = None,
    *,
    effort: EffortName = "balanced",
    progress: bool = False,
    max_error: Mapping[str, float] | None = None,
) -> None:
    """Write a data set as a Zarr store, with a bound for each named variable. All else stays exact.

    It works a chunk at a time, through Dask. xarray opens the store lazily, wherever chebgpu is installed.

    Args:
        dataset: An xarray Dataset or DataTree, or the path of a NetCDF file.
        store: A directory that does not exist yet. A run that fails leaves none.
        max_error, tol: The largest absolute error of each variable, by its name; in a group, as "group/name".
        effort: As in `compress`.
        progress: Show a bar on stderr.

    Returns:
        Nothing; the store is written.

    Raises:
        ValueError: For a name that is no variable; the message lists them.

    Examples:
        >>> import xarray
        >>> data = xarray.Dataset({"height": ("x", np.sin(np.arange(500) / 50))})
        >>> chebgpu.compress_dataset(data, "small.zarr", max_error={"height": 0.01})
        >>> print(abs(xarray.open_zarr("small.zarr").height - data.height).values.max() <= 0.01)
        True
    """
    tol = spelled(max_error=max_error, tol=tol)
    if not isinstance(tol, Mapping):
        raise TypeError("tol must map the names of variables to their bounds, as {'temperature': 0.05}")
    check_choice(effort, "effort", EFFORTS)
    tols = {str(name).lstrip("/"): as_number(own, f"the tol of {name}") for name, own in tol.items()}
    groups = _groups(dataset)
    known = [_full_name(group, name) for group, own in groups.items() for name in own.data_vars]
    if unknown := [name for name in tols if name not in known]:
        raise ValueError(f"there is no data variable {unknown[0]!r}; there are: {', '.join(known)}")
    prepared = {group: _prepared(group, own, tols, effort) for group, own in groups.items()}
    with _new_directory(Path(store)) as temporary, _progress(progress), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(Zarr (format 3|V3) specification|Zarr V3).*")
        for group, own in prepared.items():
            own.to_zarr(temporary, group=group.strip("/") or None, mode="a", zarr_format=3, consolidated=False)
        require("zarr", "zarr").consolidate_metadata(temporary)
    for own in groups.values() if isinstance(dataset, str | os.PathLike) else ():
        own.close()


def expand_dataset(store: FilePath, path: FilePath, progress: bool = False) -> list[str]:
    """Returns the names of the variables."""
    groups = _groups(store)
    with replacing(path) as temporary, _progress(progress):
        for number, (group, dataset) in enumerate(groups.items()):
            own = _prepared(group, dataset, {}, "fast")
            for variable in own.variables.values():
                variable.encoding.pop("chunks", None)
                for key in (*_MARKS, *_VALID):  # Zarr's attributes have no widths
                    if key in variable.attrs and variable.dtype.kind in "iuf":
                        given = np.asarray(variable.attrs[key])
                        if (
                            given.dtype.kind == variable.dtype.kind.replace("u", "i")
                            and (given.astype(variable.dtype) == given).all()
                        ):
                            variable.attrs[key] = given.astype(variable.dtype)[()]
            characters = [name for name, variable in own.variables.items() if variable.dtype == "S1" and variable.ndim]
            joined = require("xarray", "netcdf").decode_cf(own[characters], **_RAW | {"concat_characters": True})
            own = own.assign({name: joined[name].variable for name in characters})
            own.to_netcdf(temporary, "a" if number else "w", group=group.strip("/") or None, engine="netcdf4")
    return [_full_name(group, name) for group, own in groups.items() for name in own.data_vars]
