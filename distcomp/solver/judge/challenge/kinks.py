"""At a kink the gradient jumps. A model takes that for vast curvature, and so sees no gap."""

import math

import numpy as np

from distcomp.core.snapshot import Snapshot
from distcomp.solver.judge.challenge.probe import Prober

IF_NOT_SMOOTH = "If a level is a norm, a maximum or a hinge, write it as one of dc.outers."
KINKED = (
    "The gradient jumps beside this point, so a level is not smooth and the point may not be "
    f"optimal. {IF_NOT_SMOOTH} A kink in each row needs a smooth stand-in, such as Huber's loss."
)
# A smooth gradient's change halves with the interval. One that keeps the first share of itself
# through so many halvings is a jump.
KEPT, HALVINGS = 0.05, 16
# Rounding errors jump too, by far less than this share of the terms' size.
NOISE = 1e-12


def jumps_between(probe: Prober, first: Snapshot, last: Snapshot) -> bool:
    def change(one: Snapshot, other: Snapshot) -> float:
        view = probe.model.merit.view
        difference = view(one).gradient - view(other).gradient
        return float(np.linalg.norm(difference / np.sqrt(probe.model.metric.scaling)))

    whole = change(first, last)
    terms = abs(first.objective) + float(probe.model.metric.scaling @ first.x**2)
    if not whole > NOISE * math.sqrt(terms):
        return False
    for _ in range(HALVINGS):
        middle = probe.at((first.x + last.x) / 2)
        if not middle.finite:
            return False
        first, last = max((first, middle), (middle, last), key=lambda ends: change(*ends))
        if not change(first, last) > KEPT * whole:
            return False
    return True
