"""A team of workers: made whole again when some are lost or hang, and grown when there is room."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from distcomp.core.errors import ClusterError
from distcomp.runtime.engines import ray_api
from distcomp.runtime.engines.device import require_device
from distcomp.runtime.engines.ray_api import Reply, WorkerLost
from distcomp.runtime.engines.recruiting import Member, Recruiter
from distcomp.runtime.engines.settings import Settings
from distcomp.runtime.engines.tree import (
    Branch,
    Late,
    Patience,
    answer,
    answers,
    arrivals,
    branches,
)

Outcome = TypeVar("Outcome")

RETRIES = 3
# After this long without room for a replacement, the workers that are left share its rows.
REPLACE_SECONDS = 30.0
# A worker may be this much later than the others, which covers compiling its kernels. If its
# replacement is late too, the shard is slow rather than hung, and is given this many times as long.
GRACE_SECONDS, MORE_GRACE = 20.0, 4.0
# New workers are looked for this often. Taking them on moves the rows, so the team first works for
# as long as its last load took.
LOOK_SECONDS = 1.0

log = logging.getLogger("distcomp")


class Pool:
    def __init__(self, settings: Settings, private: bool) -> None:
        self._settings, self._recruiter = settings, Recruiter(settings, private)
        if private and settings.device == "cuda" and settings.workers > self._recruiter.room():
            require_device(settings.device)
            raise ClusterError(f"cannot place {self._recruiter.request(settings.workers)}")
        self.members: list[Member] = []
        self.top: list[Branch] = []
        self._whole, self._gone = False, set[Member]()
        self._grace, self._next_look = GRACE_SECONDS, 0.0
        # Mini-batches are fetched on a thread of their own.
        self._one_round = threading.RLock()
        # For each kind of round.
        self._longest: dict[str, float] = defaultdict(float)

    def attempt(self, action: Callable[[], Outcome]) -> Outcome:
        """Run `action`, and run it again on a repaired team if a worker is lost meanwhile."""
        with self._one_round:
            return self._attempt(action)

    def _attempt(self, action: Callable[[], Outcome]) -> Outcome:
        losses, timeouts, self._grace = 0, 0, GRACE_SECONDS
        while True:
            try:
                if self._whole:
                    self._grow()
                else:
                    self._repair()
                return action()
            except WorkerLost as error:
                log.info("lost a worker: %s", error)
                self._whole, losses = False, losses + 1
                if losses > RETRIES:
                    raise ClusterError(
                        f"gave up after losing a worker {losses} times in a row; it may be "
                        f"crashing or out of memory. Ray said: {error}"
                    ) from error
            except Late as late:
                numbers, seconds = late.args
                self._dismiss([self.members[number] for number in numbers])
                which = f"worker {', '.join(map(str, numbers[:8]))} of {len(self.members)}"
                timeouts += 2 * seconds > self._settings.call_timeout
                if timeouts > 1:
                    raise ClusterError(
                        f"no answer from {which} in {seconds:.0f} s, nor from the one that it "
                        "replaced; if nothing hangs, raise call_timeout (--call-timeout)"
                    ) from None
                log.warning("no answer from %s in %.0f s; replacing it", which, seconds)
                self._grace = MORE_GRACE * max(self._grace, seconds)

    def patience(self, kind: str) -> Patience:
        """A gather is never long. A new task may be, so only other workers can tell its time."""
        limit, longest = self._settings.call_timeout, self._longest
        if kind == "gather":
            return Patience(limit, self._grace, max(longest[kind], longest["reduce"]), True)
        return Patience(limit, self._grace, longest[kind])

    def collect(self, replies: Mapping[Reply, Branch], kind: str) -> list[Any]:
        started = time.monotonic()
        values = answers(replies, self.patience(kind))
        seconds = time.monotonic() - started
        self._longest[kind] = max(self._longest[kind], seconds)
        if kind == "load":
            self._next_look = max(self._next_look, time.monotonic() + seconds)
        return values

    def alone(self, number: int) -> Branch:
        return Branch(range(number, number + 1), self.members[number].actor)

    def close(self) -> None:
        self._dismiss(self.members)
        self._recruiter.close()

    def _dismiss(self, members: list[Member]) -> None:
        self._whole = False
        for member in members:
            ray_api.kill(member.actor)
            self._gone.add(member)

    def _repair(self) -> None:
        if not self.members:
            self._place_first()
        else:
            self._dismiss(self._silent())
            self._replace()
        self._link()

    def _place_first(self) -> None:
        """Without a number, the team starts with those that fit, or else the first that will."""
        settings, recruiter = self._settings, self._recruiter
        least = settings.workers or 1
        recruiter.ask_for(settings.workers or max(1, recruiter.room()))
        self._wait_for(least)
        if not settings.workers:
            # A cluster that was still starting may have more room by now.
            recruiter.ask_for(recruiter.room_beside(0))
            recruiter.wait(recruiter.count, min(settings.start_timeout, REPLACE_SECONDS))
        self.members = recruiter.take()

    def _wait_for(self, count: int) -> None:
        seconds, recruiter = self._settings.start_timeout, self._recruiter
        recruiter.wait(count, seconds)
        if len(recruiter.placed) < count:
            raise ClusterError(
                f"in {seconds:g} s Ray placed only {len(recruiter.placed)} of "
                f"{recruiter.request(count)}; ask for less, or raise start_timeout "
                "(--start-timeout)"
            )

    def _replace(self) -> None:
        """Each new worker takes a lost one's place, so that the others keep their rows."""
        recruiter, lost = self._recruiter, len(self._gone.intersection(self.members))
        recruiter.ask_for(lost)
        if lost == len(self.members):
            self._wait_for(1)
        recruiter.wait(lost, min(self._settings.start_timeout, REPLACE_SECONDS))
        if len(recruiter.placed) < lost:
            self._regroup([each for each in self.members if each not in self._gone])
            log.warning("no room to replace lost workers; going on with %d", len(self.members))
        else:
            spare = recruiter.placed
            self.members = [spare.pop() if each in self._gone else each for each in self.members]
        self._gone.clear()

    def _grow(self) -> None:
        recruiter, size, wanted = self._recruiter, len(self.members), self._settings.workers
        if size == wanted or time.monotonic() < self._next_look or not ray_api.is_connected():
            return
        self._next_look = time.monotonic() + LOOK_SECONDS
        recruiter.ask_for(wanted - size if wanted else recruiter.room_beside(size))
        recruiter.look_in_passing()
        if recruiter.placed:
            self._regroup(self.members)
            log.info("going on with %d workers", len(self.members))
            self._link()

    def _regroup(self, kept: list[Member]) -> None:
        """With another number of workers, every shard's edges move."""
        self.members = [Member(each.actor) for each in kept] + self._recruiter.take()

    def _silent(self) -> list[Member]:
        """The others may still be busy with the round that failed."""
        asked = [number for number, each in enumerate(self.members) if each not in self._gone]
        pings = {self.members[number].actor.ping.remote(): self.alone(number) for number in asked}
        patience = replace(self.patience("reduce"), usual=max(self._longest.values()))
        with suppress(Late):
            for reply in arrivals(dict(pings), patience):
                with suppress(WorkerLost):
                    answer(reply)
                    del pings[reply]
        return [self.members[each.members[0]] for each in pings.values()]

    def _link(self) -> None:
        actors = [member.actor for member in self.members]
        self.top = branches(actors, range(len(actors)))
        replies, waiting = {}, list(self.top)
        while waiting:
            branch = waiting.pop()
            number, below = branch.members[0], branches(actors, branch.members[1:])
            replies[branch.leader.lead.remote(number, below)] = self.alone(number)
            waiting += below
        self.collect(replies, "link")
        self._whole = True
