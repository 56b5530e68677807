"""The step within a region's limits, at its costs, and with an l1 penalty on any constraints."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcomp.core.arrays import ROUNDING, TINY, Matrix, Vector
from distcomp.core.jacobians import row_lengths
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.regions.limits import allowance
from distcomp.problems.regions.region import Region, RegionDuals, TradingCosts
from distcomp.solver.conic.region import FAR, Finder, RegionProgram
from distcomp.solver.linalg.metric import DenseMetric, Metric
from distcomp.solver.steps.constrained.dual import ACCURACY, ROUNDS, DualModel
from distcomp.solver.steps.projection import ON_BOUND
from distcomp.solver.steps.proximal import Step, predicted_reduction, proximal_step

# In the program's units: the trust radius where the model has no minimum that Clarabel can find.
RADIUS = 1e3
# So many proximal steps take about half as long as a cone program.
WARM_ROUNDS = 6


@dataclass(frozen=True)
class LimitedModel:
    """The largest of the first `objectives` entries of `values + jacobian s`, plus `penalties`
    times the others' positive parts, plus `s' metric s / 2`, the regulariser and the costs.

    The regulariser is the region's, without its l2 part.
    """

    values: Vector
    jacobian: Matrix
    penalties: Vector
    metric: Metric
    regularizer: Regularizer
    region: Region
    cost_weight: float
    x: Vector

    @property
    def objectives(self) -> int:
        return len(self.values) - len(self.penalties)

    def step(self, guess: Vector) -> Step:
        """It has a multiplier for each entry of `values`, and so has the `guess`. Its decrease is
        the Lagrangian's, at those.
        """
        if len(self.values) == 1 and self.region.costs is None:
            # Limits that do not bind then change nothing.
            step = proximal_step(self.jacobian[0], self.metric, self.regularizer, self.x)
            if self.region.violation(step.x) <= 0:
                return replace(
                    step, multipliers=np.ones(1), duals=self.region.no_duals(len(self.x))
                )
        is_dense = isinstance(self.metric, DenseMetric)
        return self._of_lagrangian(self._by_cones() if is_dense else self._by_duals(guess, ROUNDS))

    def warm_step(self, guess: Vector) -> Step | None:
        """The same for a plain region, if a few rounds from a good guess do without cones."""
        step = self._by_duals(guess, WARM_ROUNDS)
        is_exact = step.error <= ACCURACY * step.decrease + ROUNDING * self._scale
        return self._of_lagrangian(step) if is_exact else None

    def _of_lagrangian(self, step: Step) -> Step:
        costs, slopes = self.region.trading_costs, step.multipliers @ self.jacobian
        decrease = predicted_reduction(slopes, self.metric, self.regularizer, self.x, step.x)[0]
        decrease += self.cost_weight * (costs(self.x) - costs(step.x))
        return replace(step, decrease=decrease)

    @cached_property
    def _scale(self) -> float:
        """The size of the objective's terms."""
        first, x = slice(self.objectives), self.x
        slopes = np.abs(self.jacobian[first]).max(axis=0)
        scale = np.abs(self.values[first]).max() + slopes @ np.abs(x) + self.regularizer.value(x)
        scale += self.cost_weight * self.region.trading_costs(x)
        scale += self.penalties @ np.maximum(self.values[self.objectives :], 0.0)
        return float(scale or np.max(slopes**2 / self.metric.scaling)) or 1.0

    def _by_cones(self) -> Step:
        sets, x, scale = self.region.sets, self.x, self._scale
        steps = np.sqrt(scale / self.metric.diagonal.clip(self.metric.scaling))
        # An entry with little curvature still moves only as far as the bounds and budget allow.
        lower, upper = Region(self.regularizer).sets.implied_bounds()
        steps = np.minimum(steps, np.where(upper > lower, upper - lower, np.inf))
        steps = np.minimum(steps, np.inf if sets.budget is None else self.region.holding(x))
        for radius in (np.inf, RADIUS):
            program, multipliers, costs = self._program(steps, radius)
            found = program.solve()
            if found.status == "solved":
                break
        if not np.isfinite(found.error):
            guess = np.eye(1, len(self.values), int(np.argmax(self.values[: self.objectives])))[0]
            return Step(x, 0.0, np.inf, guess, self.region.no_duals(len(x)))
        duals, point = scale * found.duals, program.weights(found)
        own = RegionDuals([find(duals) for find in program.finders], costs(duals))
        point = self.region.settled(point, ON_BOUND * steps)
        return Step(point, 0.0, scale * found.error, multipliers(duals), own)

    def _program(self, steps: Vector, radius: float) -> tuple[RegionProgram, Finder, Finder]:
        """With what finds the multipliers, and the costs' subgradient."""
        assert isinstance(self.metric, DenseMetric)
        region, x, scale, count = self.region, self.x, self._scale, self.objectives
        program = RegionProgram(region, x, steps)
        y, rows = program.y, self.jacobian * steps
        program.add_quadratic(y, self.metric.full * np.outer(steps, steps / scale))
        program.add_distance(0 * x, region.sets.l1 / scale)
        costs = region.costs or TradingCosts(0 * x, x)
        find_costs = program.add_distance(costs.previous, self.cost_weight * costs.rates / scale)
        for sign in (1.0, -1.0) if radius < np.inf else ():
            program.non_negative(np.full(len(x), radius), (y, sign))
        places = []
        if count == 1:
            program.add_linear(y, rows[0] / scale)
        else:
            largest, room = program.variables(1), self.values[:count].max() - self.values[:count]
            program.add_linear(largest, 1.0)
            parts = (largest, np.ones((count, 1))), (y, -rows[:count] / scale)
            places.append(program.non_negative(np.minimum(room / scale, FAR), *parts))
        units = np.maximum(np.abs(rows[count:]).max(axis=1), np.abs(self.values[count:])) + TINY
        excess = program.variables(len(units))
        program.add_linear(excess, self.penalties * units / scale)
        program.non_negative(np.zeros(len(units)), (excess, 1.0))
        slopes = y, -rows[count:] / units[:, None]
        constraints = program.non_negative(-self.values[count:] / units, (excess, 1.0), slopes)

        def multipliers(duals: Vector) -> Vector:
            shares = np.maximum(duals[places[0]], TINY) if places else np.ones(1)
            own = np.clip(duals[constraints] / units, 0.0, self.penalties)
            return np.append(shares / shares.sum(), own)

        return program, multipliers, find_costs

    def _by_duals(self, guess: Vector, rounds: int) -> Step:
        """For linear limits alone. Each row is scaled for a multiplier of about the size 1."""
        limits = [each.as_linear for each in self.region.limits if each.as_linear]
        x, count, lengths = self.x, self.objectives, np.sqrt(self.metric.scaling)
        rows = np.reshape([each.row for each in limits], (-1, len(x)))
        slope = float(row_lengths(self.jacobian[:count], lengths).max()) or math.sqrt(self._scale)
        natural = slope / row_lengths(rows, lengths)
        sizes = np.concatenate([np.ones(count), self.penalties, natural])
        values = np.append(self.values, [each.value(x) - each.bound for each in limits])
        soft = np.ones(len(self.penalties))
        step = DualModel(
            sizes * values,
            sizes[:, None] * np.vstack([self.jacobian, rows]),
            count,
            self.metric,
            self.regularizer,
            x,
            np.append(0 * soft, [-np.inf if each.is_equation else 0.0 for each in limits]),
            np.append(soft, np.full(len(limits), np.inf)),
            np.append(
                0 * soft, natural * [allowance(each.scale(x) or each.unit) / 2 for each in limits]
            ),
        ).step(np.append(guess, 0 * natural) / sizes, rounds)
        multipliers, own = np.split(sizes * step.multipliers, [len(self.values)])
        return replace(step, multipliers=multipliers, duals=RegionDuals(list(own[:, None]), 0 * x))
