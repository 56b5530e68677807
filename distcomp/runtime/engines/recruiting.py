"""Ask Ray for workers, and see how many it has room for."""

import logging
import time
from dataclasses import dataclass, field

from distcomp.runtime.engines import ray_api
from distcomp.runtime.engines.inventory import Key
from distcomp.runtime.engines.ray_api import Actor, Reply, WorkerLost
from distcomp.runtime.engines.settings import Settings
from distcomp.runtime.engines.tree import POLL_SECONDS, answer
from distcomp.runtime.engines.worker import Worker

# After this long the user is told what is being waited for.
NOTICE_SECONDS = 15.0
# Ray takes a moment to report as free what the last solve's workers held.
RELEASE_SECONDS = 2.0

log = logging.getLogger("distcomp")


@dataclass(eq=False)
class Member:
    actor: Actor
    loaded: set[Key] = field(default_factory=set)


class Recruiter:
    """A request stays open until Ray places it, which also tells an autoscaler to add nodes."""

    def __init__(self, settings: Settings, private: bool) -> None:
        self._settings, self._private = settings, private
        # A private Ray has no other users, so reserving its CPUs would only cap the workers.
        self._cpus = 0 if private else settings.cpus_per_worker
        self._gpus = int(settings.device == "cuda")
        self._asked: dict[Reply, Member] = {}
        self.placed: list[Member] = []

    @property
    def count(self) -> int:
        return len(self._asked) + len(self.placed)

    def ask_for(self, count: int) -> None:
        """So many in all."""
        for _ in range(count - self.count):
            actor, settings = ray_api.spawn(Worker, self._cpus, self._gpus), self._settings
            reply = actor.prepare.remote(settings.cpus_per_worker, settings.device)
            self._asked[reply] = Member(actor)

    def wait(self, count: int, seconds: float) -> None:
        """Until `count` are placed, or the time is up."""
        started, quiet = time.monotonic(), seconds if self._private else NOTICE_SECONDS
        while len(self.placed) < count and (waited := time.monotonic() - started) < seconds:
            if waited > quiet:
                log.warning("waiting up to %g s for %s", seconds, self.request(count))
                quiet = seconds
            self.look(POLL_SECONDS)

    def look(self, seconds: float = 0.0) -> None:
        done = ray_api.finished(list(self._asked), seconds) if self._asked else set()
        for reply in [each for each in self._asked if each in done]:
            member = self._asked.pop(reply)
            try:
                answer(reply)
            except BaseException:
                ray_api.kill(member.actor)
                raise
            self.placed.append(member)

    def look_in_passing(self) -> None:
        """A worker that dies as it starts is no reason to stop those that are at work."""
        try:
            self.look()
        except WorkerLost as error:
            log.info("lost a new worker: %s", error)

    def take(self) -> list[Member]:
        placed, self.placed = self.placed, []
        return placed

    def close(self) -> None:
        for member in (*self._asked.values(), *self.take()):
            ray_api.kill(member.actor)
        self._asked.clear()

    def capacity(self) -> int:
        """How many workers the nodes could hold, if nothing else ran on them."""
        return sum(map(self._fitting, ray_api.node_resources()))

    def free(self) -> int:
        return self._fitting(ray_api.free_resources())

    def room(self) -> int:
        """How many workers fit, once those that have just ended are gone."""
        most, deadline = self.capacity(), time.monotonic() + RELEASE_SECONDS
        while (free := self.free()) < most and time.monotonic() < deadline:
            time.sleep(0.05)
        return min(most, free)

    def room_beside(self, working: int) -> int:
        """Requests that are still open do not count: what they will take may still show as free."""
        return min(self.capacity() - working, len(self.placed) + self.free())

    def request(self, count: int) -> str:
        nodes, free = ray_api.node_resources(), ray_api.free_resources()
        stock = ", ".join(
            f"{sum(node.get(name, 0) for node in nodes):g} {name} ({free.get(name, 0):g} free)"
            for name in ("CPU", "GPU")
        )
        return (
            f"{count} worker(s) of {self._settings.cpus_per_worker} CPU and {self._gpus} "
            f"GPU each: the cluster has {stock} on {len(nodes)} node(s)"
        )

    def _fitting(self, resources: dict[str, float]) -> int:
        needs = {name: need for name, need in (("CPU", self._cpus), ("GPU", self._gpus)) if need}
        return int(min(resources.get(name, 0) // need for name, need in needs.items()))
