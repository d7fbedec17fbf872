"""A device array as strict as CuPy's: it never turns into a NumPy array unasked, and never mixes with one."""

import operator
import os
from types import SimpleNamespace

import numpy as np

from .state import state
from .streams import Device

# The methods that the package may use, with their keywords. A test checks them against the installed CuPy.
METHODS = {
    "all": "axis keepdims",
    "any": "axis keepdims",
    "argmax": "axis",
    "argmin": "axis",
    "astype": "order copy",
    "conj": "",
    "copy": "",
    "max": "axis keepdims out",
    "mean": "axis",
    "min": "axis",
    "ravel": "",
    "reshape": "",
    "sum": "axis keepdims out",
    "swapaxes": "",
    "view": "",
}
VIEWS = {
    "conj",
    "ravel",
    "reshape",
    "swapaxes",
    "view",
    "broadcast_to",
    "moveaxis",
    "atleast_2d",
    "empty",
    "empty_like",
}


def unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != state.device:
            raise ValueError(f"the array is on device {value.device.id}, and the current device is {state.device}")
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(value)(map(unwrap, value)) if type(value) in (list, tuple) else value


def wrap(value, device=None):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value), device)
    return tuple(map(wrap, value)) if isinstance(value, tuple) else value


def delegate(name, function, keywords=""):
    def call(*args, **kwargs):
        if unknown := set(kwargs) - set(keywords.split()):
            raise TypeError(f"{name} is not known to take {unknown} in CuPy")
        if name in ("swapaxes", "broadcast_to") and isinstance(args[0], ndarray):  # only strides change, on any device
            return wrap(function(args[0]._host, *args[1:]), args[0].device)
        with np.errstate(all="ignore"):  # a GPU raises no floating-point warnings
            result = function(*unwrap(args), **{key: unwrap(value) for key, value in kwargs.items()})
        is_first = args and isinstance(args[0], ndarray) and result is args[0]._host and not name.startswith("__i")
        state.counts["array operations"] += name not in VIEWS and not is_first
        return wrap(result)

    return call


def as_cublas(product):
    """CuPy's matmul checks no device, and so reads another one's memory. With CUPY_TF32 it rounds its operands."""

    def operand(array):
        if not isinstance(array, ndarray):
            return array
        if array.device.id != state.device:
            return ndarray(np.full_like(array._host, np.nan))
        if os.environ.get("CUPY_TF32", "0") == "0" or array.dtype.char not in "fF":
            return array
        return ndarray((np.ascontiguousarray(array._host).view(np.int32) & -(1 << 13)).view(array.dtype))

    return lambda left, right, **options: product(operand(left), operand(right), **options)


def _key(key):
    parts = key if isinstance(key, tuple) else (key,)
    arrays = [part for part in parts if isinstance(part, ndarray)]
    masks = [array for array in arrays if array.dtype == bool]
    if masks and len(arrays) > 1:
        raise ValueError("currently, CuPy only supports slices that consist of one boolean array")
    state.counts["synchronisations"] += len(masks)
    state.counts["array operations"] += bool(arrays)
    parts = unwrap(parts) if arrays or any(isinstance(part, np.ndarray) for part in parts) else parts
    return parts if any(part is Ellipsis for part in parts) else (*parts, ...)  # one entry is a view too


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host, device=None):
        if host.dtype.char in "gGOSU" or not host.dtype.isnative:
            raise ValueError(f"Unsupported dtype {host.dtype}")
        self._host, self.device = host, device or Device()

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def get(self):
        state.counts.update({"synchronisations": 1, "downloads": 1, "bytes downloaded": self.nbytes})
        return self._host.copy()

    def set(self, arr, stream=None):
        if (arr.shape, arr.dtype) != (self.shape, self.dtype) or not self.flags.c_contiguous:
            raise ValueError("set needs a contiguous array of the same shape and type")
        state.counts.update({"uploads": 1, "bytes uploaded": self.nbytes})
        if stream is None:
            self._host[...] = arr
        else:
            stream._copies.append(lambda: np.copyto(self._host, arr))

    def item(self):
        return self.get().item()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        return wrap(self._host[_key(key)], self.device)

    def __setitem__(self, key, value):
        state.counts["array operations"] += 1
        unwrap(self)[_key(key)] = unwrap(value)

    def __dlpack__(self, **kwargs):
        raise BufferError("the emulator's arrays are not on a real device")

    def __dlpack_device__(self):
        return 2, self.device.id

    @property
    def data(self):
        return SimpleNamespace(ptr=unwrap(self).ctypes.data)

    @property
    def flags(self):
        return SimpleNamespace(c_contiguous=self._host.flags.c_contiguous, f_contiguous=self._host.flags.f_contiguous)


ATTRIBUTES = ("shape", "dtype", "ndim", "size", "strides", "itemsize", "nbytes", "T", "real", "imag")
for _name in ATTRIBUTES:
    setattr(ndarray, _name, property(lambda self, name=_name: wrap(getattr(self._host, name), self.device)))
for _name, _keywords in METHODS.items():
    setattr(ndarray, _name, delegate(_name, getattr(np.ndarray, _name), _keywords))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor", "rshift"):
    for _form in (f"__{_name}__", f"__i{_name}__"):
        setattr(ndarray, _form, delegate(_form, getattr(operator, _form)))
    setattr(ndarray, f"__r{_name}__", delegate(_name, getattr(np.ndarray, f"__r{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", delegate(_name, getattr(operator, _name)))
ndarray.__matmul__ = as_cublas(ndarray.__matmul__)
