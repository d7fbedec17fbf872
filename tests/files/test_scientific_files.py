"""Each file is written by the library that its users write it with."""

import bz2
import gzip
import lzma
import sys
import time
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import ml_dtypes
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import safetensors.numpy
import tifffile
import xarray as xr
import zarr

import chebgpu
from chebgpu._files import packed
from chebgpu._files.dataset import ReadOptions
from chebgpu._files.readers import read_dataset

A = np.round(10 * np.random.default_rng(0).standard_normal((30, 8)), 2)
TABLE = pd.DataFrame(A, columns=list("abcdefgh"))
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -32767}


def read(name, **options):
    return read_dataset(name, ReadOptions(**options))


def field(values):
    """With the coordinates of a curved grid, which are matrices too."""
    grid = {"t": ("t", np.arange(len(values)), {"bounds": "t_bounds"}), "lat": (("t", "x"), 0 * values + 1)}
    return xr.Dataset({"v": (("t", "x"), values), "t_bounds": (("t", "two"), np.zeros((len(values), 2)))}, grid)


CF_WRITERS = {
    "a.nc": lambda data, name, encoding: data.to_netcdf(name, encoding=encoding),
    "classic.nc": lambda data, name, encoding: data.to_netcdf(name, encoding=encoding, format="NETCDF3_CLASSIC"),
    "group.nc": lambda data, name, encoding: data.to_netcdf(name, encoding=encoding, group="ocean/surface"),
    "v2.zarr": lambda data, name, encoding: data.to_zarr(name, encoding=encoding, zarr_format=2),
    "v3.zarr": lambda data, name, encoding: data.to_zarr(name, encoding=encoding, consolidated=False),
}


@pytest.mark.parametrize("name", CF_WRITERS)
@pytest.mark.parametrize("encoding", [{}, PACKED, {"_FillValue": 1e20}, {"_FillValue": None, "missing_value": -999.0}])
@pytest.mark.parametrize("memory_limit", [None, 4000])
def test_cf_conventions(name, encoding, memory_limit):
    holed = np.where(A > 15, np.nan, A)
    CF_WRITERS[name](field(holed), name, {"v": encoding})
    array = read(name, memory_limit=memory_limit).array
    array = array.compute() if memory_limit else array
    np.testing.assert_allclose(array.filled(np.nan), holed, atol=1e-9)
    np.testing.assert_array_equal(array.mask, A > 15)


def test_unwritten_and_invalid_cells_are_missing():
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, length in (("time", 1), ("t", 30), ("x", 8)):
            file.createDimension(name, length)
        variable = file.createVariable("v", "f4", ("time", "t", "x"))
        variable.valid_min = np.float32(-12)
        variable[0, :25] = A[:25]
    with netCDF4.Dataset("a.nc") as file:
        np.testing.assert_array_equal(read("a.nc").array.filled(7), file["v"][0].filled(7))
    assert read("a.nc", colour=True).array.shape == (1, 30, 8)


def test_plain_hdf5_and_zarr():
    with h5py.File("a.h5", "w") as file:
        file["v"] = np.round(100 * A).astype("i2")
        file["v"].attrs["scale_factor"] = 0.01
    zarr.save_array("a.zarr", A)
    field(A).to_zarr("b.zarr", consolidated=False, encoding={"v": PACKED})
    for name in ("a.h5", "a.zarr", "b.zarr/v"):
        np.testing.assert_allclose(read(name).array[...], A, atol=1e-9)


def test_a_large_netcdf_file_stays_within_the_memory_limit(rng):
    values = np.where(rng.random((1200, 1100)) < 0.01, np.nan, np.outer(rng.random(1200), rng.random(1100)))
    xr.Dataset({"v": (("t", "x"), values)}).to_netcdf("a.nc", encoding={"v": {"_FillValue": 1e20}})
    read("a.nc", memory_limit=8e6)  # imports
    tracemalloc.start()
    try:
        array = read("a.nc", memory_limit=8e6).array
        result = chebgpu.lowrank(array, 1, effort="fast", time_limit=0, memory_limit=8e6, backend="cpu")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8e6 and result.error == pytest.approx(np.nanmax(abs(values - result.to_dense())))


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", ">f8", "c8", "i1", "i2", "i4", "u2", "u4", "i8"])
def test_tiff_of_any_number_type(dtype):
    values = (abs(A) * (10**8 if dtype == "u4" else 1) if "u" in dtype else A).astype(dtype)
    tifffile.imwrite("a.tif", values)
    np.testing.assert_array_equal(read("a.tif").array, values)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_tiff_stacks(dtype):
    stack = np.stack([k * abs(A) for k in range(5)]).astype(dtype)
    tifffile.imwrite("whole.tif", stack, photometric="minisblack")
    tifffile.imwrite("imagej.tif", stack, imagej=True)
    tifffile.imwrite("colour.tif", stack[:3].T, photometric="rgb")
    for page in stack:
        tifffile.imwrite("pages.tif", page, append=True)
    for name, memory_limit in (("whole.tif", None), ("whole.tif", 100), ("imagej.tif", None), ("pages.tif", None)):
        np.testing.assert_array_equal(read(name, colour=True, memory_limit=memory_limit).array, stack)
    np.testing.assert_array_equal(read("colour.tif", colour=True).array, stack[:3].T)


def test_safetensors():
    narrow = A.astype(ml_dtypes.bfloat16)
    safetensors.numpy.save_file({"w": A, "v": narrow, "bias": A[0]}, "model.safetensors")
    np.testing.assert_array_equal(read("model.safetensors", key="v").array, narrow.astype("f4"), strict=True)
    with pytest.raises(ValueError, match=r"--key: .*w \(30, 8\)"):
        read("model.safetensors")


def test_raw_binary():
    A.astype(">f4").tofile("a.bin")
    np.testing.assert_array_equal(read("a.bin", shape=(30, 8), dtype=">f4").array, A.astype("f4"))
    for options, message in (
        ({"shape": (30, 9), "dtype": "f4"}, "1080 bytes, and the file has 960"),
        ({}, "--shape and --dtype"),
        ({"shape": (30, 8), "dtype": "O"}, "type of numbers"),
    ):
        with pytest.raises(ValueError, match=message):
            read("a.bin", **options)


def test_a_workbook_with_a_title_units_and_notes():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in ([None, "Results of 2024"], [], [None, "run", *TABLE], [None, None, *["kg"] * 8]):
        sheet.append(row)
    for number, row in enumerate(A.tolist()):
        sheet.append([None, f"run {number}", *row])
    book.save("a.xlsx")
    found = read("a.xlsx")
    assert (found.array == A).all() and found.column_names == list(TABLE) and found.row_labels[1] == "run 1"
    book.copy_worksheet(sheet)
    book.save("a.xlsx")
    with pytest.raises(ValueError, match="--key: Data"):
        read("a.xlsx")
    assert (read("a.xlsx", key="Data").array == A).all()


def test_the_index_of_parquet_is_not_data():
    TABLE.set_index(pd.Index(np.arange(30) ** 2, name="id")).assign(kind="x").to_parquet("a.parquet")
    found = read("a.parquet")
    assert (found.array == A).all() and found.column_names == list(TABLE) and found.row_labels[2] == "x 4"
    TABLE.where(TABLE < 15).to_parquet("holes.parquet")
    with pytest.raises(ValueError, match=r"row \d+, column .*--missing"):
        read("holes.parquet")
    assert (read("holes.parquet", missing=True).array.mask == (A >= 15)).all()


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_packed_text(suffix):
    TABLE.to_csv(f"a.csv.{suffix}", index=False)
    assert (read(f"a.csv.{suffix}").array == A).all()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, None])
def test_an_archive_beyond_memory_is_refused_quickly(monkeypatch, pack):
    monkeypatch.setattr(packed, "free_host_memory", lambda: 10**10 if pack else 10**6)
    if pack:
        Path("a").write_bytes(pack(b"0," * (1 << 20)) * 5000)
    else:
        with zipfile.ZipFile("a", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", "0," * 10**5)
    started = time.monotonic()
    with pytest.raises(ValueError, match=r"needs .* of memory"):
        read("a")
    assert time.monotonic() - started < 20


@pytest.mark.parametrize(
    ("head", "names"),
    [
        ("a,b,c\nm,kg,s", "a b c"),
        ("a,b,c\n-,-,-", "a b c"),
        ("a,b,c\n[m],1,[s]", "a b c"),
        ("left,left,right\nx,y,x", "left x left y right x"),
    ],
)
def test_a_second_header_row(head, names):
    Path("a.csv").write_text(f"{head}\n1.5,2,3\n4,5,6\n7,8,9\n")
    found = read("a.csv")
    assert found.array.tolist() == [[1.5, 2, 3], [4, 5, 6], [7, 8, 9]] and " ".join(found.column_names) == names


def test_a_wholly_empty_column():
    Path("a.csv").write_text("a,note,b\n1.5,,2\n3,,4\n")
    assert read("a.csv").array.tolist() == [[1.5, 2], [3, 4]] and "column 2 as empty" in " ".join(read("a.csv").notes)


WRITERS = {
    "a.nc": field(A).to_netcdf,
    "classic.nc": lambda name: field(A).to_netcdf(name, format="NETCDF3_64BIT"),
    "a.tif": lambda name: tifffile.imwrite(name, np.stack([A] * 5), photometric="minisblack"),
    "a.safetensors": lambda name: safetensors.numpy.save_file({"w": A}, name),
    "a.xlsx": TABLE.to_excel,
    "a.parquet": TABLE.to_parquet,
    "a.csv.xz": TABLE.to_csv,
    "a.csv.zip": TABLE.to_csv,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_named(name):
    WRITERS[name](name)
    whole = Path(name).read_bytes()
    for length in (len(whole) - 60, len(whole) // 2, 20):
        Path(f"{length}-{name}").write_bytes(whole[:length])
        with pytest.raises(ValueError, match=f"{length}-{name}"):
            read(f"{length}-{name}")


def test_a_missing_library_gives_the_install_command(monkeypatch):
    TABLE.to_excel("a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install 'chebgpu\[xlsx\]'"):
        read("a.xlsx")
