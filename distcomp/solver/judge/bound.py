"""A proven lower bound on the optimum of a convex problem, from the snapshots of a solve."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, ROUNDING, Vector
from distcomp.core.snapshot import HessianRequest, Snapshot
from distcomp.problems.minorant import Minorant
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.problem import Problem
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.solver.judge.fenchel import Separable
from distcomp.solver.linalg.metric import DenseMetric, Metric
from distcomp.solver.merits.merit import DENSE_LIMIT
from distcomp.solver.model import Model, Relaxation
from distcomp.solver.run import Run
from distcomp.solver.steps.proximal import proximal_step

# A strictly feasible dual point is sought with this many times the room that is lacking, as the
# step to it is not exact, and with between these shares of the l1 weight.
ROOM, ROOM_SHARES = 100.0, (1e-3, 0.5)
# Nearer than this relative gap, a step in the model's own metric is exact enough for that.
NEAR = 1e-6


class LowerBound:
    """The best one so far. Where an l1 penalty alone limits `x`, a plane must be no steeper than
    that. One that is gets mixed with an `anchor` that is strictly flatter, as dual points are
    scaled.
    """

    def __init__(self, run: Run) -> None:
        self._run, self.value = run, -np.inf
        self.exists = run.problem.exact and run.problem.why_no_bound() is None
        self._anchor: Minorant | None = None

    @cached_property
    def _penalty(self) -> Separable:
        return Separable.of(self._run.problem.regularizer, self._run.problem.dimension)

    def may_take_a_pass(self, at: Snapshot) -> bool:
        """For its anchor."""
        problem = self._run.problem
        if not self.exists or self._anchor is not None or problem.least_value(at) > -np.inf:
            return False
        penalty = self._penalty
        return bool(
            (np.isinf(penalty.upper - penalty.lower) * penalty.l1 * (penalty.l2 == 0)).any()
        )

    def gap(self, at: Snapshot) -> float | None:
        """At least the objective less the optimum."""
        gap = at.objective - self.value + ROUNDING * abs(at.objective)
        return max(gap, 0.0) if np.isfinite(gap) else None

    def accept(self, value: float) -> None:
        self.value = max(self.value, value)

    def improve(self, at: Snapshot, model: Model | Relaxation | None) -> None:
        problem = self._run.problem
        # A ratio's planes lie below another function.
        if not self.exists or (isinstance(at, RiskSnapshot) and at.is_ratio):
            return
        penalty = self._penalty
        if (least := problem.least_value(at)) > -np.inf:
            self.value, self._anchor = max(self.value, least), Minorant.level(at.x, least)
        for plane in self._planes(at, model):
            lacking = penalty.infeasibility(plane)
            if lacking > 0 and self._anchor is None and isinstance(model, Model) and model.at is at:
                self._anchor = self._flatter(model, plane, penalty)
            if lacking > 0 and self._anchor is not None:
                room = -penalty.infeasibility(self._anchor)
                # Infeasibility is convex, so half of this share would just do.
                plane = plane.mixed(self._anchor, min(1.0, 2 * lacking / (lacking + room)))
                self.value = max(self.value, penalty.least(self._anchor))
            # A plane holds only if its own point is not optimal.
            self.value = max(self.value, min(penalty.least(plane), at.objective))

    def _planes(self, at: Snapshot, model: Model | Relaxation | None) -> Iterator[Minorant]:
        problem = self._run.problem
        if isinstance(model, Relaxation):
            yield model.plane
            return
        yield (tangent := problem.minorant(at, None))
        if model is not None and model.merit.dual_point(at) is not None:
            own = plane_of(problem, at, model)
            if not np.array_equal(own.gradient, tangent.gradient):
                yield own

    def _flatter(self, model: Model, plane: Minorant, penalty: Separable) -> Minorant | None:
        """The tangent at the optimum for a smaller l1 weight, which takes a pass."""
        run, problem = self._run, self._run.problem
        share = np.clip(ROOM * penalty.infeasibility(plane) / penalty.l1.max(), *ROOM_SHARES)
        milder = Polyhedral(
            (1 - share) * penalty.l1, 0 * penalty.l2, penalty.lower, penalty.upper, penalty.budget
        )

        def optimum(metric: Metric) -> Vector:
            return proximal_step(plane.gradient, metric, milder, plane.x).x

        def by_snapshot() -> Minorant | None:
            at = run.snapshot(optimum(model.metric))
            return plane_of(problem, at, model) if at.finite else None

        def by_hessian() -> Minorant:
            """That of all rows gives a quadratic's tangent anywhere."""
            hessian = problem.hessian(run, model.at, HessianRequest())
            metric = DenseMetric(hessian.matrix, model.metric.scaling).convexified()
            move, lengths = optimum(metric) - plane.x, np.sqrt(hessian.diagonal)
            error = plane.error + LONG_ROUNDING * lengths * (lengths @ np.abs(move))
            change = hessian.matrix @ move
            value = plane.value + (plane.gradient + change / 2) @ move - error @ np.abs(move)
            return Minorant(plane.x + move, float(value), plane.gradient + change, error)

        exactly = problem.is_quadratic and problem.dimension <= DENSE_LIMIT
        ways = [by_snapshot] * (model.stationarity < NEAR or not exactly) + [by_hessian] * exactly
        found = (way() for way in ways)
        return next((each for each in found if each and penalty.infeasibility(each) < 0), None)


def plane_of(problem: Problem, at: Snapshot, model: Model | Relaxation) -> Minorant:
    """Below the objective, from the model's dual point."""
    if isinstance(model, Relaxation):
        return model.plane
    plane = problem.minorant(model.merit.view(at), model.merit.dual_point(at))
    duals = model.step.duals
    return plane if duals is None else problem.region.added_to(plane, duals, at.cost_weight)
