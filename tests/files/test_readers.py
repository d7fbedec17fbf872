import gzip
import io
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import sparse
from scipy.io import mmwrite, savemat

from chebgpu._files.dataset import ReadOptions
from chebgpu._files.readers import read_dataset

TABLE = np.array([[1.5, -2, 0.001], [4, 1250.25, 6], [7, 8, 9]])
CLEAN = "1.5,-2,0.001\n4,1250.25,6\n7,8,9\n"
NAMED = "größe,b,c\n" + CLEAN
LABELLED = "name,a,b,c\nx,1.5,-2,0.001\ny,4,1250.25,6\nz,7,8,9\n"


def read(content, name="table.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_dataset(name, ReadOptions(**options))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (CLEAN, "no header"),
        (CLEAN.encode("utf-8-sig"), "no header"),
        (NAMED.encode("utf-16"), "utf-16"),
        (NAMED.encode("utf-16-be"), "utf-16-be"),
        (NAMED.encode("cp1252"), "cp1252"),
        (("размер,вес,цена\n" + CLEAN).encode("cp1251"), "line 1 taken as the header"),
        (gzip.compress(CLEAN.encode(), mtime=0), "commas"),
        (CLEAN.replace("\n", "\r\n\r\n"), "no labels"),
        (CLEAN.replace("\n", "\r"), "no labels"),
        (CLEAN.replace("\n", ",\n") + ",,,\n", "no labels"),
        (CLEAN.replace(",", "\t"), "tabs"),
        (CLEAN.replace(",", "   "), "spaces"),
        (CLEAN.replace(",", " , "), "commas"),
        (CLEAN.replace(",", " ").replace(".", ","), "decimal commas"),
        (NAMED.replace(",", ";").replace(".", ",").replace("1250", "1.250"), "decimal commas"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "semicolons"),
        ('"1,5","-2","0,001"\n"4","1250,25","6"\n"7","8","9"', "decimal commas"),
        (CLEAN.replace("1250.25", '"1,250.25"').replace("-", "\u2212"), "commas"),
        ("1.5D0 -2 1D-3\n4 1.25025d+03 6\n7 8 9", "spaces"),
        ("# made today\n% twice\n" + CLEAN.replace("6\n", "6  # checked\n"), "2 comment lines"),
        ("# a,b,c\n" + CLEAN, "line 1 taken as the header"),
        ("Results for 2024\n\n" + NAMED, "line 1 as a title"),
        ("Results,,\n" + NAMED, "line 2 taken as the header"),
        ('"two\nlines","b, c",d\n' + CLEAN, "line 1 taken as the header"),
        (LABELLED, "column 1 taken as labels"),
        (LABELLED + "Total,12.5,1256.25,15.001\n", "line 5 as totals"),
        (LABELLED.partition("\n")[2], "no header"),
        (LABELLED.replace("name,", "").replace(",", " "), "line 1 taken as the header"),
        (pd.DataFrame(TABLE).to_csv(), "column 1 taken as labels"),
        (pd.DataFrame(TABLE, columns=list("abc"), index=[7, 3, 5]).to_csv(), "column 1 taken as labels"),
    ],
)
def test_text_as_people_save_it(content, said):
    dataset = read(content)
    np.testing.assert_array_equal(dataset.array, TABLE, strict=True)
    assert said in "; ".join(dataset.notes)


def test_names_and_labels_are_kept():
    assert read(NAMED.encode("cp1252")).column_names == ["größe", "b", "c"]
    assert read(LABELLED).row_labels == ["x", "y", "z"]
    assert read("y\n1\n2\n").array.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("content", "message", "settled_by", "shape"),
    [
        ("1,2\n3,\n5,6\n", "line 2, column 2: the cell is empty; use --missing", {"missing": True}, (3, 2)),
        ("1,2\n#N/A,4\n5,6\n", "line 2, column 1.*--missing", {"missing": True}, (3, 2)),
        (",7\n3,4\n5,6\n", "line 1, column 1.*--missing", {"missing": True}, (3, 2)),
        ("x,2020\n3,4\n5,6\n", "line 1, column 1.*--header", {"header": True}, (2, 2)),
        ("0,1\n3.5,4\n5,6\n", "line 1, column 1.*--header or --no-header", {"header": False}, (3, 2)),
        ("land,2019,2020\nx,3,7\n", "line 1, column 2.*--header", {"header": True}, (1, 2)),
        ("1,2\nx7,4\n5,6\n", "line 2, column 1.*--labels", {"labels": True}, (3, 1)),
        ("1,234\t5\n2,500\t6\n", "line 1, column 1.*--decimal", {"decimal": "."}, (2, 2)),
        ("3 2\n1 2 3\n4 5 6\n", "line 1, column 3.*--skip-rows", {"skip_rows": 1}, (2, 3)),
    ],
)
def test_doubt_names_the_place_and_the_option(content, message, settled_by, shape):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **settled_by).array.shape == shape


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2x,3\n4,5,6\n7,8,9\n", "line 1, column 2"),
        ("1,2\n3,inf\n", "line 2, column 2.*not a finite"),
        ("1,2\n3,1_0\n5,6\n", "line 2, column 2"),
        ("1,2,3\n4,5,6\n7,8", "line 3, column 3"),
        ("1.5;2\n3,5;4\n", "line 2, column 1.*decimal"),
        ("a,b\n", "no numbers"),
        ("# nothing\n", "no data"),
        (b"", "empty"),
        (bytes(range(256)), "neither text"),
    ],
)
def test_bad_text_is_refused(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def write_hdf5(name, array):
    with h5py.File(name, "w") as file:
        file["group/table"], file["note"] = array, "text"


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda name, array: np.savez_compressed(name, table=array, step=1),
    "sparse.npz": lambda name, array: sparse.save_npz(name, sparse.csr_array(array)),
    "a.mat": lambda name, array: savemat(name, {"table": array, "note": "text"}),
    "dense.mtx": mmwrite,
    "sparse.mtx": lambda name, array: mmwrite(name, sparse.coo_array(array)),
    "a.h5": write_hdf5,
    "a.png": lambda name, array: Image.fromarray(array).save(name),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_whole_and_truncated(rng, name):
    array = rng.integers(1, 256, (30, 20), np.uint8)
    WRITERS[name](name, array)
    np.testing.assert_array_equal(read_dataset(name, ReadOptions()).array[...], array)
    content = Path(name).read_bytes()
    for length in (len(content) // 2, 20):
        with pytest.raises(ValueError, match=f"cut-{name}"):
            read(content[:length], f"cut-{name}")


def test_several_arrays_need_a_key():
    np.savez("two.npz", A=np.eye(2), B=np.eye(3))
    with pytest.raises(ValueError, match=r"--key: A \(2, 2\), B"):
        read_dataset("two.npz", ReadOptions())
    assert read_dataset("two.npz", ReadOptions(key="B")).array.shape == (3, 3)


def test_claims_beyond_memory_and_pickles_are_refused():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)})
    with pytest.raises(ValueError, match="claims 800 TB"):
        read(header.getvalue(), "huge.npy")
    with pytest.raises(ValueError, match="needs 800 TB"):
        read("%%MatrixMarket matrix coordinate real general\n10000000 10000000 1\n1 1 1\n", "huge.mtx")
    np.save("objects.npy", np.array([{}]))
    with pytest.raises(ValueError, match="never loaded"):
        read_dataset("objects.npy", ReadOptions())
