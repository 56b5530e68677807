"""All that a solve carries from one epoch to the next, which is what a checkpoint holds."""

from dataclasses import dataclass
from typing import Any

from distcomp.certificate.model import Model
from distcomp.methods.method import State, Verdict
from distcomp.problem import Snapshot
from distcomp.result import Record
from distcomp.run import Tally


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
    # The run's counters and its generator's state, as the last epoch left them.
    tally: Tally
    snapshot_rows: int
    generator: dict[str, Any]
