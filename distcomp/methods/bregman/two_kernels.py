"""The step that RoR and RoS-VR share, with a kernel for the last level beside that for x."""

from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.findings import Stuck
from distcomp.core.jacobians import chain_gradient, dense
from distcomp.core.snapshot import NO_INPUT, Linearization, Snapshot
from distcomp.geometry import Kernel
from distcomp.methods.batched import Plan, check_given
from distcomp.methods.bregman.mirror import Mirror, check_kernel
from distcomp.methods.decaying import DecayingState
from distcomp.methods.safeguarded import SafeguardedState
from distcomp.problems.problem import Problem
from distcomp.solver.estimators.constants import Constants
from distcomp.solver.estimators.inner import composed
from distcomp.solver.run import Run
from distcomp.solver.steps.bregman import Distance, bregman_step

# With an outer kernel, a step factors a matrix of this many rows and columns at most.
MAX_DIMENSION = 2000
# An outer kernel bounds the last level's curvature, so an estimated step in x may be longer.
OUTER_GAIN = 16.0
# Such a step costs several Newton steps and goes far, so few are taken in a pass.
BATCHES_PER_PASS, LEAST_BATCH = 8, 16


@dataclass(frozen=True, kw_only=True)
class TwoKernels(Mirror):
    # The paper's `L_f h_f`. None takes a model's own, and otherwise leaves that distance out.
    outer_kernel: Kernel | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, check_kernel, "outer_kernel")

    def objection(self, problem: Problem) -> str | None:
        if self.outer_kernel is not None and len(problem.levels) < 2:
            return "needs two levels or more to use an outer_kernel"
        if self._outer_kernel(problem) is not None and problem.dimension > MAX_DIMENSION:
            return f"handles at most {MAX_DIMENSION} variables with an outer kernel"
        return super().objection(problem)

    def batches(self, run: Run, constants: Constants) -> Plan:
        if self._outer_kernel(run.problem) is None:
            return super().batches(run, constants)
        return self.plan(run, lambda: max(LEAST_BATCH, run.rows_per_pass // BATCHES_PER_PASS))

    def descend(
        self, run: Run, path: DecayingState, inner: list[Linearization], rows: Batch, decay: float
    ) -> Vector:
        """The step from these estimates of the inner levels, and a batch of the last level."""
        x, kernel = path.iterate, self._outer_kernel(run.problem)
        u = inner[-1].value if inner else NO_INPUT
        if kernel is not None and kernel.positive:
            # An estimate can leave the kernel's domain: those entries keep their last value.
            u = np.where(u > 0, u, path.inputs[-1])
            path.inputs = [*path.inputs[:-1], u]
            inner = [*inner[:-1], replace(inner[-1], value=u)]
        jacobians = [*(each.jacobian for each in inner), run.levels[-1].jacobian(x, u, rows)]
        # The paper has one length for both distances. An estimated one suits only that in x.
        lengths = (path.step,) * 2 if self.step or kernel is None else (1.0, OUTER_GAIN * path.step)
        return self._minimiser(
            run.problem, x, chain_gradient(jacobians), inner, *(decay * each for each in lengths)
        )

    def paper_stationarity(self, run: Run, state: SafeguardedState, at: Snapshot) -> float | None:
        """`|x+ - x|^2 / step^2` for the step (23) with exact values and one length."""
        step: float = self.own(state).step
        try:
            following = self._minimiser(run.problem, at.x, at.gradient, at.levels[:-1], step, step)
        except Stuck:
            return None
        measure = float(np.sum(((following - at.x) / step) ** 2))
        return measure if np.isfinite(measure) else None

    def _outer_kernel(self, problem: Problem) -> Kernel | None:
        return self.outer_kernel or problem.levels[-1].kernel

    def _minimiser(
        self,
        problem: Problem,
        x: Vector,
        w: Vector,
        inner: list[Linearization],
        outer_step: float,
        inner_step: float,
    ) -> Vector:
        kernel = self._outer_kernel(problem)
        if kernel is None:
            return self.geometry().step(x, w, inner_step, problem.regularizer)
        u, jacobian = composed(inner)
        # An output that is exactly 0 has no room for a barrier.
        kept = u > 0 if kernel.positive else slice(None)
        distances = [
            Distance(kernel, u[kept], dense(jacobian)[kept], outer_step),
            Distance(self.geometry(), x, np.eye(x.size), inner_step),
        ]
        return bregman_step(w, distances, problem.regularizer, x)
