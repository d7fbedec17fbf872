"""Files that say more than their usual library shows. Each must give the values that its specification gives."""

import json
import sys
from pathlib import Path

import h5py
import hdf5plugin
import imagecodecs
import netCDF4
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image, ImageOps
from scipy import sparse

from chebgpu._cli import main
from chebgpu._files.dataset import ReadOptions
from chebgpu._files.readers import read_dataset

BANDS = np.random.default_rng(0).integers(0, 4096, (9, 7, 5)).astype(np.uint16)
PLANE = BANDS[..., 0].astype("f4") / 7


def read(name, **options):
    return read_dataset(name, ReadOptions(colour=True, as_stored=True, **options)).array


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (PLANE, {"byteorder": ">", "compression": "zlib"}),
        (BANDS[..., 0], {"compression": "lzw", "predictor": True}),
        (BANDS.astype("u1"), {"photometric": "minisblack", "planarconfig": "contig"}),
        (BANDS[..., :4].astype("u1"), {"photometric": "rgb", "extrasamples": ["unspecified"]}),
        (BANDS[..., :3], {"photometric": "rgb", "planarconfig": "separate"}),
    ],
)
def test_tiff(values, options):
    tifffile.imwrite(
        "a.tif", np.moveaxis(values, -1, 0) if options.get("planarconfig") == "separate" else values, **options
    )
    np.testing.assert_array_equal(read("a.tif"), values, strict=True)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_upright(orientation):
    tifffile.imwrite("a.tif", BANDS[..., 0], extratags=[(274, "H", 1, orientation)])
    image = Image.fromarray(BANDS[..., 0])
    image.getexif()[274] = orientation
    assert np.array_equal(read("a.tif"), ImageOps.exif_transpose(image))


@pytest.mark.parametrize(
    "values", [BANDS[..., :3], BANDS[..., :2], BANDS[..., :4].astype("u1"), BANDS[..., 0].astype("u1")]
)
def test_a_png_comes_back_whole(values, capsys):
    imagecodecs.imwrite("a.png", np.ascontiguousarray(values))
    assert main(["compress", "a.png", "--tol", "0", "-o", "a.chz", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["ratio"] == values.nbytes / facts["bytes"] and main(["expand", "a.chz", "-o", "b.png"]) == 0
    np.testing.assert_array_equal(imagecodecs.imread("b.png"), values, strict=True)


def test_netpbm():
    Path("a.pgm").write_bytes(b"P5 # twelve bits\n7 9 4095\n" + BANDS[..., 0].astype(">u2").tobytes())
    Path("a.ppm").write_text("P3\n7 9\n4095\n" + " ".join(map(str, BANDS[..., :3].ravel())))
    assert np.array_equal(read("a.pgm"), BANDS[..., 0]) and np.array_equal(read("a.ppm"), BANDS[..., :3])


@pytest.mark.parametrize("plugin", ["Blosc", "Zstd", "Bitshuffle"])
def test_hdf5_filters(plugin, monkeypatch):
    hdf5plugin.register()
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", data=np.tile(PLANE, (9, 9)), **getattr(hdf5plugin, plugin)())
    assert np.array_equal(read("a.h5"), np.tile(PLANE, (9, 9)))
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda _: False)
    with pytest.raises(ImportError, match=r"hdf5plugin.*chebgpu\[hdf5\]"):
        read("a.h5")


def test_hdf5_links():
    with h5py.File("far.h5", "w") as file:
        file["data"], file["alias"], file["loop"] = PLANE, h5py.SoftLink("/data"), h5py.SoftLink("/")
    with h5py.File("a.h5", "w") as file:
        file["entry/data"], file["lost"] = h5py.ExternalLink("far.h5", "/data"), h5py.ExternalLink("gone.h5", "/x")
    assert all(np.array_equal(own, PLANE) for own in (read("a.h5"), read("far.h5"), read("far.h5", key="alias")))
    with pytest.raises(ValueError, match=r"link to gone\.h5"):
        read("a.h5", key="lost")


def test_matlab_complex_and_sparse():
    matrix = sparse.csc_array(PLANE * (PLANE > 300))
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["z"] = np.rec.fromarrays([PLANE.T, -PLANE.T], names="real,imag")
        file["text"] = BANDS[..., 0]
        file["text"].attrs["MATLAB_class"] = np.bytes_("char")
        file["s/data"], file["s/ir"], file["s/jc"] = (
            matrix.data,
            matrix.indices.astype("u8"),
            matrix.indptr.astype("u8"),
        )
        file["s"].attrs["MATLAB_sparse"] = np.uint64(9)
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert np.array_equal(read("a.mat", key="z"), PLANE * (1 - 1j)) and np.array_equal(
        read("a.mat", key="s"), matrix.toarray()
    )
    with pytest.raises(ValueError, match=r"--key: s \(9, 7\), z \(9, 7\)$"):
        read("a.mat")


def test_matrix_market_with_fortran_exponents():
    Path("a.mtx").write_text("%%MatrixMarket matrix coordinate real general\n% Dd\n2 2 2\n1 1 1.5D+02\n2 2 2d-1\n")
    assert read("a.mtx").tolist() == [[150, 0], [0, 0.2]]


def netcdf(values, name="v", rows=slice(None), **attributes):
    with netCDF4.Dataset("a.nc", "w") as file:
        for dimension, length in zip("yx", values.shape, strict=True):
            file.createDimension(dimension, length)
        variable = file.createVariable(name, values.dtype, ("y", "x"))
        variable.set_auto_maskandscale(False)
        variable[rows] = values[rows]
        variable.setncatts(attributes)


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "u8", "f4"])
@pytest.mark.parametrize("memory_limit", [None, 200])
def test_unwritten_netcdf_cells_are_missing(dtype, memory_limit):
    netcdf(values := BANDS[..., 0].astype(dtype), rows=slice(0, 5))
    found = read("a.nc", memory_limit=memory_limit)
    found = found.compute() if memory_limit else found
    assert (
        found.dtype == dtype
        and np.array_equal(found[:5], values[:5])
        and found.mask.sum() == found.mask[5:].sum() == 28
    )


def test_the_valid_range_of_unsigned_bytes():
    values = BANDS[..., 0].astype("u1")
    netcdf(values.view("i1"), _Unsigned="true", valid_range=np.uint8([10, 200]).view("i1"))
    found = read("a.nc")
    assert np.array_equal(found.data, values) and np.array_equal(found.mask, (values < 10) | (values > 200))


@pytest.mark.parametrize("name", ["x", "y"])
def test_a_variable_named_like_a_dimension(name):
    netcdf(PLANE, name)
    assert np.array_equal(read("a.nc"), PLANE) and np.array_equal(read("a.nc", key=name), PLANE)


@pytest.mark.parametrize("version", [2, 3])
def test_an_ome_pyramid_gives_its_finest_level(version):
    pyramid = {"multiscales": [{"datasets": [{"path": "s0"}, {"path": "s1"}]}]}
    group = zarr.create_group("a.zarr", zarr_format=version, attributes={"ome": pyramid} if version == 3 else pyramid)
    for level in range(2):
        group.create_array(f"s{level}", data=PLANE[:: level + 1], **({"dimension_names": "yx"} if version == 3 else {}))
    assert np.array_equal(read("a.zarr"), PLANE) and np.array_equal(read("a.zarr/s1"), PLANE[::2])


@pytest.mark.parametrize("fill", [0, -999])
def test_zarr_2_marks_nothing_by_its_default_fill_value(fill):
    values, group = np.where(PLANE > 300, PLANE, fill), zarr.create_group("a.zarr", zarr_format=2)
    group.create_array("v", data=values, fill_value=fill, attributes={"_ARRAY_DIMENSIONS": ["y", "x"]})
    assert np.array_equal(np.ma.getmaskarray(read("a.zarr")), values == -999)


def test_the_heading_over_row_labels_is_kept():
    Path("a.csv").write_text("town,low,high\nAsh,1.5,2.5\nElm,3.5,4.5\n")
    assert main(["compress", "a.csv", "--tol", "0", "-o", "a.chz"]) == main(["expand", "a.chz", "-o", "b.csv"]) == 0
    assert Path("b.csv").read_text() == Path("a.csv").read_text()


def test_records_that_only_other_variables_have():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("t", None)
        file.createDimension("x", 7)
        for name, count in (("long", 9), ("short", 4)):
            file.createVariable(name, "f4", ("t", "x"))[:count] = PLANE[:count]
    for found in (read("a.nc", key="short"), read("a.nc", key="short", memory_limit=200).compute()):
        assert found.shape == (9, 7) and np.array_equal(found[:4], PLANE[:4]) and found.mask[4:].all()


@pytest.mark.parametrize("dtype", ["i8", "u4", "f4"])
def test_a_tiff_comes_back_in_its_type(dtype):
    tifffile.imwrite("a.tif", values := BANDS[..., 0].astype(dtype) * 999)
    assert main(["compress", "a.tif", "--tol", "0", "-o", "a.chz"]) == main(["expand", "a.chz", "-o", "b.tif"]) == 0
    np.testing.assert_array_equal(tifffile.imread("b.tif"), values, strict=True)
