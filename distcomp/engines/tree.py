"""Rounds of calls that go down a tree of workers, so that no process talks to many others."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from distcomp.engines import ray_api
from distcomp.engines.inventory import Key
from distcomp.engines.parcel import Failure, Parcel
from distcomp.engines.ray_api import Actor, Reply

FAN_OUT = 16
# How long an error on one worker can go unseen while others are still at work.
POLL_SECONDS = 0.2

# For each worker that has something to do, the arguments of the call on its shard.
Arguments = Mapping[int, tuple[Any, ...]]


class Overdue(Exception):
    def __init__(self, replies: Sequence[Reply]) -> None:
        self.replies = replies


@dataclass(frozen=True)
class Branch:
    """Neighbouring workers. The first is their leader, and answers for them all."""

    members: range
    leader: Actor


def even_ranges(whole: range, parts: int) -> list[range]:
    cuts = (len(whole) * part // parts for part in range(parts + 1))
    return [whole[start:stop] for start, stop in pairwise(cuts)]


def branches(actors: Sequence[Actor], members: range) -> list[Branch]:
    return [Branch(part, actors[part[0]]) for part in even_ranges(members, FAN_OUT) if part]


def call_down(
    below: Sequence[Branch], key: Key, job: Parcel | str, arguments: Arguments
) -> dict[Reply, range]:
    """Start `Worker.work` on each branch that has something to do."""
    replies = {}
    for branch in below:
        share = {number: arguments[number] for number in branch.members if number in arguments}
        if share:
            replies[branch.leader.work.remote(key, job, share)] = branch.members
    return replies


def arrivals(replies: Sequence[Reply], seconds: float) -> Iterator[Reply]:
    deadline = time.monotonic() + seconds
    while replies:
        if time.monotonic() > deadline:
            raise Overdue(replies)
        done = ray_api.finished(replies, POLL_SECONDS)
        yield from (reply for reply in replies if reply in done)
        replies = [reply for reply in replies if reply not in done]


def answer(reply: Reply) -> Any:
    value = ray_api.fetch(reply)
    if isinstance(value, Failure):
        value.throw()
    return value


def answers(replies: Sequence[Reply], seconds: float = math.inf) -> list[Any]:
    """The values in order. The first error is raised without waiting for the rest."""
    values = {reply: answer(reply) for reply in arrivals(replies, seconds)}
    return [values[reply] for reply in replies]
