"""The step for a smooth risk under a mandate: a cone program, with a model of the risk term.

A deviation's model is a norm, which keeps its kink. Any other term's model is quadratic.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcomp.core.arrays import EPSILON, Matrix, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.methods.mandate.feasibility import holding
from distcomp.problems.minorant import Minorant
from distcomp.problems.regions.tracking import triangular_root
from distcomp.problems.risk.mandate.goal import Multipliers
from distcomp.problems.risk.mandate.problem import SmoothMandate
from distcomp.solver.conic.program import Part
from distcomp.solver.conic.region import RegionProgram

# In the program's units, a weight this near a bound or a kink is put on it.
ON_BOUND = 1e-10
# A step this near the edge of the trust region is held back by it.
ON_EDGE = 0.99
# A move this long leaves no digits of the point that it starts from.
LOST = 1 / EPSILON


@dataclass(frozen=True)
class Step:
    x: Vector
    multipliers: Multipliers
    # Below the objective on the region, and below the risk term. They touch at the step's origin.
    plane: Minorant
    term_plane: Minorant
    # The model's least value, the error in that, and the size of the objective's terms.
    value: float
    error: float
    scale: float
    # What the model's least value would be at least without its smoothing.
    floor: float
    # The longest move of a weight, and whether the trust region held it back.
    length: float
    is_held: bool


class RiskModel:
    def __init__(
        self, problem: SmoothMandate, at: Snapshot, curvature: Matrix, last: Multipliers | None
    ) -> None:
        """`curvature` is the term's Hessian, or for a norm, half of its square's."""
        self.problem, self.at, self.goal, x = problem, at, problem.local_goal(at), at.x
        (self.term, self.gradient), goal = problem.term_and_gradient(at), self.goal
        size = holding(goal.region, x)
        self.unit = max(
            float(goal.sizes @ np.abs(x)), size * float(goal.sizes[goal.sizes > 0].min())
        )
        # An asset with small returns still moves by no more than the portfolio's own size.
        self.steps = self.unit / np.maximum(goal.sizes, self.unit / size)
        self.is_norm = problem.is_norm
        self.curvature = (
            _secant(curvature, x, self.term * self.gradient) if self.is_norm else curvature
        )
        bent = float((self.steps**2 * self.curvature.diagonal()).max())
        self.risk_unit = self.unit if self.is_norm else max(abs(self.term), bent) or self.unit
        usual = goal.usual_multiplier(x, self.risk_unit)
        self.most_multiplier = goal.most_multiplier(usual, last)
        sets = problem.regularizer.polyhedron()
        assert sets is not None
        self.l1, self.ridge = sets.l1, problem.regularizer.split_ridge(len(x))[0]
        slopes = goal.of_return * np.abs(goal.mean) + goal.costs + self.l1 + self.ridge * self.steps
        weight = goal.of_risk + (last.risk if last else 0.0)
        self.scale = float((slopes * self.steps).max() + weight * self.risk_unit) or 1.0

    def step(self, radius: float, smoothing: float) -> Step | None:
        """None where the model has no minimum. Below `smoothing`, a norm becomes quadratic."""
        goal, x, steps, scale = self.goal, self.at.x, self.steps, self.scale
        program = RegionProgram(goal.region, x, steps)
        y, slopes = program.y, self.ridge * x - goal.of_return * goal.mean
        program.add_linear(y, slopes * steps / scale)
        program.add_quadratic(y, self.ridge * steps**2 / scale)
        program.add_distance(0 * x, self.l1 / scale)
        costs = program.add_distance(goal.previous, goal.costs / scale)
        for sign in (1.0, -1.0) if radius < np.inf else ():
            program.non_negative(np.full(len(x), radius), (y, sign))
        cap = self._add_norm(program, smoothing) if self.is_norm else self._add_quadratic(program)
        found = program.solve()
        # A solve that failed on its way along a ray has ended at numbers of any size.
        is_lost = found.status == "failed" and np.abs(found.y[y]).max() > min(2 * radius, LOST)
        if found.status in ("unbounded", "infeasible") or is_lost or not np.isfinite(found.y).all():
            return None
        duals, point = (
            scale * found.duals,
            goal.settled(program.weights(found), ON_BOUND * steps, self.l1),
        )
        multipliers = Multipliers(
            [find(duals) for find in program.finders],
            costs(duals),
            program.budget_dual(duals),
            float(np.clip(duals[cap].sum() / self.risk_unit, 0.0, self.most_multiplier)),
            self.most_multiplier,
        )
        term, move = self.term_at(point), point - x
        value = goal.value(point, smoothed(term, smoothing)) + self.problem.regularizer.value(point)
        value += multipliers.risk * goal.over_cap(term)
        # A norm's dual weights have this size, and its tangent then costs nothing for smoothing.
        share = min(self.term / smoothing, 1.0) if smoothing else 1.0
        bias = goal.of_risk * (
            smoothed(term, smoothing) - term * min(term / (smoothing or term or 1.0), 1.0)
        )
        weight = goal.of_risk + multipliers.risk
        share = (share * goal.of_risk + multipliers.risk) / weight if weight else 1.0
        term_plane, length = (
            self.problem.term_plane(self.at, share),
            float(np.abs(move / steps).max()),
        )
        return Step(
            point,
            multipliers,
            goal.plane(term_plane, multipliers),
            term_plane,
            value,
            scale * found.error,
            scale,
            value - bias,
            length,
            length > ON_EDGE * radius,
        )

    def term_at(self, x: Vector) -> float:
        move = x - self.at.x
        if self.is_norm:
            return float(np.linalg.norm(self._root @ x))
        return self.term + float(move @ (self.gradient + self.curvature @ move / 2))

    @cached_property
    def _root(self) -> Matrix:
        return triangular_root(self.curvature)

    def _add_norm(self, program: RegionProgram, smoothing: float) -> slice:
        """Smoothed, it is the least `t + q^2 / (2 smoothing)` with the norm at most `t + q`."""
        weight, root = self.goal.of_risk * self.risk_unit / self.scale, self._root / self.risk_unit
        linear, quadratic = program.variables(1), program.variables(int(smoothing > 0))
        program.add_linear(linear, weight)
        both = np.append(linear, quadratic)
        if smoothing:
            program.non_negative(0.0, (linear, 1.0))
            program.add_quadratic(quadratic, weight * self.risk_unit / smoothing)
        rows, total = np.vstack([0 * self.steps, root * self.steps]), np.ones((1, len(both)))
        program.second_order(np.append(0.0, root @ self.at.x), (program.y, rows), (both, total))
        return self._add_cap(program, 0.0, (both, -total))

    def _add_quadratic(self, program: RegionProgram) -> slice:
        y, steps, weight = program.y, self.steps, self.goal.of_risk / self.scale
        program.add_linear(y, weight * self.gradient * steps)
        program.add_quadratic(y, weight * self.curvature * np.outer(steps, steps))
        if self.goal.cap is None:
            return slice(0)
        # `|w|^2 / 2 <= v` is `|(w, v - 1/2)| <= v + 1/2`.
        half_square, root = program.variables(1), self._root * steps / np.sqrt(self.risk_unit)
        offsets = np.concatenate([[0.5, -0.5], np.zeros(len(root))])
        rows = np.vstack([np.zeros((2, len(y))), root])
        program.second_order(offsets, (y, rows), (half_square, np.ones((2, 1))))
        slopes = y, -(self.gradient * steps)[None] / self.risk_unit
        return self._add_cap(program, self.term, slopes, (half_square, -1.0))

    def _add_cap(self, program: RegionProgram, term: float, *parts: Part) -> slice:
        if self.goal.cap is None:
            return slice(0)
        excess = program.variables(1)
        program.add_linear(excess, self.most_multiplier * self.risk_unit / self.scale)
        program.non_negative(0.0, (excess, 1.0))
        return program.non_negative((self.goal.cap - term) / self.risk_unit, (excess, 1.0), *parts)


def smoothed(norm: float, smoothing: float) -> float:
    return norm if norm >= smoothing or not smoothing else (norm * norm / smoothing + smoothing) / 2


def _secant(matrix: Matrix, x: Vector, image: Vector) -> Matrix:
    """The BFGS update that takes `x` to `image`, so that the model has the norm's own tangent."""
    predicted, seen = matrix @ x, float(x @ image)
    rounding = len(x) * EPSILON * float(np.abs(x) @ np.sqrt(np.abs(matrix.diagonal()))) ** 2
    if not seen > rounding:
        return matrix
    if x @ predicted > rounding:
        matrix = matrix - np.outer(predicted / (x @ predicted), predicted)
    return matrix + np.outer(image / seen, image)
