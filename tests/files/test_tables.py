"""A table comes back with each column in its place and of its type; and dates are read in one way or refused."""

import gzip
import json
import os
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import chebgpu
from chebgpu._cli import main

ROUNDS = int(os.environ.get("CHEBGPU_CLAIM_ROUNDS", "1"))
SPELLINGS = ("%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.%f+01:00", "%d.%m.%Y %H:%M", "%m/%d/%y", "%d %b %Y")


def random_column(rng, rows):
    times = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(1, 10**11, rows).cumsum(), "us"))
    kinds = [
        rng.standard_normal(rows) * 10.0 ** rng.integers(-9, 9),
        rng.integers(-50, 50, rows).astype(float),
        rng.integers(-50, 50, rows),
        1_700_000_000_123_456_789 + rng.integers(1, 10 ** rng.integers(1, 12), rows).cumsum(),
        rng.integers(-(2**63), 2**63, rows),
        rng.integers(2**63, 2**64, rows, np.uint64),
        rng.choice(["OK", "a, b", 'say "so"', "two\nlines", "été", "-", "item # 5 x"], rows),
        rng.random(rows) < 0.5,
        times.dt.strftime(SPELLINGS[rng.integers(len(SPELLINGS))]),
    ]
    return kinds[rng.integers(len(kinds))]


def back(name, *options):
    assert main(["compress", name, *options, "-o", "t.chz"]) == 0 == main(["expand", "t.chz", "-o", "back.csv"])
    return Path("back.csv").read_text()


@pytest.mark.parametrize("seed", range(60 * ROUNDS))
def test_random_tables_come_back_whole(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([3, 30, 200]))
    columns = {f"c{k}": random_column(rng, rows) for k in range(rng.integers(1, 6))} | {"level": rng.random(rows)}
    frame = pd.DataFrame(columns).sample(frac=1, axis=1, random_state=seed)
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    bound = str(rng.choice(["0", "0.01", "0.7", "2.6", "level=0.01"]))
    back(rng.choice(["t.csv", "t.parquet"]), "--tol", bound)
    before, after = (pd.read_csv(name, engine="python") for name in ("t.csv", "back.csv"))
    assert list(after.dtypes.items()) == list(before.dtypes.items())
    for name in before:
        allowed = float(bound.removeprefix("level=")) if name == "level" or "=" not in bound else 0
        if before[name].dtype.kind in "iuf":
            assert max(abs(a - b) for a, b in zip(before[name].tolist(), after[name].tolist(), strict=True)) <= allowed
        else:
            assert after[name].equals(before[name])


AS_THEY_ARE = {
    "title and units": "Station 7,,\ntime,v,w\ns,m/s,K\n1,2.5,3\n2,3.5,-4\n",
    "comments": "# made by hand\nx,y\n1,2.5 # doubtful\n#ff0000,7\n2,3.5\n% end\n",
    "totals": "shop,a,b\nnorth,1,-2.5\nsouth,2,1.0\neast,3,0.5\nTotal,6,-1.0\n",
    "codes": "zip,big,v\n01067,123456789012345678901234567890,1.5\n99998,1,2.5\n",
    "empty column": "a,none,b\n1,,2.5\n2,,3.5\n",
    "index": ",a\n0,1.5\n1,2.5\n2,3.5\n",
    "no header": "2025-01-01,1,x\n2025-01-02,2,y\n",
    "odd times": "t,v\n" + "".join(f"2025-01-{day:02} 10:00:00.5,1\n" for day in range(1, 12)) + "unknown,2\n",
}


@pytest.mark.parametrize("name", AS_THEY_ARE)
def test_what_surrounds_the_numbers_is_kept(name):
    Path("t.csv").write_text(AS_THEY_ARE[name])
    assert back("t.csv", "--tol", "0") == AS_THEY_ARE[name]


def test_each_column_has_its_own_bound(rng, capsys):
    frame = pd.DataFrame(rng.standard_normal((500, 3)), columns=list("abc"))
    frame.to_csv("t.csv", index=False)
    back("t.csv", "--tol", "a=0.5", "--tol", "0.01", "--tol", "c=0")
    errors = abs(chebgpu.load("t.chz").to_dense() - frame).max()
    assert 0.4 < errors.a <= 0.5 and 0.008 < errors.b <= 0.01 and errors.c == 0
    assert main(["compress", "t.csv", "--tol", "d=1", "-o", "t.chz"]) == 2 and "a, b, c" in capsys.readouterr().err


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S"])
def test_a_log_is_far_smaller_than_its_gzip(spelling):
    times = pd.date_range("2025-01-01", periods=5000, freq="10min").strftime(spelling)
    pd.DataFrame({"time": times, "v": np.sin(np.arange(5000) / 300).round(2)}).to_csv("t.csv", index=False)
    back("t.csv", "--tol", "0.02")
    assert os.path.getsize("t.chz") < len(gzip.compress(Path("t.csv").read_bytes())) / 10


@pytest.mark.parametrize("version", [2, 3])
def test_tables_of_each_version_expand(version):
    shutil.copy(Path(__file__).parents[1] / "data" / f"v{version}-table.chz", "t.chz")
    assert main(["expand", "t.chz", "-o", "back.csv"]) == 0
    frame = pd.read_csv("back.csv")
    assert frame.time[19] == "2025-01-20" and frame.level.tolist() == [k / 2 for k in range(20)]
    assert frame.stamp[3] == pytest.approx(1700000000123459792, abs=0 if version == 3 else 256)


def breaks(text, *options):
    Path("t.csv").write_text(text)
    status = main(["piecewise", "t.csv", "--max-error", "0.1", "-o", "p.npz", *options])
    return status or chebgpu.load("p.npz").breaks.astype(str).tolist()


def days(spelling, count, heading="time,v,status"):
    return (
        heading
        + "\n"
        + "".join(f"{time:{spelling}},{time.day},OK\n" for time in pd.date_range("2024-12-01", periods=count))
    )


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (days("%Y-%m-%d", 20), ["--x", "time"]),
        (days("%d.%m.%Y", 20), ["--x", "time"]),
        (days("%m/%d/%Y", 20), ["--x", "Time"]),
        (days("%d-%m-%y", 20), ["--x", "time", "--date-format", "%d-%m-%y"]),
        (days("%Y%m%d", 20), ["--x", "time", "--date-format", "%Y%m%d"]),
        (days("%d %b,%Y y", 20, "day,year,v,status"), ["--x", "day year", "--date-format", "%d %b %Y y"]),
        ("My log,,\n" + days("%Y-%m-%d", 20), ["--x", "time"]),
        ("My log,\n" + days("%Y-%m-%d", 20).replace(",OK", "").replace(",status", ""), ["--x", "time"]),
    ],
)
def test_dates_as_positions(text, options):
    assert breaks(text, *options) == ["2024-12-01", "2024-12-20"]


@pytest.mark.parametrize(("spelling", "count"), [("%d-%m-%y", 20), ("%d/%m/%Y", 9)])
def test_dates_that_can_be_read_in_two_ways_are_refused(spelling, count, capsys):
    assert breaks(days(spelling, count), "--x", "time") == 2 and "--date-format" in capsys.readouterr().err


def test_wide_integers_as_positions():
    stamps = [str(1700000000123456789 + 1001 * k) for k in range(9)]
    assert breaks("v,ns\n" + "".join(f"{k},{stamp}\n" for k, stamp in enumerate(stamps)), "--x", "ns") == stamps[::8]


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("t.xlsx")
    return "t.xlsx"


@pytest.mark.parametrize("options", [[], ["--decimal", ","]])
def test_number_cells_have_no_decimal_mark(options):
    name = workbook(data=[["a", "b"], ["1,5", 1.234], [2.125, 5.678]])
    assert back(name, "--tol", "0", *options) == "a,b\n1.5,1.234\n2.125,5.678\n"


def test_text_cells_stay_text_and_other_sheets_are_named(capsys):
    name = workbook(data=[["version", "v"], ["1.10", 1], ["1.2", 2]], extra=[[1, 2, 3]])
    assert back(name, "--tol", "0.5") == "version,v\n1.10,1\n1.2,2\n"
    assert "left out sheet extra" in capsys.readouterr().out


def test_formulas_without_values_are_refused(capsys):
    name = workbook(data=[["a", "b"], [1, "=A2*2"], [2, "=A3*2"]])
    assert main(["compress", name, "--tol", "0", "--missing"]) == 2 and "cell B2" in capsys.readouterr().err


@pytest.mark.parametrize(("spelling", "start"), [("%Y%m%d", "2024-12-20"), ("%d.%m", "2024-02-20")])
@pytest.mark.parametrize("value", ["40.5", "40,5"])
def test_dates_that_look_like_numbers_stay_exact(spelling, start, value):
    dates = pd.date_range(start, periods=30).strftime(spelling).tolist()
    Path("t.csv").write_text("day;v\n" + "".join(f"{day};{value}\n" for day in dates))
    lines = back("t.csv", "--tol", "50", "--date-format", spelling).split()
    assert [line.split(",")[0] for line in lines[1:]] == dates


def test_dates_in_parquet_integers_stay_exact():
    pd.DataFrame({"day": [20241230, 20241231, 20250101], "v": [1.5] * 3}).to_parquet("t.parquet")
    text = back("t.parquet", "--tol", "50", "--date-format", "%Y%m%d")
    assert text == "day,v\n20241230,1.5\n20241231,1.5\n20250101,1.5\n"


def test_positions_are_read_from_the_cells_as_written(capsys):
    options = ["--x", "t", "--date-format", "%Y.%m"]
    assert breaks("t,v\n2020.08,1\n2020.09,1\n2020.10,1\n", *options) == ["2020-08-01", "2020-10-01"]
    name = workbook(data=[["t", "v"], [2020.09, 1], [2020.10, 1]])
    assert main(["piecewise", name, "--max-error", "1", *options]) == 2 and "2020.10" in capsys.readouterr().err


@pytest.mark.parametrize("first", [1_700_000_000, 1_700_000_000_123_456_789])
@pytest.mark.parametrize("width", [2, 70])
def test_ids_do_not_widen_the_range_of_other_columns(rng, first, width):
    frame = pd.DataFrame(rng.random((40, width))).add_prefix("c").assign(id=first + 1000 * np.arange(40))
    frame.to_csv("t.csv", index=False)
    back("t.csv", "--tol", "0.01", "--of-range")
    errors = abs(pd.read_csv("back.csv") - frame).max()
    assert 0.005 < errors.drop("id").max() <= 0.01 and errors.id <= (390 if first < 2**53 else 0)


def test_parquet_keeps_its_index_periods_and_nanoseconds():
    frame = pd.DataFrame({"month": pd.PeriodIndex(["2024-12", None], freq="M"), "v": [1.5, 2.5]})
    frame.set_axis(pd.RangeIndex(10, 14, 2, name="step")).to_parquet("t.parquet")
    assert back("t.parquet", "--tol", "0") == "month,v,step\n2024-12,1.5,10\n,2.5,12\n"
    pq.write_table(pa.table({"t": pa.array([1_123_456_789], pa.time64("ns")), "v": [1.5]}), "t.parquet")
    assert back("t.parquet", "--tol", "0") == "t,v\n00:00:01.123456789,1.5\n"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a,v\n9007199254740993,1\n1.5,2\n", [], None),
        ("phone,v\n+4912345,1\n+4912346,2\n", [], None),
        ("from,to\n20240101,20240105\n20240102,20240109\n", ["--date-format", "%Y%m%d", "--tol", "50"], None),
        ("v\tnote\n1\troom 7\n2\troom 9\n", [], "v,note\n1,room 7\n2,room 9\n"),
        ("v\n\n1\n\n3\n\n", ["--missing"], 'v\n""\n1\n""\n3\n""\n'),
    ],
)
def test_cells_that_a_plain_reading_would_change(text, options, expected):
    Path("t.csv").write_text(text)
    assert back("t.csv", "--tol", "0.5", *options) == (expected or text)


def test_line_ends_in_quoted_cells_are_kept():
    Path("t.csv").write_bytes(content := b'note,v\r\n"a\r\nb",1\r\n"c\nd",2\r\n')
    back("t.csv", "--tol", "0")
    assert Path("back.csv").read_bytes() == content


@pytest.mark.parametrize("options", [[], ["--pointwise"]])
def test_the_ratio_that_is_asked_for_is_the_one_reported(rng, options, capsys):
    frame = pd.DataFrame(rng.standard_normal((1500, 2)).round(3), columns=["a", "b"])
    frame.assign(status=rng.choice(["OK", "bad"], 1500)).to_csv("t.csv", index=False)
    assert main(["compress", "t.csv", "--ratio", "6", "--json", "-o", "t.chz", *options]) == 0
    assert 6 <= json.loads(capsys.readouterr().out)["ratio"] < 6.6
