"""Sources, tasks, results and errors in the form in which they travel between processes."""

import io
import pickle
import traceback
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NoReturn

import cloudpickle
import numpy as np

from distcomp.core.errors import ClusterError, InputError
from distcomp.data.ray_blocks import is_reference

# Those of the parcel that is being opened.
_references: ContextVar[list[Any]] = ContextVar("references")


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    references: list[Any]

    def reducer_override(self, value: Any) -> Any:
        if is_reference(value):
            # Ray keeps an object for ever once a reference to it has been pickled unseen.
            self.references.append(value)
            return _reference, (len(self.references) - 1,)
        if hasattr(type(value), "state_without_rows"):
            # A level travels to the workers with each task; its rows are there already.
            return object.__new__, (type(value),), value.state_without_rows()
        return super().reducer_override(value)


def _reference(number: int) -> Any:
    return _references.get()[number]


class Parcel:
    """A pickled value. It is opened by our own code, so a failure is not taken for a lost worker.

    With `shared`, arrays stay out of the pickle: Ray copies them once, into its object store, and
    they are opened there, read-only. Otherwise they arrive as writable copies.
    """

    def __init__(self, value: Any, shared: bool = False) -> None:
        buffers: list[pickle.PickleBuffer] = []
        stream = io.BytesIO()
        pickler = _Pickler(stream, 5, buffers.append if shared else None)
        self._references = pickler.references = []
        try:
            pickler.dump(value)
        except Exception as error:
            raise InputError(
                f"the problem's callables and rows must be picklable to reach workers: {error}"
            ) from error
        self._pickle = stream.getvalue()
        self._buffers = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]

    def open(self) -> Any:
        token = _references.set(self._references)
        try:
            return pickle.loads(self._pickle, buffers=[each.data for each in self._buffers])
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"a worker cannot import the problem's code ({error}); install it on every node, "
                "or define it in the script itself"
            ) from error
        finally:
            _references.reset(token)


class WorkerTraceback(Exception):
    """Shows where on the worker an error was raised."""


@dataclass(frozen=True)
class Failure:
    """An error returned as a value, so that Ray neither wraps it nor logs it."""

    error: Parcel
    trace: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        try:
            parcel = Parcel(error)
            parcel.open()
        except Exception:
            parcel = Parcel(ClusterError(f"a worker raised {type(error).__name__}: {error}"))
        if isinstance(error.__cause__, WorkerTraceback):
            return cls(parcel, str(error.__cause__))
        return cls(parcel, "\n" + "".join(traceback.format_exception(error)))

    def throw(self) -> NoReturn:
        raise self.error.open() from WorkerTraceback(self.trace)
