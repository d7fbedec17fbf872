"""A data set comes back whole from its store, or is refused by name; and damage to a store is found."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import zarr
from files.random_netcdf import described, write_random_file

import chebgpu
from chebgpu._cli import main
from chebgpu._stored.datasets import zarr_store

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
ROUNDS = int(os.environ.get("CHEBGPU_CLAIM_ROUNDS", "1"))


def listing():
    assert not [file.path for file in psutil.Process().open_files() if file.path.startswith(os.getcwd())]
    return sorted(path.name for path in Path().iterdir())


def round_trip(dataset, bounds):
    chebgpu.compress_dataset(dataset, "small.zarr", bounds, effort="fast")
    chebgpu.expand_dataset("small.zarr", "back.nc")
    assert chebgpu.verify_dataset("small.zarr", dataset)


@pytest.mark.parametrize("seed", range(40 * ROUNDS))
def test_random_files_come_back_whole(seed):
    write_random_file(np.random.default_rng(seed), "in.nc")
    round_trip("in.nc", {"field": 0.25})
    assert listing() == ["back.nc", "in.nc", "small.zarr"]
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("back.nc") as after:
        given, found = before["field"][:], after["field"][:]
        assert np.array_equal(np.ma.getmaskarray(given), np.ma.getmaskarray(found)) and abs(given - found).max() <= 0.25
        assert described(after, ["field"]) == described(before, ["field"])
    for group in xr.open_groups("small.zarr", engine="zarr").values():
        group.load()


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("length", [None, 50])
@pytest.mark.parametrize("lost", [4, 380, 630])
def test_a_truncated_file_is_refused(kind, length, lost):
    with netCDF4.Dataset("in.nc", "w", format=kind) as file:
        file.createDimension("n", length)
        for name in "ab":
            file.createVariable(name, "f4" if name == "a" else "f8", "n")[:] = np.arange(50)
    os.truncate("in.nc", os.path.getsize("in.nc") - lost)
    with pytest.raises(ValueError, match=r"in\.nc is (truncated|damaged)"):
        chebgpu.compress_dataset("in.nc", "small.zarr", {"a": 0.1})
    assert listing() == ["in.nc"]


def test_strings_and_odd_fill_values_keep_their_types():
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("n", 3)
        file.createVariable("a", "f4", "n")[:] = 1
        (count := file.createVariable("count", "i2", "n"))[:] = 2
        count.odd = np.nan
        count.renameAttribute("odd", "_FillValue")
        file.setncattr_string("string", "one")
        file.characters = "one"
    round_trip("in.nc", {"a": 0.1})
    with h5py.File("back.nc") as file:
        assert (file.attrs["string"].tolist(), file.attrs["characters"]) == (["one"], b"one")
        assert np.isnan(file["count"].attrs["_FillValue"]).all()
    assert xr.open_zarr("small.zarr")["count"].values.tolist() == [2, 2, 2]


def test_what_netcdf4_cannot_read_is_refused_by_name():
    xr.Dataset({"a": ("x", np.arange(3.0))}).to_netcdf("in.nc")
    with h5py.File("in.nc", "a") as file:
        file["blob"] = np.void(b"opaque")
    with pytest.raises(ValueError, match="blob"):
        chebgpu.compress_dataset("in.nc", "small.zarr", {"a": 0.1})
    assert listing() == ["in.nc"]


def series(**others):
    return xr.Dataset({"u": ("x", np.sin(np.arange(6.0)))} | others)


STALE = {
    "packing": (np.linspace(-30, 30, 6), {"dtype": "i2", "scale_factor": 10 / 32000, "_FillValue": -32767}),
    "narrow": (np.linspace(0, 1, 6) / 3, {"dtype": "f4"}),
    "wrapping": (1000 * np.arange(6), {"dtype": "i1"}),
    "fill": (np.arange(6.0), {"_FillValue": 3.0}),
    "nan": (np.arange(6), {"_FillValue": np.nan}),
    "packed nan": (np.r_[np.nan, np.arange(5)], {"dtype": "i2", "_FillValue": np.nan}),
    "days": (np.arange(6).astype("M8[h]").astype("M8[ns]"), {"units": "days since 1970-01-01", "dtype": "i4"}),
    "characters": (np.array(list("abcdef"), "S1"), {"_FillValue": b" "}),
    "truth": (np.arange(6) < 2, {}),
    "spans": (np.arange(6).astype("m8[s]"), {}),
    "words": (np.array(["é", "", "c"] * 2), {}),
    "half": (np.arange(6, dtype="f2"), {}),
}


@pytest.mark.parametrize("name", STALE)
def test_a_variable_without_a_bound_is_exact_whatever_its_encoding(name):
    values, encoding = STALE[name]
    round_trip(series(v=xr.Variable("x", values, {"range": np.int8([0, 1])}, encoding)), {"u": 0.01})
    for opened in (xr.open_zarr("small.zarr"), xr.load_dataset("back.nc", concat_characters=False)):
        np.testing.assert_array_equal(opened.v.values, values)
    assert opened.v.range.dtype == np.int8


def test_a_packing_that_holds_is_kept():
    packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1, "zlib": True, "complevel": 2}
    round_trip(series(v=xr.Variable("x", np.r_[np.nan, np.arange(5) / 2], {}, packing)), {"u": 0.01})
    encoding = xr.load_dataset("back.nc").v.encoding
    assert all(encoding[key] == value for key, value in packing.items())
    assert zarr.open_array("small.zarr/v").dtype == np.int16


@pytest.mark.parametrize(
    ("name", "values"),
    [("m/s", np.arange(6)), ("a\\b", np.arange(6)), ("mixed", np.array([1, "a", {}] * 2, object))],
)
def test_what_a_store_cannot_hold_is_refused_by_name(name, values):
    with pytest.raises(ValueError, match=name[-1] if "\\" in name else name):
        chebgpu.compress_dataset(series(**{name: ("x", values)}), "small.zarr", {"u": 0.01})
    assert listing() == []


def test_a_store_that_is_written_wrongly_is_not_kept(monkeypatch):
    series(v=("x", np.arange(6))).to_netcdf("in.nc")
    monkeypatch.setattr(zarr_store, "_as_stored", lambda _, values: values + (values == 4))
    with pytest.raises(ValueError, match=r"v\[4\] is 5 in place of 4"):
        chebgpu.compress_dataset("in.nc", "small.zarr", {"u": 0.01})
    assert listing() == ["in.nc"]


def flip(path):
    content = bytearray(Path(path).read_bytes())
    content[len(content) // 2] ^= 4
    Path(path).write_bytes(content)


def rewrite(path, **changes):
    Path(path).write_text(json.dumps(json.loads(Path(path).read_text()) | changes))


DAMAGE = {
    "chunk c/0 of u is lost": lambda: os.remove("small.zarr/u/c/0"),
    "chunk c/0 of v has changed": lambda: flip("small.zarr/v/c/0"),
    "description of v is lost": lambda: shutil.rmtree("small.zarr/v"),
    "shape, type or codec of v": lambda: rewrite("small.zarr/v/zarr.json", shape=[10**16]),
    "attribute units of v": lambda: rewrite("small.zarr/v/zarr.json", attributes={"units": "km"}),
    "zarr.json is damaged": lambda: os.truncate("small.zarr/zarr.json", 99),
    "zarr.json is lost": lambda: os.remove("small.zarr/zarr.json"),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named(message, capsys):
    chebgpu.compress_dataset(series(v=("x", np.arange(6), {"units": "m"})), "small.zarr", {"u": 0.01})
    DAMAGE[message]()
    for line in ("verify small.zarr", "expand small.zarr -o back.nc"):
        assert main(line.split()) == 2 and message in capsys.readouterr().err
    assert listing() == ["small.zarr"]


def test_verify_compares_with_the_original(capsys):
    series(v=("x", np.arange(6))).to_netcdf("in.nc")
    assert main(["compress", "in.nc", "--tol", "u=0.01", "-o", "small.zarr"]) == 0
    assert main(["verify", "small.zarr", "in.nc"]) == 0
    with netCDF4.Dataset("in.nc", "a") as file:
        file["u"][2] += 0.03
        file["v"].units = "m"
    assert main(["verify", "small.zarr", "in.nc"]) == 2
    assert "attribute units of v differs; u[2] is" in capsys.readouterr().err


def test_a_store_that_was_changed_on_purpose():
    series().to_netcdf("in.nc")
    chebgpu.compress_dataset("in.nc", "small.zarr", {"u": 0.01})
    root = zarr.open_group("small.zarr", use_consolidated=False)
    root.create_array("later", data=np.arange(2), dimension_names=["y"])
    root.attrs["note"] = "added"
    assert (
        sorted(chebgpu.expand_dataset("small.zarr", "back.nc")) == ["later", "u"]
        and xr.load_dataset("back.nc").note == "added"
    )
    zarr.open_array("small.zarr/u")[:] = 7
    assert main(["expand", "small.zarr", "-o", "back.nc"]) == 2
    assert main(["expand", "small.zarr", "-o", "back.nc", "--no-manifest"]) == 0
    assert (xr.load_dataset("back.nc").u == 7).all()
    xr.Dataset({"more": ("y", [1, 2])}).to_zarr("small.zarr", mode="a")  # which replaces the root's attributes
    assert len(chebgpu.expand_dataset("small.zarr", "back.nc")) == 3 and not chebgpu.verify_dataset("small.zarr")


@pytest.mark.parametrize("line", ["expand a.zarr -o a.nc", "compress a.zarr --tol a=1 -o b.zarr", "info a.zarr"])
def test_a_store_that_claims_petabytes_is_refused(line, capsys):
    group = zarr.create_group("a.zarr")
    group.create_array("a", shape=(10**8, 10**8), chunks=(9, 9), dtype="f8", dimension_names=["y", "x"])
    group.create_array("x", shape=(10**8,), chunks=(9,), dtype="f8", dimension_names=["x"])
    assert main(line.split()) == 2 and "a claims the shape" in capsys.readouterr().err


def test_a_terminated_run_leaves_nothing(rng):
    xr.Dataset({name: (("y", "x"), rng.random((700, 700))) for name in "abcdefgh"}).to_netcdf("in.nc")
    bounds = [word for name in "abcdefgh" for word in ("--tol", f"{name}=1e-3")]
    run = subprocess.Popen([sys.executable, "-m", "chebgpu", "compress", "in.nc", *bounds, "--effort", "best"])
    while not list(Path().glob(".in*/a")) and run.poll() is None:
        time.sleep(0.01)
    run.send_signal(signal.SIGTERM)
    assert run.wait() == 143 and listing() == ["in.nc"]


@pytest.mark.parametrize("version", [1, 2])
def test_stores_of_each_version_open(version):
    shutil.unpack_archive(Path(__file__).parents[1] / "data" / f"v{version}-store.zip")
    assert chebgpu.verify_dataset("small.zarr", "in.nc") == (version > 1)
    chebgpu.expand_dataset("small.zarr", "back.nc")
    for group, before in xr.open_groups("in.nc").items():
        xr.testing.assert_allclose(xr.load_dataset("back.nc", group=group), before, rtol=0, atol=0.05)
        xr.testing.assert_identical(
            *(own.drop_vars("t", errors="ignore") for own in (xr.load_dataset("back.nc", group=group), before))
        )


def low_level(file, kind):
    h5py.h5d.create(file.id, b"odd", kind, h5py.h5s.create_simple((2,)))


UNSEEN = {
    "text field": lambda file: file.create_dataset("odd", (2,), [("n", "i4"), ("s", "S4")]),
    "half field": lambda file: file.create_dataset("odd", (2,), [("n", "i4"), ("s", "f2")]),
    "bool field": lambda file: file.create_dataset("odd", (2,), [("n", "i4"), ("s", "?")]),
    "matrix attribute": lambda file: file["a"].attrs.create("odd", np.eye(2)),
    "arrays": lambda file: file.create_dataset("odd", (2,), np.dtype(("f4", (3,)))),
    "references": lambda file: file.create_dataset("odd", (2,), h5py.ref_dtype),
    "bit fields": lambda file: low_level(file, h5py.h5t.STD_B8LE),
    "half": lambda file: file.create_dataset("group/odd", (2,), "f2"),
    "long double": lambda file: low_level(file, h5py.h5t.NATIVE_LDOUBLE),
    "loop": lambda file: file.create_group("group").__setitem__("odd", file["group"]),
    "bool attribute": lambda file: file["a"].attrs.create("odd", True),
    "complex attribute": lambda file: file.attrs.create("odd", 1j),
    "void attribute": lambda file: file["a"].attrs.create("odd", np.void(b"12")),
    "half attribute": lambda file: file["a"].attrs.create("odd", np.float16(1)),
}


@pytest.mark.parametrize("case", UNSEEN)
def test_what_only_hdf5_holds_is_refused_by_name(case):
    if case == "long double" and np.dtype(np.longdouble).itemsize == 8:
        pytest.skip("a long double is a double here")
    with h5py.File("in.h5", "w") as file:
        file["a"] = np.arange(3.0)
        UNSEEN[case](file)
    with pytest.raises(ValueError, match=r"cannot be kept whole: .*odd"):
        chebgpu.compress_dataset("in.h5", "small.zarr", {"a": 0.1})
    assert listing() == ["in.h5"]


def test_a_plain_hdf5_file_comes_back():
    with h5py.File("in.h5", "w") as file:
        file["a"], file["group/words"], file["x"] = np.arange(3.0), ["one", "two"], np.arange(3)
        file["x"].make_scale()
        file["a"].dims[0].attach_scale(file["x"])
        file["a"].attrs.update(units="m", limits=[0, 2])
    round_trip("in.h5", {"a": 0.1})


COPY_DAMAGE = {
    "shape, type or codec of v": lambda copies: copies["v"].update(shape=[5]),
    "attribute units of v": lambda copies: copies["v"]["attributes"].update(units="km"),
    "attribute add_offset was added to v": lambda copies: copies["v"]["attributes"].update(add_offset=1),
    "disagrees with the store about v": lambda copies: copies.pop("v"),
    "disagrees with the store about w": lambda copies: copies.update(w=copies["v"]),
}


@pytest.mark.parametrize("message", COPY_DAMAGE)
def test_damage_to_the_consolidated_metadata_is_named(message):
    chebgpu.compress_dataset(series(v=("x", np.arange(6), {"units": "m"})), "small.zarr", {"u": 0.01})
    root = json.loads(Path("small.zarr/zarr.json").read_text())
    COPY_DAMAGE[message](root["consolidated_metadata"]["metadata"])
    rewrite("small.zarr/zarr.json", **root)
    with pytest.raises(ValueError, match=f"consolidated metadata.*{message}"):
        chebgpu.verify_dataset("small.zarr")
    assert chebgpu.expand_dataset("small.zarr", "back.nc", manifest=False)


@pytest.mark.parametrize(
    ("key", "value"), [("scale_factor", 2), ("missing_value", 0), ("units", "days since 2000-1-1")]
)
def test_an_added_attribute_is_damage_if_it_changes_values(key, value):
    chebgpu.compress_dataset(series(), "small.zarr", {"u": 0.01})
    zarr.open_array("small.zarr/u").attrs["comment"] = "harmless"
    assert chebgpu.verify_dataset("small.zarr")
    zarr.consolidate_metadata("small.zarr")
    assert chebgpu.verify_dataset("small.zarr")
    zarr.open_array("small.zarr/u").attrs[key] = value
    with pytest.raises(ValueError, match=f"attribute {key} was added to u"):
        chebgpu.verify_dataset("small.zarr")


@pytest.mark.parametrize("values", [pd.date_range("2020", periods=6, tz="UTC"), pd.array([1, None] * 3, "Int64")])
def test_the_types_of_pandas_are_refused_by_name(values):
    with pytest.raises(ValueError, match="cannot store odd, of pandas' type"):
        chebgpu.compress_dataset(series(odd=("x", values)), "small.zarr", {"u": 0.01})
    assert listing() == []


def test_a_coordinate_with_a_space_is_refused_unless_it_is_a_dimension():
    with pytest.raises(ValueError, match="'a b' would not come back as a coordinate"):
        chebgpu.compress_dataset(series().assign_coords({"a b": ("x", np.arange(6))}), "small.zarr", {"u": 0.01})
    assert listing() == []
    round_trip(series().assign_coords({"a b": np.arange(2)}), {"u": 0.01})
    assert "a b" in xr.load_dataset("back.nc").coords


@pytest.mark.parametrize(
    ("name", "text"), [(" v", "a"), ("%v", "a"), ("v ", "a"), ("e\u0301", "a"), ("words", "a\0b")], ids=ascii
)
def test_what_netcdf_cannot_hold_is_named_with_a_way_out(name, text):
    chebgpu.compress_dataset(series(**{name: ("x", np.array([text] * 6, object))}), "small.zarr", {"u": 0.01})
    with pytest.raises(ValueError, match=f"NetCDF does not allow.*{name}.*open_zarr"):
        chebgpu.expand_dataset("small.zarr", "back.nc")
    assert listing() == ["small.zarr"] and xr.open_zarr("small.zarr")[name].values[0] == text


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_nul_within_an_attribute_is_kept(kind):
    series().assign_attrs(note="left\0right").to_netcdf("in.nc", format=kind, engine="netcdf4")
    round_trip("in.nc", {"u": 0.01})
    assert b"left\0right" in Path("back.nc").read_bytes()


@pytest.mark.parametrize("kind", ["NETCDF4_CLASSIC", "NETCDF4"])
def test_the_no_fill_flag_is_kept(kind):
    with netCDF4.Dataset("in.nc", "w", format=kind) as file:
        file.createDimension("n", 3)
        for name, fill in {"bare": False, "marked": False, "filled": None}.items():
            file.createVariable(name, "f4", "n", fill_value=fill)
        file["marked"].a_long_spare_name = np.float32(2)
        file["marked"].renameAttribute("a_long_spare_name", "_FillValue")
        file.createVariable("rounded", "f4", "n", significant_digits=2)
        for variable in file.variables.values():
            variable[:] = [1, 2, 3]
    round_trip("in.nc", {"bare": 0.1})
    with netCDF4.Dataset("back.nc") as file:
        assert [own.get_fill_value() is None for own in file.variables.values()] == [True, True, False, False]
        assert file["marked"][:].tolist() == [1, None, 3]
