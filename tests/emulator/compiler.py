"""Compiles CUDA source for the host, and keeps the libraries in a cache."""

import ctypes
import functools
import hashlib
import os
import platform
import re
import subprocess
import tempfile
from pathlib import Path

from numpy._core._multiarray_umath import __cpu_features__

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "chebgpu-emulator"
CXX = os.environ.get("CXX", "c++")
FLAGS = ["-std=c++17", "-fPIC", "-fno-strict-aliasing", "-U_FORTIFY_SOURCE", "-Wall", "-Wextra", "-Werror"]
CHECKS = {
    "none": ["-O2"],
    "races": ["-O2", "-g1", "-fsanitize=thread"],
    "sanitizers": ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "--param=asan-stack=0"],
}
KERNEL = re.compile(r'extern "C" __global__ void\s+(?:__launch_bounds__\((\w+)[^)]*\)\s+)?(\w+)\(')
BARRIER = re.compile(r"\b(?:team\.sync|LaneTeam::sync|__syncwarp|__syncthreads)\(\)")

MEETING = re.compile(
    r"(?<![\w.])team(?=\.(?:sync|sum|sum_before|max|largest_magnitude|any|combine)\()|(?<!bool )\bblock_any"
)


_IS_X86 = platform.machine() in ("x86_64", "AMD64")
CAN_FUSE = not _IS_X86 or __cpu_features__["FMA3"]


def _contraction(fused):
    return ["-ffp-contract=fast", *["-mfma"] * (_IS_X86 and CAN_FUSE)] if fused else ["-ffp-contract=off"]


def _built(inputs, build):
    """The library for these inputs, which `build` writes to a given path if it is not cached."""
    own = [path.read_bytes() for path in sorted([*HERE.glob("*.h"), *HERE.glob("*.cpp")])]
    library = CACHE / f"{hashlib.sha256(repr((inputs, own, CXX, FLAGS)).encode()).hexdigest()[:24]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as directory:
            build(Path(directory) / "library.so")
            os.replace(Path(directory) / "library.so", library)
    return library


def _run(*command, text=None):
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    done = subprocess.run([CXX, *map(str, command)], input=text, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise RuntimeError(done.stderr)


@functools.cache
def runtime():
    sources = [HERE / "runtime.cpp", HERE / "races.cpp", HERE / "tensor_cores.cpp"]
    path = _built("runtime", lambda out: _run(*FLAGS, "-O2", "-shared", *sources, "-ldl", "-o", out))
    library = ctypes.CDLL(str(path))
    library.launch.restype = ctypes.c_char_p
    library.launch.argtypes = [*[ctypes.c_void_p] * 2, *[ctypes.c_uint] * 3, ctypes.c_ulonglong, ctypes.c_void_p]
    return library


def _numbered_lines(code):
    file, number = "", 1
    for line in code.splitlines():
        yield f"{file}:{number}", line
        number += 1
        if directive := re.match(r'#line (\d+) "(.+)"', line):
            number, file = int(directive[1]), directive[2]


def barriers(code):
    """Where the source has a barrier, as file:line."""
    return [place for place, line in _numbered_lines(code) if BARRIER.search(line)]


def barrier_number(place):
    return int(hashlib.sha256(place.encode()).hexdigest()[:7], 16)


def _with_removable_barriers(code):
    def guarded(place, line):
        return BARRIER.sub(lambda call: f"(emulator::is_removed({barrier_number(place)}) ? void() : {call[0]})", line)

    return "\n".join(guarded(place, line) for place, line in _numbered_lines(code))


def _with_sites(code):
    """A team's barrier is one line, whoever calls it, so the callers' lines are noted too."""
    return MEETING.sub(lambda call: f"emulator::at_site({call.start() << 8}, {call[0]})", code)


@functools.cache
def compile_module(code, options, checks, mutable=False, fused=True):
    exports = "".join(f"\nEXPORT_KERNEL({name}, {threads or 1024})" for threads, name in KERNEL.findall(code))
    text = _with_sites(_with_removable_barriers(code) if mutable else code) + exports + "\n"
    flags = [
        *FLAGS,
        "-Wno-unknown-pragmas",
        *CHECKS[checks],
        *_contraction(fused and "--fmad=false" not in options),
        *(option for option in options if option.startswith("-D")),
    ]

    def build(out):
        _run(*flags, "-include", HERE / "cuda.h", "-c", "-x", "c++", "-", "-o", out.with_suffix(".o"), text=text)
        sanitizers = ["-fsanitize=address,undefined"] if checks == "sanitizers" else []
        _run("-shared", out.with_suffix(".o"), runtime()._name, *sanitizers, "-o", out)

    return ctypes.CDLL(str(_built((text, flags, runtime()._name), build)))


def sanitizer_environment():
    """What a Python process needs before it may load libraries built with the sanitizers."""
    paths = [
        subprocess.check_output([CXX, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    return os.environ | {"LD_PRELOAD": " ".join(paths), "ASAN_OPTIONS": "detect_leaks=0"}
