"""The Ray actor: it holds one shard of each source, and leads the workers below it."""

from collections.abc import Sequence
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np

from distcomp.arrays import Rows
from distcomp.engines.inventory import Key
from distcomp.engines.parcel import Failure, Parcel
from distcomp.engines.shard import Shelf, single_threaded_blas
from distcomp.engines.tree import Branch, Selections, answers, call_down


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
            return Failure.of(error)
        return None

    def lead(self, number: int, below: Sequence[Branch]) -> None:
        self._number, self._below = number, below

    def ping(self) -> None:
        return None

    def load(self, key: Key, part: Parcel | None, keep: set[Key]) -> Failure | None:
        try:
            self._shelf.keep_only(keep - {key})
            if part is not None:
                self._shelf.load(key, part.open())
        except Exception as error:
            return Failure.of(error)
        return None

    def work(
        self, key: Key, task: Parcel | None, selections: Selections
    ) -> Parcel | list[Rows] | Failure:
        """This branch's merged result, or without a task, the rows from each of its workers."""
        try:
            replies = list(call_down(self._below, key, task, selections))
            mine = [selections[self._number]] if self._number in selections else []
            if task is None:
                rows = [self._shelf.shards[key].gather(np.asarray(each)) for each in mine]
                return [*rows, *chain.from_iterable(answers(replies))]
            opened = task.open()
            partials = [self._shelf.shards[key].reduce(opened, each) for each in mine]
            return Parcel(merged(opened, partials + [each.open() for each in answers(replies)]))
        except Exception as error:
            return Failure.of(error)


def merged(task: Any, partials: Sequence[Any]) -> Any:
    with np.errstate(all="ignore"):
        return reduce(task.merge, partials)
