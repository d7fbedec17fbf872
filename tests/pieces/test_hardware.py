"""Narrow coefficients, and the source code of results."""

import ctypes
import itertools
import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

import ml_dtypes
import numpy as np
import pytest

import chebgpu
from chebgpu._hardware.numbers import number_type

TYPES = ("float64", "float32", "float16", "bfloat16", "q7.12")
RESULTS = {
    "polynomial": lambda dtype: chebgpu.approximate(np.log, (1, 1.5), 3, dtype=dtype),
    "rational": lambda dtype: chebgpu.rational(np.log, (1, 1.5), (2, 1), dtype=dtype),
    "pieces": lambda dtype: chebgpu.piecewise(np.log, (1, 1.5), 2, pieces=3, dtype=dtype),
    "table": lambda dtype: chebgpu.piecewise(np.log, (1, 1.5), 1, pieces=7, spacing="equal", dtype=dtype),
}


def every_input(dtype):
    if dtype.startswith("q"):
        return np.arange(4096, 6145) / 4096
    bits = ml_dtypes.finfo(dtype).nmant
    return np.linspace(1, 1.5, 2 ** min(bits - 1, 22) + 1)


def run_in_c(result, x, kind=ctypes.c_double, name="double"):
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    loop = f"void all({name}* x, double* y, long n) {{ while (n--) y[n] = f(x[n]); }}"
    flags = ["-shared", "-fPIC", "-O2", "-ffp-contract=off", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(
        ["cc", "-x", "c", "-", *flags, "-o", "f.so"], input=result.to_source("c", "f") + loop, text=True, check=True
    )
    x, y = np.ascontiguousarray(x, kind), np.empty(len(x))
    ctypes.CDLL(os.path.abspath("f.so")).all(x.ctypes, y.ctypes, ctypes.c_long(len(x)))
    return y


def in_python(result):
    exec(result.to_source("python", "f"), names := {})
    return names["f"]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("kind", RESULTS)
def test_the_reported_error_is_that_of_the_compiled_code(kind, dtype):
    result, x, unit = RESULTS[kind](dtype), every_input(dtype), 4096 if dtype.startswith("q") else 1
    for part in result.coefficients if kind == "rational" else [result.coefficients]:
        assert (part * unit % 1 == 0).all() if unit > 1 else (part.astype(dtype).astype(float) == part).all()
    assert (
        0.98 * result.error <= abs(result(dense := np.linspace(1, 1.5, 20_001)) - np.log(dense)).max() <= result.error
    )
    values, report = run_in_c(result, x * unit) / unit, result.source_error(np.log)
    if dtype == "float64":
        assert not report.exhaustive and report.error == pytest.approx(result.error, 1e-3)
    else:
        assert report.exhaustive and report.inputs == len(x) and report.error == abs(values - np.log(x)).max()
    f, some = in_python(result), slice(None, None, len(x) // 64)
    assert [float(f(own * unit)) / unit for own in x[some].tolist()] == values[some].tolist()


@pytest.mark.parametrize("dtype", TYPES)
def test_cuda_text_compiles(dtype):
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc")
    text = "".join(make(dtype).to_source("cuda", kind) for kind, make in RESULTS.items())
    calls = " + ".join(f"(double){kind}((float)*x)" for kind in RESULTS)
    headers = list(Path(sysconfig.get_path("purelib")).glob("nvidia/*/include/cuda_fp16.h"))
    if "#include" in text and not headers:
        pytest.skip("no CUDA headers")
    program = nvrtc.createProgram(f'{text}extern "C" __global__ void k(double* x) {{ *x = {calls}; }}', "f.cu", [], [])
    nvrtc.compileProgram(program, ["-arch=compute_90", *(f"-I{own.parent}" for own in headers)])
    assert not nvrtc.getProgramLog(program)
    assert "float16" in dtype or b"fma." not in nvrtc.getPTX(program)


def test_ulps_are_those_of_the_true_value():
    result = chebgpu.approximate(np.exp2, (-1, 1), 4, dtype="float16")
    x = np.arange(2**16, dtype=np.uint16).view(np.float16)
    x, f = np.unique(x[abs(x) <= 1]).astype(float), in_python(result)
    ulps = abs(np.array([float(f(own)) for own in x]) - 2**x) / 2 ** (np.floor(x) - 10)
    report = result.source_error(np.exp2)
    assert report.inputs == len(x) and report.ulps == pytest.approx(ulps.max()) and report.at == x[ulps.argmax()]


def test_the_search_matches_brute_force():
    result, x = chebgpu.approximate(np.exp, (0, 1), 2, dtype="q2.6"), np.linspace(0, 1, 401)
    every = (np.rint(result.coefficients * 64) + np.array(list(itertools.product(range(-8, 9), repeat=3)))) / 64
    assert result.error == pytest.approx(abs(every @ np.vander(x, 3, True).T - np.exp(x)).max(axis=1).min(), 1e-4)


@pytest.mark.parametrize(("degree", "dtype", "sollya"), [(6, "float32", 2.147e-9), (4, np.float16, 1.143e-5)])
def test_as_good_as_sollya(degree, dtype, sollya):
    assert chebgpu.approximate(np.exp2, (0, 1), degree, relative=True, dtype=dtype).error <= sollya


def test_a_relative_error_with_a_zero_and_a_goal():
    x = np.linspace(1e-9, 0.78, 5001)
    for result in (
        chebgpu.approximate(np.sin, (0, 0.78), max_error=2e-8, relative=True, dtype="float32"),
        chebgpu.rational(np.sin, (0, 0.78), (5, 2), relative=True, dtype="float32"),
    ):
        assert result(0.0) == 0 and abs(result(x) / np.sin(x) - 1).max() <= result.error < 2e-8


def test_a_high_degree_rational_prints_in_a_stable_form():
    result, x = chebgpu.rational(lambda x: abs(x - 0.7), (0, 2), (14, 14)), np.linspace(0, 2, 5001)
    assert abs(run_in_c(result, x) - abs(x - 0.7)).max() <= 1.002 * result.error


@pytest.mark.parametrize("dtype", [None, "float16"])
def test_samples_print_with_their_own_error(dtype, rng):
    x, y = 2**62 + rng.integers(1, 9, 900).cumsum(), rng.standard_normal(900).cumsum()
    result = chebgpu.piecewise(y, x.astype("M8[ns]"), 2, max_error=1, dtype=dtype)
    assert abs(run_in_c(result, x, np.int64, "long long") - y).max() == result.error <= 1
    assert abs(list(map(in_python(result), x)) - y).max() == result.error


def test_refusals():
    result = RESULTS["pieces"]("float32")
    for name in ("a b", "double", "f(); int g", 3):
        with pytest.raises(ValueError, match="identifier"):
            result.to_source("c", name)
    for dtype, message in (("q15", "ends at"), ("q20.20", "32 bits"), ("int8", "fixed point")):
        with pytest.raises(ValueError, match=message):
            chebgpu.approximate(np.exp, (0, 3), 2, dtype=dtype)
    assert number_type("q15").largest == 1 - 2**-15


def test_a_denominator_that_rounds_to_nothing_is_refused():
    with pytest.raises(ValueError, match="pole enters"):
        chebgpu.rational(lambda x: np.cos(500 * x), (0, 0.003), (2, 2), dtype="q3.12")


@pytest.mark.parametrize(("dtype", "spacing"), [("q15", "equal"), ("q15", "optimal"), ("q7", "equal")])
def test_tables_whose_scale_is_beyond_a_fixed_point_type(dtype, spacing):
    pieces, one = chebgpu.piecewise(np.sin, (0, 0.99), 2, pieces=16, spacing=spacing, dtype=dtype), 2 ** int(dtype[1:])
    exec(pieces.to_source("python", "f"), code := {})
    assert max(abs(code["f"](k) - one * np.sin(k / one)) for k in range(int(0.99 * one))) <= 3
