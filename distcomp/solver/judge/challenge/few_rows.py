"""Curvature that comes from a few rows can vanish a short way off, and leave a slope behind.

A missing-value code such as 999999999 does that: once its row is classified surely enough, the
row's loss is flat, and the other rows can use the column.
"""

import math

import numpy as np

from distcomp.core.arrays import Array, Vector, is_sparse
from distcomp.core.findings import Stuck
from distcomp.core.snapshot import Snapshot
from distcomp.solver.curvature.measuring import Effort, largest_source
from distcomp.solver.judge.challenge.kinks import KINKED, jumps_between
from distcomp.solver.judge.challenge.probe import UNEXPLAINED, Prober, is_opaque
from distcomp.solver.model import first_model

# A cell is an outlier at this many times the lowest decile of its column's sizes. A smaller one
# cannot hide more than about a thousand times the tolerance.
OUTLIER, DECILE = 1e4, 0.1
# A Newton step takes an exponential tail down by e, and this many take it below all rounding.
FAR = 100.0
# Curvature has held if each diagonal entry keeps this share of itself over a step.
HELD = 0.7
# Each round clears the tails that are left, and later ones only meet classes that are separable.
ROUNDS = 8
# A user's rows cannot be inspected. The step is stretched until the model predicts a rise of this
# many tolerances, and the real rise must be at least the second number's share of that.
TEST_RISE, BELIEVABLE = 1e4, 0.25


def past_few_rows(probe: Prober) -> Snapshot | None:
    """Newton's steps on all rows, stretched, until the curvature holds still."""
    model, at = probe.model, probe.model.at
    low = _below_the_model(probe)
    outlying = outlying_columns(probe)
    if low is None and not outlying.any():
        return None
    if low is not None and probe.refutes(low):
        return low
    if low is not None and jumps_between(probe, at, low):
        raise Stuck(KINKED)
    rows = largest_source(probe.run)
    effort = Effort(rows, model.effort.seconds, least_rows=rows, tight=True)
    before = None
    for _ in range(ROUNDS):
        fresh = first_model(
            probe.run, at, effort, model.merit if probe.run.problem.constrained else None
        )
        probe.scaling = fresh.metric.scaling
        if before is not None and (fresh.metric.diagonal >= HELD * before).all():
            break
        before = fresh.metric.diagonal
        at = probe.lowest(at, fresh.step.x - at.x, 2 * fresh.step.decrease, 1.0, FAR)
        if probe.refutes(at) or probe.ran_out:
            return at
    if outlying.any() and fresh.step.decrease > UNEXPLAINED * probe.threshold:
        raise Stuck(
            f"A few huge cells in the columns {probe.named(outlying)} keep the steps from the "
            "optimum. If they are codes for missing values, drop or fill them.",
        )
    return at


def outlying_columns(probe: Prober) -> Array:
    sizes = probe.origin.column_sizes
    if sizes is None:
        return np.zeros(0, dtype=bool)
    return sizes > OUTLIER * lowest_deciles(probe.typical_features)


def lowest_deciles(features: Array) -> Vector:
    """Of the sizes other than 0. A column that shows none is taken to be like the others."""
    if is_sparse(features):
        cells = features.tocoo()
        columns, values = cells.col[cells.data != 0], cells.data[cells.data != 0]
    else:
        columns, values = np.nonzero(features)[1], features[features != 0]
    sizes, counts = np.abs(values, dtype=float), np.bincount(columns, minlength=features.shape[1])
    places = np.cumsum(counts) - counts + (DECILE * counts).astype(np.int64)
    seen = sizes[np.lexsort((sizes, columns))][places[counts > 0]]
    deciles = np.full(len(counts), np.median(seen) if seen.size else 0.0)
    deciles[counts > 0] = seen
    return deciles


def _below_the_model(probe: Prober) -> Snapshot | None:
    """A point along the step that has far less curvature on the way than the model claims."""
    model = probe.model
    decrease = model.step.decrease
    problem = probe.run.problem
    if not (is_opaque(problem) and problem.smooth and decrease > 0 and probe.run.rows_left >= 0):
        return None
    length = 1 + math.sqrt(1 + TEST_RISE * probe.threshold / decrease)
    stretched = model.at.x + length * (model.step.x - model.at.x)
    trial = probe.at(stretched)
    # A bound that stops the line short says nothing of the curvature.
    scaling = model.metric.scaling
    stopped = scaling @ (trial.x - stretched) ** 2 > BELIEVABLE**2 * (
        scaling @ (stretched - model.at.x) ** 2
    )
    rise = probe.merit(trial) - probe.merit(model.at)
    return trial if not stopped and rise < BELIEVABLE * TEST_RISE * probe.threshold else None
