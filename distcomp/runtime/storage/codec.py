"""Plain nested values as JSON and raw array bytes. No class is ever named or built."""

import math
from typing import Any

import numpy as np

from distcomp.core.errors import InputError

PLAIN = (type(None), bool, int, float, str)
ARRAY_KINDS = "biufUSMm"


class Encoder:
    """Arrays go into `objects`, once each however often they are referred to."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}
        self._size = 0
        self.objects: list[dict[str, Any]] = []
        self.buffers: list[memoryview] = []

    def encode(self, value: Any) -> Any:
        kind = type(value)
        if kind in PLAIN:
            return value
        if kind is list:
            return [self.encode(each) for each in value]
        if kind is tuple:
            return {"tuple": self.encode(list(value))}
        if kind is dict and all(type(key) is str for key in value):
            return {"fields": {key: self.encode(each) for key, each in value.items()}}
        if kind is dict:
            return {"dict": [self.encode(list(pair)) for pair in value.items()]}
        if isinstance(value, np.generic):
            return {"scalar": self._array(np.asarray(value))}
        if kind is not np.ndarray:
            raise InputError(f"a value of type {kind.__name__} cannot be saved")
        if id(value) not in self._numbers:
            self.objects.append(self._array(value))
            self._numbers[id(value)] = len(self.objects) - 1
        return {"object": self._numbers[id(value)]}

    def _array(self, array: Any) -> dict[str, Any]:
        if array.dtype.kind not in ARRAY_KINDS:
            raise InputError(f"an array of {array.dtype} values cannot be saved")
        # The order is kept because BLAS rounds differently for each.
        order = "F" if np.isfortran(array) else "C"
        offset = self._size
        self.buffers.append(array.ravel(order).view(np.uint8).data)
        self._size += array.nbytes
        return {"dtype": array.dtype.str, "shape": array.shape, "order": order, "offset": offset}


class Decoder:
    def __init__(self, objects: list[dict[str, Any]], buffer: bytes) -> None:
        self._buffer = buffer
        self._objects: list[Any] = []
        for each in objects:
            # Version 1 kept dataclasses here too, each with its fields and a name that is ignored.
            self._objects.append(self.decode(each) if "fields" in each else self._array(each))

    def decode(self, value: Any) -> Any:
        match value:
            case list():
                return [self.decode(each) for each in value]
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"fields": named}:
                return {name: self.decode(each) for name, each in named.items()}
            case {"dict": pairs}:
                return dict(self.decode(pairs))
            case {"scalar": array}:
                return self._array(array)[()]
            case dict():
                return self._objects[value["object"]]
        return value

    def _array(self, described: dict[str, Any]) -> Any:
        dtype, shape = np.dtype(described["dtype"]), described["shape"]
        flat = np.frombuffer(self._buffer, dtype, math.prod(shape), described["offset"])
        return flat.astype(dtype.newbyteorder("=")).reshape(shape, order=described["order"])
