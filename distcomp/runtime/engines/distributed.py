"""The engine that shards the rows over Ray actors."""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Indices, Matrix, Vector, is_sparse, stack_rows
from distcomp.core.batch import Batch
from distcomp.core.errors import ClusterError, warn_of_data
from distcomp.core.source import Source
from distcomp.core.tasks import Partial, Task
from distcomp.data.source import ArraySource
from distcomp.runtime.engines import ray_api
from distcomp.runtime.engines.engine import Engine
from distcomp.runtime.engines.inventory import Key
from distcomp.runtime.engines.parcel import Parcel
from distcomp.runtime.engines.pool import Pool
from distcomp.runtime.engines.session import connected
from distcomp.runtime.engines.settings import Settings
from distcomp.runtime.engines.shard import merged
from distcomp.runtime.engines.tree import Arguments, call_down, even_ranges
from distcomp.runtime.engines.weight_table import EXPONENTS, WeightLookup, capped_sum


class RayEngine(Engine):
    """Worker k holds the k-th of equal runs of rows, and results are merged in that order."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings.driver_memory)
        with ExitStack() as stack:
            private = stack.enter_context(connected(settings.address, settings.workers))
            self._pool = Pool(settings, private)
            stack.callback(self._pool.close)
            self._pool.attempt(lambda: None)
            self._teardown = stack.pop_all()

    @property
    def workers(self) -> int:
        return len(self._pool.members)

    def _reduce(
        self, source: Source, task: Task[Partial], indices: Indices | None, weights: Vector | None
    ) -> Partial | None:
        def one_round() -> Partial | None:
            key, shards = self._load(source), self._shards(source)
            with self.usage.timing("reduce"):
                arguments: Arguments = {
                    k: (None, None, rows.start) for k, rows in enumerate(shards) if rows
                }
                if indices is not None:
                    arguments = {
                        k: (
                            indices[mine] - shards[k].start,
                            None if weights is None else weights[mine],
                            shards[k].start,
                        )
                        for k, mine in _by_shard(indices, shards).items()
                    }
                parcels = self._call(key, Parcel(task), arguments)
                return merged(task, [parcel.open() for parcel in parcels])

        return self._pool.attempt(one_round)

    def gather(self, source: Source, indices: Indices) -> Batch:
        def one_round() -> Batch:
            key, shards = self._load(source), self._shards(source)
            with self.usage.timing("gather"):
                places = _by_shard(indices, shards)
                arguments = {k: (indices[mine] - shards[k].start,) for k, mine in places.items()}
                batches = self._ask(key, "gather", arguments)
                arrays = zip(*(each.arrays for each in batches), strict=True)
                weights = [each.weights for each in batches if each.weights is not None]
                return Batch(
                    tuple(_interleave(pieces, places) for pieces in arrays),
                    _interleave(weights, places) if weights else None,
                )

        return self._pool.attempt(one_round)

    def weight_lookup(self, source: Source) -> WeightLookup:
        return ShardedWeights(self, source)

    def close(self) -> None:
        self._teardown.close()

    def _shards(self, source: Source) -> list[range]:
        return even_ranges(range(source.n_rows), self.workers)

    def _call(self, key: Key, job: Parcel | str, arguments: Arguments) -> list[Any]:
        pool, kind = self._pool, "gather" if isinstance(job, str) else "reduce"
        return pool.collect(call_down(pool.top, key, job, arguments, pool.patience(kind)), kind)

    def _ask(self, key: Key, method: str, arguments: Arguments) -> list[Any]:
        """What this method of `Shard` returns on each worker in `arguments`."""
        return list(chain.from_iterable(self._call(key, method, arguments)))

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
                replies[reply] = self._pool.alone(number)
            warnings = self._pool.collect(replies, "load")
        for number in lacking:
            members[number].loaded.add(key)
        # Every worker may have met the same fault, each in its own rows.
        for warning in {each.split(":")[0]: each for each in chain(*warnings[::-1])}.values():
            warn_of_data(warning)
        return key


class ShardedWeights:
    """The `WeightLookup` for weights on the workers. The driver holds only their histograms."""

    def __init__(self, engine: RayEngine, source: Source) -> None:
        self._engine, self._source = engine, source
        self._histograms: dict[range, Matrix] = {}

    def histogram(self) -> Matrix:
        total: Matrix = np.sum(self._engine._pool.attempt(self._by_worker), axis=0)
        return total

    def locate(self, fractions: Vector, cap: float) -> tuple[Indices, Vector]:
        engine = self._engine

        def one_round() -> tuple[Indices, Vector]:
            sums = np.array([capped_sum(each, cap) for each in self._by_worker()])
            ends = np.cumsum(sums)
            wanted = np.minimum(fractions * ends[-1], np.nextafter(ends[-1], 0.0))
            places = _by_owner(np.searchsorted(ends, wanted, side="right"), len(ends))
            starts = np.append(0.0, ends)
            arguments = {
                k: ((wanted[mine] - starts[k]) / sums[k], cap) for k, mine in places.items()
            }
            key, shards = engine._load(self._source), engine._shards(self._source)
            with engine.usage.timing("gather"):
                found = dict(zip(places, engine._ask(key, "locate", arguments), strict=True))
            indices = [rows + shards[k].start for k, (rows, _) in found.items()]
            weights = [weights for _, weights in found.values()]
            return _interleave(indices, places), _interleave(weights, places)

        return engine._pool.attempt(one_round)

    def _by_worker(self) -> list[Matrix]:
        """Asked for again only when a loss of workers has moved the shards' edges."""
        engine, known = self._engine, self._histograms
        key, shards = engine._load(self._source), engine._shards(self._source)
        if unknown := {k: () for k, rows in enumerate(shards) if rows and rows not in known}:
            with engine.usage.timing("gather"):
                found = engine._ask(key, "histogram", unknown)
            known.update(zip((shards[k] for k in unknown), found, strict=True))
        return [known[rows] if rows else np.zeros((2, len(EXPONENTS))) for rows in shards]


def _part(source: Source, rows: range) -> Parcel | None:
    if not rows:
        return None
    part = source.part(rows.start, rows.stop)
    if isinstance(part, ArraySource):
        part = ArraySource(*map(_in_one_block, part.arrays), columns=part.columns)
    if source.weights is not None:
        part = part.weighted(source.weights.part(rows.start, rows.stop))
    return Parcel(part, shared=True)


def _in_one_block(array: Array) -> Array:
    """Ray shares only contiguous arrays. It would pickle any other, at the cost of more copies."""
    return array if is_sparse(array) or array.flags.forc else np.ascontiguousarray(array)


def _by_shard(indices: Indices, shards: list[range]) -> dict[int, Indices]:
    owners = np.searchsorted([rows.stop for rows in shards], indices, side="right")
    # The last shard is never empty, and can tell the shapes of no rows.
    return _by_owner(owners, len(shards)) or {len(shards) - 1: indices}


def _by_owner(owners: Indices, workers: int) -> dict[int, Indices]:
    """For each worker that is named in `owners`, the places where it is."""
    # A stable sort of narrow integers is a radix sort.
    order = np.argsort(owners.astype(np.min_scalar_type(workers)), kind="stable")
    places = np.split(order, np.cumsum(np.bincount(owners, minlength=workers))[:-1])
    return {k: mine for k, mine in enumerate(places) if len(mine)}


def _interleave(pieces: Sequence[Array], places: dict[int, Indices]) -> Array:
    """One array with each worker's piece at that worker's places."""
    if is_sparse(pieces[0]):
        order = np.concatenate(list(places.values()))
        return stack_rows([(piece,) for piece in pieces])[0][np.argsort(order)]
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    array = np.empty((sum(map(len, pieces)), *pieces[0].shape[1:]), dtype)
    for piece, mine in zip(pieces, places.values(), strict=True):
        array[mine] = piece
    return array
