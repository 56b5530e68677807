"""x"""

from distcomp.core.snapshot import Snapshot
from distcomp.solver.judge.challenge.probe import Prober
from distcomp.solver.judge.claim import Solve
from distcomp.solver.model import Relaxation


def from_other_starts(model: Relaxation, solve: Solve, probe: Prober) -> Snapshot | None:
    return None
