"""Which rows the next pass is to take, judged by the present band's rows at the next point."""

import math

import numpy as np
from scipy import special

from distcomp.core.arrays import Indices, Matrix, Vector
from distcomp.methods.band.solution import TailSolution
from distcomp.methods.band.tail import TailModel
from distcomp.problems.risk.band import Selection
from distcomp.risks.envelope import Threshold

# The share of a band that is spread evenly over all rows: for a linear loss, and for a curved one,
# whose Hessian is found from it.
EVEN, EVEN_IF_CURVED = 0.05, 0.4
# This many rows for each variable, those that mattered most in the last step, are taken again.
KEPT_PER_VARIABLE = 2
# Rows tie if their losses are within this share of the expected move, or so many times the range
# over which their dual weights are smoothed.
TIED, TIED_IF_SMOOTHED = 0.01, 10.0
# Ties crowd out other rows once they would be this share of a band, on the word of so many rows.
# They then get TIES_SHARE of it between them.
CROWDING, WITNESSES, TIES_SHARE = 0.1, 8, 0.4


def next_selection(
    tail: TailModel,
    is_linear: bool,
    x: Vector,
    threshold: Threshold,
    move: float,
    size: int,
    seed: int,
    kept: Indices,
) -> Selection:
    risk, band, losses = tail.risk, tail.band, tail.rows.losses_at(x)
    # Importance is for each unit of weight, in the rows' own units.
    excess, weights = losses - threshold.loss, band.shares * band.weight
    counts = tail.counts
    importance = risk.importance(excess, weights, threshold, move)
    smoothed = threshold.smoothing * risk.cap if math.isfinite(risk.cap) else 0.0
    width = max(TIED * move, TIED_IF_SMOOTHED * smoothed)
    cells, members = np.unique(np.round(excess / width), return_inverse=True)
    even = EVEN if is_linear else EVEN_IF_CURVED
    crowded, can_crowd = np.zeros(len(cells), bool), np.bincount(members) >= WITNESSES
    while True:
        others = ~crowded[members]
        wanted = size * (1 - even - TIES_SHARE * crowded.any())
        cutoff = _cutoff(importance[others], counts[others], wanted) if others.any() else 0.0
        taken = np.bincount(members, counts * np.exp(np.minimum(importance - cutoff, 0.0)))
        if not (more := can_crowd & ~crowded & (taken > CROWDING * size)).any():
            break
        crowded |= more
    ties: Matrix = np.zeros((0, 3))
    if crowded.any():
        ends = threshold.loss + width * (cells[crowded, None] + [-0.5, 0.5])
        logs = importance + np.log(counts)
        masses = np.array([special.logsumexp(logs[members == k]) for k in np.flatnonzero(crowded)])
        ties = np.column_stack([ends, cutoff + math.log(TIES_SHARE * size / len(masses)) - masses])
    floor = cutoff + math.log(even * size / (counts @ weights))
    return Selection(threshold, size, move, floor, seed, kept=kept, ties=ties)


def rows_to_keep(solved: TailSolution, variables: int) -> Indices:
    """Of rows with the same loss, which are likely the same row, only one."""
    band = solved.tail.band
    distinct = np.unique(band.losses, return_index=True)[1]
    most = np.argsort(-(solved.room * solved.tail.sampled)[distinct])
    return np.sort(band.places[distinct[most[: KEPT_PER_VARIABLE * (variables + 1)]]])


def _cutoff(importance: Vector, counts: Vector, wanted: float) -> float:
    """The importance from which rows are certain, if about `wanted` are to be taken."""
    ordered = np.sort(importance)
    low, high = -1, len(ordered)

    def taken(cutoff: float) -> float:
        return float(counts @ np.exp(np.minimum(importance - cutoff, 0.0)))

    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if taken(ordered[middle]) > wanted else (low, middle)
    if low < 0:
        return float(ordered[0])
    # Up to the next row's importance, the chances of those below fall in proportion.
    certain = float(counts[importance > ordered[low]].sum())
    return float(
        ordered[low] + math.log((taken(ordered[low]) - certain) / max(wanted - certain, 1.0))
    )
