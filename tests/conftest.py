import functools
import signal
import subprocess
import sys

import emulator
import numpy as np
import pytest


def pytest_configure():
    # A shell starts background jobs with Ctrl-C ignored, and the tests that send it would never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@functools.cache
def has_gpu():
    probe = "from cupy_backends.cuda.api import runtime; assert runtime.getDeviceCount()"
    return subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode == 0


@pytest.fixture
def gpu():
    """CuPy on a real GPU where there is one, and the emulator's stand-in otherwise."""
    if has_gpu():
        import cupy

        yield cupy
    else:
        with emulator.emulated() as cupy:
            yield cupy


@pytest.fixture(params=["cpu", "numpy", "cuda"])
def backend(request):
    if request.param == "cuda":
        request.getfixturevalue("gpu")
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(autouse=True)
def _in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
