"""Which sources an engine keeps loaded, and how it knows one again in a later solve."""

from itertools import count

from distcomp.core.source import Source

Key = int | bytes

# The most that is kept of sources which the current solve has not used.
IDLE_SOURCES = 4
IDLE_BYTES_PER_WORKER = 1 << 30


class Inventory:
    """Within a solve a source is known by identity, and across solves by its content."""

    def __init__(self) -> None:
        self._shared = False
        self._serial = count()
        self._current: dict[Source, Key] = {}
        # The bytes of each source that a later solve could know again, least recently used first.
        self._sizes: dict[Key, float] = {}

    def begin_solve(self) -> None:
        """Called only on engines that outlive a solve: others need not hash anything."""
        self._shared = True
        self._current.clear()

    def key(self, source: Source, worth_keeping: bool = True) -> Key:
        if source not in self._current:
            digest = None
            if self._shared and worth_keeping:
                from distcomp.runtime.engines.digest import content_digest

                digest = content_digest(source)
            if digest is not None:
                self._sizes.pop(digest, None)
                self._sizes[digest] = source.n_rows * source.row_bytes
            self._current[source] = digest or next(self._serial)
        return self._current[source]

    def to_keep(self, workers: int) -> set[Key]:
        """What may stay loaded when a new source needs room."""
        in_use = set(self._current.values())
        idle = [key for key in self._sizes if key not in in_use]
        room = workers * IDLE_BYTES_PER_WORKER
        while len(idle) > IDLE_SOURCES or sum(self._sizes[key] for key in idle) > room:
            del self._sizes[idle.pop(0)]
        return in_use.union(idle)
