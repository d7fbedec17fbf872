"""RawModule and RawKernel, with the checks that CuPy and the driver make, and some that they do not."""

import ctypes
import threading

import numpy as np

from . import compiler
from .device_array import ndarray
from .state import EmulationError, state

_ONE_LAUNCH = threading.Lock()


class RawModule:
    def __init__(self, code=None, *, options=()):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        self.code, self.options = code, options

    def get_function(self, name):
        return RawKernel(self.code, name, self.options)


class RawKernel:
    def __init__(self, code, name, options=()):
        if name not in [found for _, found in compiler.KERNEL.findall(code)]:
            raise EmulationError(f"there is no kernel called {name}")
        self.code, self.name, self.options = code, name, options
        self._shared_limit = {}

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._shared_limit.get(state.device, 48 << 10)

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size > state.shared_per_block:
            raise EmulationError(f"the device has no {size} bytes of shared memory for a block")
        self._shared_limit[state.device] = size

    def _packed(self, library, args):
        description = (ctypes.c_int * 64)()
        count = getattr(library, f"describe_{self.name}")(description)
        if len(args) != count:
            raise TypeError(f"{self.name} takes {count} arguments, not {len(args)}")
        for number, value in enumerate(args):
            expected = chr(description[2 * number]), description[2 * number + 1]
            if isinstance(value, ndarray):
                if not value.flags.c_contiguous:
                    raise TypeError(f"argument {number} of {self.name} is a view that is not contiguous")
                given, value = ("p", 8), np.array(value.data.ptr)
            elif isinstance(value, np.ndarray) and value.size != 1:
                raise TypeError(f"argument {number} of {self.name} is a host array")
            else:
                value = np.array(value)
                given = value.dtype.kind.replace("u", "i"), value.itemsize
            if given != expected:
                raise TypeError(f"argument {number} of {self.name} has kind and size {given}, not {expected}")
            yield value

    def __call__(self, grid, block, args, *, shared_mem=0):
        if not all(type(shape) is tuple for shape in (grid, block, args)):
            raise TypeError("grid, block and args must be tuples")
        (blocks,), (threads,) = grid, block
        mutable = state.removed_barrier is not None
        library = compiler.compile_module(self.code, self.options, state.checks, mutable, state.fused)
        if not (0 < blocks < 2**31 and 0 < threads <= min(getattr(library, f"most_threads_{self.name}")(), 1024)):
            raise EmulationError(f"{self.name} cannot be launched with {blocks} blocks of {threads} threads")
        if shared_mem > min(self.max_dynamic_shared_size_bytes, state.shared_per_block):
            raise EmulationError(f"{self.name} is not allowed {shared_mem} bytes of shared memory")
        values = list(self._packed(library, args))
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        entry, barriers = getattr(library, f"call_{self.name}"), ctypes.c_ulonglong()
        with _ONE_LAUNCH:
            state.counts["launches"] += 1
            compiler.runtime().remove_barrier(-1 if state.removed_barrier is None else state.removed_barrier)
            compiler.runtime().flush_denormals(state.flushes_denormals)
            seed = state.seed * 1_000_003 + state.counts["launches"]
            failure = compiler.runtime().launch(
                entry, pointers, blocks, threads, shared_mem, seed, ctypes.byref(barriers)
            )
        state.counts["barriers"] += barriers.value
        launch = {
            "name": self.name,
            "options": self.options,
            "source": (self.code, self.options),
            "blocks": blocks,
            "threads": threads,
            "shared": shared_mem,
        }
        state.launches.append(launch | {"arguments": values, "device": state.device, "stream": state.stream})
        if failure:
            raise EmulationError(f"{self.name}: {failure.decode()}")
