"""A strict stand-in for CuPy: it computes with NumPy, refuses host arrays and counts transfers.

It offers only the names that distcomp uses, and test_real_cupy.py checks each against CuPy itself.
"""

import os
from collections import Counter
from types import SimpleNamespace

import emulator
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

FUNCTIONS = """arange ascontiguousarray concatenate cumprod cumsum empty full ones searchsorted
    stack where zeros""".split()  # noqa: SIM905
UFUNCS = """absolute add bitwise_or bitwise_xor divide equal exp expm1 greater isfinite less
    less_equal log1p matmul maximum minimum multiply negative power right_shift sign sqrt
    subtract tanh""".split()  # noqa: SIM905
METHODS = "all astype max mean min ravel reshape searchsorted sum view".split()  # noqa: SIM905
PROPERTIES = "T dtype nbytes ndim shape size".split()  # noqa: SIM905

# Bytes "to device" and "to host".
transfers = Counter()
# Of each function by name, of "kernel", "copy to host" and "copy to device"; and "entries read".
calls = Counter()


class OutOfMemoryError(MemoryError):
    pass


def _device_count():
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return 1


cuda = SimpleNamespace(
    Device=lambda: SimpleNamespace(attributes={"MultiProcessorCount": 1}),
    runtime=SimpleNamespace(getDeviceCount=_device_count),
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
)


def unwrap(value):
    if isinstance(value, ndarray):
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return type(value)(map(unwrap, value)) if isinstance(value, list | tuple) else value


def wrap(value):
    """Even a reduction's result stays on the device, as a 0-d array."""
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _on_device(function):
    def call(*args, **options):
        if function.__name__ not in ("__get__", "len"):
            calls[function.__name__] += 1
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(args), **{k: unwrap(v) for k, v in options.items()}))

    return call


class ndarray(NDArrayOperatorsMixin):
    def __init__(self, values):
        if values.dtype.kind not in "biuf" or values.itemsize > 8 or not values.dtype.isnative:
            raise ValueError(f"Unsupported dtype {values.dtype}")
        self._values = values

    def __array__(self, *args, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_function__(self, *args):
        return NotImplemented

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        if method != "__call__" or ufunc.__name__ not in UFUNCS:
            return NotImplemented
        return _on_device(ufunc)(*inputs, **options)

    def __reduce__(self):
        raise TypeError("a device array must not be sent to another process")

    def get(self):
        transfers["to host"] += self.nbytes
        calls["copy to host"] += 1
        return self._values.copy()

    def __dlpack__(self, **options):
        calls["dlpack"] += 1
        return self._values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._values.__dlpack_device__()

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    __len__ = _on_device(len)
    __getitem__ = _on_device(np.ndarray.__getitem__)
    __setitem__ = _on_device(np.ndarray.__setitem__)


def asarray(values, dtype=None):
    if isinstance(values, ndarray):
        return values if dtype is None else values.astype(dtype)
    array = ndarray(np.array(values, dtype))
    transfers["to device"] += array.nbytes
    calls["copy to device"] += 1
    return array


class RawKernel:
    def __init__(self, code, name):
        self._code, self._name = code, name

    def __call__(self, grid, block, args):
        calls["kernel"] += 1
        calls["entries read"] += emulator.launch(
            self._code, self._name, *grid, *block, unwrap(args)
        )


for _name in METHODS:
    setattr(ndarray, _name, _on_device(getattr(np.ndarray, _name)))
for _name in PROPERTIES:
    setattr(ndarray, _name, property(_on_device(getattr(np.ndarray, _name).__get__)))
globals().update({name: _on_device(getattr(np, name)) for name in [*FUNCTIONS, *UFUNCS, "abs"]})
globals()["maximum"].at = _on_device(np.maximum.at)
