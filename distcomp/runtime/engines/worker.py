"""The Ray actor: it holds one shard of each source, and leads the workers below it."""

import socket
import time
from collections.abc import Sequence
from itertools import chain
from typing import Any

from distcomp.runtime.engines.inventory import Key
from distcomp.runtime.engines.parcel import Failure, Parcel
from distcomp.runtime.engines.ray_api import cannot_import
from distcomp.runtime.engines.shard import Shelf, merged
from distcomp.runtime.engines.threads import single_threaded_blas
from distcomp.runtime.engines.tree import Arguments, Branch, Patience, answers, call_down


class Worker:
    """Every method may be called again with the same effect, as happens after a loss."""

    def __init__(self) -> None:
        self._shelf: Shelf
        self._number = 0
        self._below: Sequence[Branch] = ()
        self._blas_limit = single_threaded_blas()

    def prepare(self, threads: int, device: str) -> Failure | None:
        try:
            self._shelf = Shelf(threads, device)
        except Exception as error:
            return _failure(error)
        return None

    def lead(self, number: int, below: Sequence[Branch]) -> None:
        self._number, self._below = number, below

    def ping(self) -> None:
        return None

    def load(self, key: Key, part: Parcel | None, keep: set[Key]) -> Failure | tuple[str, ...]:
        """It returns the warnings."""
        try:
            self._shelf.keep_only(keep - {key})
            return () if part is None else self._shelf.load(key, part.open())
        except Exception as error:
            return _failure(error)

    def work(
        self, key: Key, job: Parcel | str, arguments: Arguments, patience: Patience
    ) -> Parcel | list[Any] | Failure:
        """This branch's merged result of a task, or each worker's answer to a `Shard` method."""
        try:
            started = time.monotonic()
            replies = call_down(self._below, key, job, arguments, patience)
            mine = [arguments[self._number]] if self._number in arguments else []
            if isinstance(job, str):
                own = [getattr(self._shelf.shards[key], job)(*each) for each in mine]
                return [*own, *chain.from_iterable(answers(replies, patience))]
            task = job.open()
            own = [self._shelf.shards[key].reduce(task, *each) for each in mine]
            below = answers(replies, patience, time.monotonic() - started if mine else None)
            return Parcel(merged(task, own + [each.open() for each in below]))
        except Exception as error:
            return _failure(error)


def _failure(error: Exception) -> Failure:
    if isinstance(error, ImportError):
        error = cannot_import(f"{type(error).__name__}: {error}", socket.gethostname())
    return Failure.of(error)
