"""Rounds of calls that go down a tree of workers, so that no process talks to many others."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from distcomp.runtime.engines import ray_api
from distcomp.runtime.engines.inventory import Key
from distcomp.runtime.engines.parcel import Failure, Parcel
from distcomp.runtime.engines.ray_api import Actor, Reply

FAN_OUT = 16
# How long an error on one worker can go unseen while others are still at work.
POLL_SECONDS = 0.2

# A worker counts as hung once it has taken this many times as long as others, plus the grace.
SLOWER = 4.0
# A leader gives up after this share of the time that it has itself, so that it is not blamed.
LEADERS_SHARE = 0.9

# For each worker that has something to do, the arguments of the call on its shard.
Arguments = Mapping[int, tuple[Any, ...]]


class Late(Exception):
    """Its arguments are the workers that gave no answer, and the seconds that they were given."""


@dataclass(frozen=True)
class Patience:
    """In seconds."""

    limit: float
    grace: float = math.inf
    # The longest that such a round has taken.
    usual: float = 0.0
    # Whether that says enough, even before any worker has answered.
    is_known: bool = False

    def below(self) -> "Patience":
        return replace(self, limit=LEADERS_SHARE * self.limit)

    def allowed(self, others: float | None, height: int) -> float:
        if others is None and not self.is_known:
            return self.limit
        return min(self.limit, height * (self.grace + SLOWER * max(others or 0.0, self.usual)))


@dataclass(frozen=True)
class Branch:
    """Neighbouring workers. The first is their leader, and answers for them all."""

    members: range
    leader: Actor
    height: int = 1


def even_ranges(whole: range, parts: int) -> list[range]:
    cuts = (len(whole) * part // parts for part in range(parts + 1))
    return [whole[start:stop] for start, stop in pairwise(cuts)]


def branches(actors: Sequence[Actor], members: range) -> list[Branch]:
    parts = filter(None, even_ranges(members, FAN_OUT))
    return [Branch(part, actors[part[0]], _height(len(part))) for part in parts]


def _height(size: int) -> int:
    return size if size <= 1 else 1 + _height(math.ceil((size - 1) / FAN_OUT))


def call_down(
    below: Sequence[Branch], key: Key, job: Parcel | str, arguments: Arguments, patience: Patience
) -> dict[Reply, Branch]:
    """Start `Worker.work` on each branch that has something to do."""
    replies = {}
    for branch in below:
        share = {number: arguments[number] for number in branch.members if number in arguments}
        if share:
            replies[branch.leader.work.remote(key, job, share, patience.below())] = branch
    return replies


def arrivals(
    replies: Mapping[Reply, Branch], patience: Patience, own: float | None = None
) -> Iterator[Reply]:
    """The caller's `own` share took so many seconds. Otherwise the first half sets the pace."""
    pending, others, started = list(replies), own, time.monotonic() - (own or 0.0)
    while pending:
        done = ray_api.finished(pending, POLL_SECONDS)
        yield from (reply for reply in pending if reply in done)
        pending, waited = [each for each in pending if each not in done], time.monotonic() - started
        if others is None and 2 * len(pending) <= len(replies):
            others = waited
        waiting = [replies[each] for each in pending]
        if late := [each for each in waiting if waited > patience.allowed(others, each.height)]:
            raise Late([each.members[0] for each in late], waited)


def answer(reply: Reply) -> Any:
    value = ray_api.fetch(reply)
    if isinstance(value, Failure):
        value.throw()
    return value


def answers(
    replies: Mapping[Reply, Branch], patience: Patience, own: float | None = None
) -> list[Any]:
    """The values in order. The first error is raised without waiting for the rest."""
    values = {reply: answer(reply) for reply in arrivals(replies, patience, own)}
    return [values[reply] for reply in replies]
