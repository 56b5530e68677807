"""The engine that shards the rows over Ray actors."""

from contextlib import ExitStack
from itertools import chain
from typing import Any

import numpy as np

from distcomp.arrays import Array, Indices, Rows, is_sparse, stack_rows
from distcomp.data.source import ArraySource, Source
from distcomp.engines import ray_api
from distcomp.engines.engine import Engine
from distcomp.engines.inventory import Key
from distcomp.engines.parcel import Parcel
from distcomp.engines.pool import Pool
from distcomp.engines.session import connected
from distcomp.engines.settings import Settings
from distcomp.engines.tree import Selections, call_down, even_ranges
from distcomp.engines.worker import merged
from distcomp.errors import ClusterError
from distcomp.tasks import Partial, Task


class RayEngine(Engine):
    """Worker k holds the k-th of equal runs of rows, and results are merged in that order."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        with ExitStack() as stack:
            private = stack.enter_context(connected(settings.address, settings.workers))
            self._pool = Pool(settings, private)
            stack.callback(self._pool.close)
            self._pool.attempt(lambda: None)
            self._teardown = stack.pop_all()

    @property
    def workers(self) -> int:
        return len(self._pool.members)

    def reduce(
        self, source: Source, task: Task[Partial], indices: Indices | None = None
    ) -> Partial:
        def one_round() -> Partial:
            key, shards = self._load(source), self._shards(source)
            with self.usage.timing("reduce"):
                selections: Selections = (
                    {number: None for number, rows in enumerate(shards) if rows}
                    if indices is None
                    else _split(indices, shards)[0]
                )
                parcels = self._call(key, Parcel(task), selections)
                result: Partial = merged(task, [parcel.open() for parcel in parcels])
                return result

        return self._pool.attempt(one_round)

    def gather(self, source: Source, indices: Indices) -> Rows:
        def one_round() -> Rows:
            key = self._load(source)
            with self.usage.timing("gather"):
                selections, order = _split(indices, self._shards(source))
                parts = chain.from_iterable(self._call(key, None, selections))
                return tuple(_interleave(pieces, order) for pieces in zip(*parts, strict=True))

        return self._pool.attempt(one_round)

    def close(self) -> None:
        self._teardown.close()

    def _shards(self, source: Source) -> list[range]:
        return even_ranges(range(source.n_rows), self.workers)

    def _call(self, key: Key, task: Parcel | None, selections: Selections) -> list[Any]:
        return self._pool.collect(call_down(self._pool.top, key, task, selections))

    def _load(self, source: Source) -> Key:
        """Send each worker that lacks it its part of the source."""
        if not ray_api.is_connected():
            raise ClusterError("Ray was shut down while this Cluster was open")
        with self.usage.timing("load", rounds=0):
            key = self.inventory.key(source)
        members = self._pool.members
        lacking = [number for number, member in enumerate(members) if key not in member.loaded]
        if not lacking:
            return key
        with self.usage.timing("load"):
            keep, shards, replies = self.inventory.to_keep(len(members)), self._shards(source), {}
            for number in lacking:
                members[number].loaded &= keep
                reply = members[number].actor.load.remote(key, _part(source, shards[number]), keep)
                replies[reply] = range(number, number + 1)
            self._pool.collect(replies)
        for number in lacking:
            members[number].loaded.add(key)
        return key


def _part(source: Source, rows: range) -> Parcel | None:
    if not rows:
        return None
    part = source.part(rows.start, rows.stop)
    if isinstance(part, ArraySource):
        part = ArraySource(*map(_in_one_block, part.arrays), columns=part.columns)
    return Parcel(part, shared=True)


def _in_one_block(array: Array) -> Array:
    """Ray shares only contiguous arrays. It would pickle any other, at the cost of more copies."""
    return array if is_sparse(array) or array.flags.forc else np.ascontiguousarray(array)


def _split(indices: Indices, shards: list[range]) -> tuple[Selections, Indices]:
    """Each worker's share of `indices`, and the position in `indices` of each row so listed."""
    owners = np.searchsorted([rows.stop for rows in shards], indices, side="right")
    # A stable sort of narrow integers is a radix sort.
    order = np.argsort(owners.astype(np.min_scalar_type(len(shards))), kind="stable")
    shares = np.split(indices[order], np.cumsum(np.bincount(owners, minlength=len(shards)))[:-1])
    selections = {k: share - shards[k].start for k, share in enumerate(shares) if len(share)}
    # The last shard is never empty, and can tell the shapes of no rows.
    return selections or {len(shards) - 1: indices}, order


def _interleave(pieces: tuple[Array, ...], order: Indices) -> Array:
    if is_sparse(pieces[0]):
        return stack_rows([(piece,) for piece in pieces])[0][np.argsort(order)]
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    array, filled = np.empty((len(order), *pieces[0].shape[1:]), dtype), 0
    for piece in pieces:
        array[order[filled : filled + len(piece)]] = piece
        filled += len(piece)
    return array
