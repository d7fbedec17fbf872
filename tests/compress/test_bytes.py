"""The stored format: old files, damaged ones, the codecs and the commands."""

import json
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from skimage import data

import chebgpu
from chebgpu._cli import main
from chebgpu._compress import container

DATA = Path(__file__).parents[1] / "data"


def samples():
    with np.load(DATA / "v1-compressed.npz") as archive:
        return {name: (archive[name].tobytes(), archive[f"{name} decoded"]) for name in archive if " " not in name}


def sealed(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


@pytest.mark.parametrize("has_extension", [True, False])
def test_version_1_decodes_to_the_same_bits(has_extension, monkeypatch):
    if not has_extension:
        monkeypatch.setattr("chebgpu._backends.cpu.compiled", lambda: None)
    for content, expected in samples().values():
        assert np.ma.filled(chebgpu.Compressed.from_bytes(content).to_dense(), 0).tobytes() == expected.tobytes()


def test_truncated_changed_and_newer_bytes_are_refused():
    content = samples()["matrix"][0]
    for k in range(len(content)):
        for damaged in (content[:k], content[:k] + bytes([content[k] ^ 1 << k % 8]) + content[k + 1 :]):
            with pytest.raises(ValueError, match=r"checksum|not compressed by|version"):
                chebgpu.Compressed.from_bytes(damaged)
    with pytest.raises(ValueError, match="upgrade chebgpu"):
        chebgpu.Compressed.from_bytes(sealed(content[:4] + b"\x04" + content[5:-4]))


def test_a_header_that_claims_too_much_is_refused():
    header, chunks = container.unpack(chebgpu.compress(np.zeros((4, 4)), 1).to_bytes())
    huge = (10**6, 10**6)
    for change in ({"shape": huge}, {"shape": huge, "chunks": huge}):
        with pytest.raises(ValueError, match="claims"):
            chebgpu.Compressed.from_bytes(container.pack(header._replace(**change), chunks))
    honest = container.pack(header._replace(shape=huge, chunks=(4000, 4000)), chunks * 250**2)
    with pytest.raises(MemoryError, match="shape"):
        chebgpu.Compressed.from_bytes(honest).to_dense()


@pytest.mark.parametrize("name", samples())
def test_fuzzed_bytes_with_a_valid_checksum_decode_or_raise(name):
    content, rng, refused = samples()[name][0], np.random.default_rng(0), 0
    for _ in range(400):
        body = bytearray(content[:-4])
        for place in 5 + ((len(body) - 5) * rng.random(rng.integers(1, 4)) ** 2).astype(int):
            body[place] = rng.integers(256)
        try:
            packed = chebgpu.Compressed.from_bytes(sealed(body))
            assert packed.to_dense().shape == packed.shape
        except ValueError:
            refused += 1
    assert refused


@pytest.mark.parametrize("version", [2, 3])
def test_xarray_writes_zarr_that_a_reader_opens_without_importing_us(version):
    values = np.sin(np.add.outer(np.arange(90) / 9, np.arange(100) / 20)).astype("f4")
    values[3, 4] = np.nan
    if version == 3:
        encoding = {"serializer": chebgpu.codecs.ZarrCodec(tol=1e-3), "compressors": None}
    else:
        encoding = {"compressors": chebgpu.codecs.NumcodecsCodec(tol=1e-3)}
    dataset = xr.Dataset({"t": (("y", "x"), values)})
    dataset.to_zarr("t.zarr", zarr_format=version, consolidated=False, encoding={"t": encoding | {"chunks": (50, 100)}})
    reader = "import numpy, zarr; numpy.save('back.npy', zarr.open('t.zarr')['t'][...])"
    subprocess.run([sys.executable, "-c", reader], check=True)
    np.testing.assert_allclose(np.load("back.npy"), values, rtol=0, atol=1e-3)
    assert sum(path.stat().st_size for path in Path("t.zarr").rglob("*") if path.is_file()) < values.nbytes / 4


def test_commands_on_an_image(capsys):
    Image.fromarray(pixels := data.astronaut()[:90, :100]).save("a.png")
    assert main(["compress", "a.png", "--tol", "2", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["ratio"] == pixels.nbytes / Path("a.png.chz").stat().st_size > 3
    assert main(["expand", "a.png.chz", "-o", "b.png"]) == main(["info", "a.png.chz"]) == 0
    assert abs(np.array(Image.open("b.png"), int) - pixels).max() == facts["error"] == 2
    assert main(["compress", "a.png", "--tol", "9"]) == 2 and "exists" in capsys.readouterr().err


def test_commands_keep_labels_and_missing_entries():
    Path("t.csv").write_text("name,=x,y\na,1.5,\nb,2.25,7\n")
    assert main(["compress", "t.csv", "--tol", "0", "--missing", "-o", "t.chz"]) == 0
    assert main(["expand", "t.chz", "-o", "u.csv"]) == main(["expand", "t.chz", "-o", "u.npy"]) == 0
    assert Path("u.csv").read_text().splitlines() == ["name,'=x,y", "a,1.5,", "b,2.25,7"]
    np.testing.assert_array_equal(np.load("u.npy"), [[1.5, np.nan], [2.25, 7]])


def test_commands_on_a_lazy_packed_netcdf_file(rng):
    values = np.cumsum(rng.standard_normal((12, 150, 160)), axis=2)
    values[:, :9, :9] = np.nan
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32768}
    xr.Dataset({"t": (("time", "y", "x"), values)}).to_netcdf("t.nc", encoding={"t": packing})
    assert main(["compress", "t.nc", "--tol", "0.1", "--memory-limit", "2MB"]) == 0
    assert main(["expand", "t.nc.chz", "-o", "t.npy"]) == 0
    np.testing.assert_allclose(np.load("t.npy"), xr.load_dataset("t.nc").t, rtol=0, atol=0.1)
