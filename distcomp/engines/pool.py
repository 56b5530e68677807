"""A team of workers: placed within a time limit, and made whole again when some are lost."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from distcomp.core.errors import ClusterError
from distcomp.engines import ray_api
from distcomp.engines.device import require_device
from distcomp.engines.inventory import Key
from distcomp.engines.ray_api import Actor, Reply, WorkerLost
from distcomp.engines.settings import Settings
from distcomp.engines.tree import Branch, Overdue, answer, answers, arrivals, branches
from distcomp.engines.worker import Worker

Outcome = TypeVar("Outcome")

RETRIES = 3
# After this long without room for a replacement, the workers that are left share its rows.
REPLACE_SECONDS = 30.0
# After this long the user is told what is being waited for.
NOTICE_SECONDS = 15.0
# Ray takes a moment to report as free what the last solve's workers held.
RELEASE_SECONDS = 2.0

log = logging.getLogger("distcomp")


@dataclass(eq=False)
class Member:
    actor: Actor
    placed: bool = False
    loaded: set[Key] = field(default_factory=set)


class Pool:
    def __init__(self, settings: Settings, private: bool) -> None:
        self._settings, self._private = settings, private
        # A private Ray has no other users, so reserving its CPUs would only cap the workers.
        self._cpus = 0 if private else settings.cpus_per_worker
        self._gpus = int(settings.device == "cuda")
        self._wanted = settings.workers or max(1, self._room())
        if private and self._gpus and self._wanted > self._room():
            require_device(settings.device)
            raise ClusterError(f"cannot place {self._request()}")
        self.members: list[Member] = []
        self.top: list[Branch] = []
        self._whole = False

    def attempt(self, action: Callable[[], Outcome]) -> Outcome:
        """Run `action`, and run it again on a repaired team if a worker is lost meanwhile."""
        for _ in range(RETRIES + 1):
            try:
                if not self._whole:
                    self._repair()
                return action()
            except WorkerLost as error:
                log.info("lost a worker: %s", error)
                self._whole, last = False, error
        raise ClusterError(
            f"gave up after losing a worker {RETRIES + 1} times in a row; it may be crashing or "
            f"out of memory. Ray said: {last}"
        ) from last

    def collect(self, replies: Mapping[Reply, range]) -> list[Any]:
        """The answers of these groups of workers. Those that hang are killed."""
        try:
            return answers(list(replies), self._settings.call_timeout)
        except Overdue as overdue:
            late = [number for reply in overdue.replies for number in replies[reply]]
            self._dismiss([self.members[number] for number in late])
            raise ClusterError(
                f"no answer from worker {', '.join(map(str, late[:8]))} of {len(self.members)} "
                f"in {self._settings.call_timeout:g} s; if nothing hangs, raise "
                "Cluster(call_timeout=...)"
            ) from None

    def close(self) -> None:
        self._dismiss(self.members)

    def _dismiss(self, members: list[Member]) -> None:
        self._whole = False
        for member in members:
            ray_api.kill(member.actor)
            member.placed = False

    def _repair(self) -> None:
        self._dismiss([member for member in self.members if not member.placed])
        self._dismiss(self._silent())
        self.members = [
            self.members[number]
            if number < len(self.members) and self.members[number].placed
            else Member(ray_api.spawn(Worker, self._cpus, self._gpus))
            for number in range(self._wanted)
        ]
        self._place([member for member in self.members if not member.placed])
        self._link()
        self._whole = True

    def _silent(self) -> list[Member]:
        pings = {member.actor.ping.remote(): member for member in self.members if member.placed}
        try:
            for reply in arrivals(list(pings), self._settings.call_timeout):
                try:
                    answer(reply)
                except WorkerLost:
                    continue
                del pings[reply]
        except Overdue:
            pass
        return list(pings.values())

    def _place(self, recruits: list[Member]) -> None:
        settings = self._settings
        can_shrink = bool(self.top) and len(recruits) < len(self.members)
        patience = min(settings.start_timeout, REPLACE_SECONDS if can_shrink else float("inf"))
        pending = {
            member.actor.prepare.remote(settings.cpus_per_worker, settings.device): member
            for member in recruits
        }
        quiet = patience if self._private else min(patience, NOTICE_SECONDS)
        if not self._await(pending, quiet) and patience > quiet:
            log.warning("waiting up to %g s for %s", patience, self._request())
            self._await(pending, patience - quiet)
        if not pending:
            return
        if not can_shrink:
            raise ClusterError(
                f"in {patience:g} s Ray placed only {self._wanted - len(pending)} of "
                f"{self._request()}; ask for less, or raise Cluster(start_timeout=...)"
            )
        self._dismiss(list(pending.values()))
        self.members = [Member(each.actor, placed=True) for each in self.members if each.placed]
        self._wanted = len(self.members)
        log.warning("no room to replace lost workers; going on with %d", self._wanted)

    def _await(self, pending: dict[Reply, Member], seconds: float) -> bool:
        try:
            for reply in arrivals(list(pending), seconds):
                answer(reply)
                pending.pop(reply).placed = True
        except Overdue:
            return False
        return True

    def _link(self) -> None:
        actors = [member.actor for member in self.members]
        self.top = branches(actors, range(len(actors)))
        replies, waiting = {}, list(self.top)
        while waiting:
            branch = waiting.pop()
            below = branches(actors, branch.members[1:])
            replies[branch.leader.lead.remote(branch.members[0], below)] = branch.members[:1]
            waiting += below
        self.collect(replies)

    def _room(self) -> int:
        """How many workers fit now."""
        needs = {name: need for name, need in (("CPU", self._cpus), ("GPU", self._gpus)) if need}

        def fitting(resources: dict[str, float]) -> int:
            return int(min(resources.get(name, 0) // need for name, need in needs.items()))

        most = sum(map(fitting, ray_api.node_resources()))
        deadline = time.monotonic() + RELEASE_SECONDS
        while (free := fitting(ray_api.free_resources())) < most and time.monotonic() < deadline:
            time.sleep(0.05)
        return min(most, free)

    def _request(self) -> str:
        nodes, free = ray_api.node_resources(), ray_api.free_resources()
        stock = ", ".join(
            f"{sum(node.get(name, 0) for node in nodes):g} {name} ({free.get(name, 0):g} free)"
            for name in ("CPU", "GPU")
        )
        return (
            f"{self._wanted} worker(s) of {self._settings.cpus_per_worker} CPU and {self._gpus} "
            f"GPU each: the cluster has {stock} on {len(nodes)} node(s)"
        )
