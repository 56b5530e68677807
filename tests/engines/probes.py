"""Tasks that report on the processes that run them, and a source that sabotages them."""

import os
import signal
import threading
import traceback
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import distcomp as dc
from distcomp.core.source import Source
from distcomp.core.tasks import Task
from distcomp.runtime.engines.cluster import open_engine

RETURNS = dc.data.factor_returns(30_000, 8, seed=3)


@dataclass
class Ask(Task):
    """The list of `question(rows)` for each block, in the order in which they were merged."""

    question: object

    def compute(self, batch):
        return [self.question(batch.arrays)]

    def merge(self, earlier, later):
        return earlier + later


def ask(cluster, source, question, indices=None):
    with open_engine(cluster=cluster) as engine:
        return engine.reduce(source, Ask(question), indices)


def worker_pids(cluster):
    return ask(cluster, RETURNS, lambda rows: os.getpid())


def rounds(cluster, activity):
    with open_engine(cluster=cluster) as engine:
        return engine.usage.rounds[activity]


def weights(returns=RETURNS, **where):
    result = dc.solve(dc.models.portfolio(returns, "semideviation"), **where)
    assert result.converged
    return result.x


def same(first, second):
    return np.abs(first - second).max() <= 1e-8


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def hang():
    threading.Event().wait()


def freeze():
    os.kill(os.getpid(), signal.SIGSTOP)


def impatient(cluster):
    """Forget how long earlier rounds took, which may have been spent compiling."""
    with open_engine(cluster=cluster) as engine:
        engine._pool._longest.clear()


@dataclass
class Trap:
    """Calls `harm` on the worker that holds `row`, the first `times` it is in `during`."""

    record: Path
    during: str
    harm: object = die
    times: int = 1
    row: int = -1

    @property
    def sprung(self):
        return len(self.record.read_text()) if self.record.exists() else 0

    def pass_by(self):
        callers = {frame.f_code.co_name for frame, _ in traceback.walk_stack(None)}
        if {"main_loop", self.during} <= callers and self.sprung < self.times:
            self.record.write_text("x" * (self.sprung + 1))
            self.harm()


class Trapped(Source):
    def __init__(self, inner, trap):
        self.inner, self.trap = inner, trap
        self.n_rows, self.shapes, self.row_bytes = inner.n_rows, inner.shapes, inner.row_bytes

    def part(self, start, stop):
        part = self.inner.part(start, stop)
        return Trapped(part, self.trap) if start <= self.trap.row % self.n_rows < stop else part

    def load(self):
        self.trap.pass_by()
        return Trapped(self.inner.load(), self.trap)

    def read(self, start, stop):
        self.trap.pass_by()
        return self.inner.read(start, stop)

    def take(self, indices):
        self.trap.pass_by()
        return self.inner.take(indices)
