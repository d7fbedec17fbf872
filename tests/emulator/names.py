"""Checks each name and keyword of the stand-in against the installed CuPy: python -m emulator.names"""

import functools
import inspect
import re

import cupy
import cupyx

from emulator import device_array, namespace, streams


def check(owner, name, keywords=""):
    found = functools.reduce(getattr, name.split("."), owner)
    if keywords and not isinstance(found, cupy.ufunc):
        declared = str(inspect.signature(found)) if inspect.isfunction(found) else found.__doc__
        for keyword in keywords.split():
            assert re.search(rf"\b{keyword}\b", declared), (name, keyword)


for name, keywords in namespace.FUNCTIONS.items():
    check(cupy, name, keywords)
for name, keywords in {**device_array.METHODS, "set": "stream", **dict.fromkeys(device_array.ATTRIBUTES, "")}.items():
    check(cupy.ndarray, name, keywords)
stand_in = namespace.modules()["cupy"]
pairs = [
    (stand_in, cupy),
    (namespace.modules()["cupyx"], cupyx),
    (stand_in.cuda, cupy.cuda),
    (streams.Event, cupy.cuda.Event),
]
pairs += [(getattr(stand_in.cuda, name), getattr(cupy.cuda, name)) for name in ("runtime", "Device", "Stream")]
pairs += [(getattr(stand_in, name), getattr(cupy, name)) for name in ("ndarray", "RawModule", "RawKernel")]
for ours, theirs in pairs:
    for name in vars(ours):
        assert name.startswith("_") or hasattr(theirs, name), name
for name in streams.Device().attributes:
    check(cupy.cuda.runtime, "cudaDevAttr" + name)
check(cupy, "RawModule", "code options")
check(cupy.cuda, "Stream", "non_blocking")
check(cupy.RawKernel, "__call__", "shared_mem")
check(cupy.cuda.MemoryPool, "free_bytes")
