"""All that a solve carries from one epoch to the next."""

from dataclasses import dataclass

from distcomp.core.snapshot import Snapshot
from distcomp.methods.method import State, Verdict
from distcomp.result import Record
from distcomp.solver.model import Model


@dataclass(frozen=True)
class Checked:
    at: Snapshot
    verdict: Verdict


@dataclass
class Progress:
    state: State
    latest: Checked
    best: Checked
    # The stationarity test's model, for a method that keeps none of its own.
    model: Model | None
    history: list[Record]
