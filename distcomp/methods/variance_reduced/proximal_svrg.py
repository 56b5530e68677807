"""The inner loop that SCVRG and VRSC-PG share."""

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.methods.batched import Plan
from distcomp.solver.estimators.compiled import CompiledEpoch
from distcomp.solver.estimators.variance_reduced import corrected_gradient
from distcomp.solver.run import Run


def proximal_steps(
    run: Run, at: Snapshot, plan: Plan, x: Vector, lengths: Vector
) -> tuple[Vector, Vector]:
    """The last iterate after steps of these lengths, and the sum of all before it."""
    if len(lengths) and (compiled := CompiledEpoch.of(run, at, plan)):
        return compiled.proximal(x, lengths)
    total = np.zeros(x.size)
    for step, batches in zip(lengths.tolist(), run.batches(plan, len(lengths)), strict=True):
        total += x
        gradient = corrected_gradient(run.levels, at, x, batches)
        x = run.problem.regularizer.prox(x - step * gradient, step)
    return x, total
