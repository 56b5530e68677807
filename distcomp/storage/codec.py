"""Nested values as JSON and raw array bytes. Decoding builds only the dataclasses it is given."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_type_hints

import numpy as np

from distcomp.errors import InputError

PLAIN = (type(None), bool, int, float, str)
ARRAY_KINDS = "biufUSMm"


def classes_within(root: type) -> dict[str, type]:
    """The package's dataclasses that `root` can hold, by name: a class may change its module."""
    found: dict[str, type] = {}
    pending: list[Any] = [root]
    while pending:
        hint = pending.pop()
        pending += get_args(hint)
        if not isinstance(hint, type) or not hint.__module__.startswith("distcomp."):
            continue
        if found.get(hint.__name__) is hint:
            continue
        pending += hint.__subclasses__()
        if is_dataclass(hint):
            if found.setdefault(hint.__name__, hint) is not hint:
                raise TypeError(f"two stored classes are named {hint.__name__}")
            hints = get_type_hints(hint)
            pending += [hints[field.name] for field in fields(hint)]
    return found


class Encoder:
    """Arrays and dataclasses go into `objects`, once each however often they are referred to."""

    def __init__(self, classes: Mapping[str, type]) -> None:
        self._classes = classes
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
        if kind is dict:
            return {"dict": [self.encode(list(pair)) for pair in value.items()]}
        if isinstance(value, np.generic):
            return {"scalar": self._array(np.asarray(value))}
        if id(value) not in self._numbers:
            self.objects.append(self._array(value) if kind is np.ndarray else self._record(value))
            self._numbers[id(value)] = len(self.objects) - 1
        return {"object": self._numbers[id(value)]}

    def _record(self, value: Any) -> dict[str, Any]:
        name = type(value).__name__
        if not is_dataclass(value) or self._classes.get(name) is not type(value):
            raise InputError(f"a value of type {name} cannot be saved")
        encoded = {field.name: self.encode(getattr(value, field.name)) for field in fields(value)}
        return {"class": name, "fields": encoded}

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
    def __init__(
        self, classes: Mapping[str, type], objects: list[dict[str, Any]], buffer: bytes
    ) -> None:
        self._buffer = buffer
        self._objects: list[Any] = []
        for each in objects:
            if "class" in each:
                values = {name: self.decode(value) for name, value in each["fields"].items()}
                self._objects.append(classes[each["class"]](**values))
            else:
                self._objects.append(self._array(each))

    def decode(self, value: Any) -> Any:
        match value:
            case list():
                return [self.decode(each) for each in value]
            case {"tuple": items}:
                return tuple(self.decode(items))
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
