"""Find the rate by short cycles from the start, all on the same batches.

The best rate falls about as one over the root of a cycle's length, so rates are kept as for a cycle
of one step. A short cycle shows their size, within a few times.
"""

import math
from contextlib import closing

import numpy as np

from distcomp.methods.adaptive.schedule import Cycle
from distcomp.methods.adaptive.steps import Iterate, Steps

# A probe has this share of the cycle's steps, between these numbers of them.
SHARE, LENGTHS = 1 / 80, (16, 64)
# For networks that start from the usual random weights, about the best rate of a long cycle, and of
# a short one, which ends before the metric is learnt.
USUAL, USUAL_SHORT = 5.5, 0.9
# A probe is noisy, so within this many strides of the usual rate only half of its lead is followed.
DOUBTED = 2.0
# Each rate is this many times the last, for at most so many probes and this share of the steps.
STRIDE, MOST_PROBES, MOST_SHARE = 3.0, 12, 0.25
# A probe is scored on this last part of its batches.
SCORED = 0.35


def probed_rate(steps: Steps, start: Iterate, planned: int) -> float:
    """For a cycle of one step."""
    length = int(np.clip(SHARE * planned, *LENGTHS))
    most = min(MOST_PROBES, int(MOST_SHARE * planned / length))
    if most < 3:
        return USUAL
    with closing(steps.blocks(0, length)) as stream:
        blocks, merits = list(stream), dict[int, float]()
    shares = Cycle(length, 1, 0, 0, 0.0).shares(0, length, 0)

    def merit(power: int) -> float:
        rate, here, seen = USUAL_SHORT * STRIDE**power / math.sqrt(length), start, []
        for number, rows in enumerate(blocks):
            own = shares[number * steps.block :][: steps.block]
            here, last = steps.take(here, rows, rate, own, 0.0)
            if not np.isfinite(here.x).all():
                return math.inf
            seen.append(last)
        return steps.merit(here, np.concatenate(seen)[-math.ceil(SCORED * length) :])

    best = 0
    for _ in range(most):
        # Down first: a rate that is too high is the greater risk.
        untried = [each for each in (best, best - 1, best + 1) if each not in merits]
        if not untried:
            break
        merits[untried[0]] = merit(untried[0])
        best = min(merits, key=lambda power: (merits[power], power))
    around = [merits.get(best + each, math.inf) for each in (-1, 0, 1)]
    lead = best + _vertex(*around)
    return float(USUAL * STRIDE ** (lead - np.clip(lead, -DOUBTED, DOUBTED) / 2))


def _vertex(before: float, least: float, after: float) -> float:
    """Of a parabola through three points a unit apart."""
    bend = before + after - 2 * least
    return (before - after) / (2 * bend) if 0 < bend < math.inf else 0.0
