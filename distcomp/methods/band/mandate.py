"""A mandate's limits and costs as further hinges of a band's program."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from distcomp.core.arrays import LONG_ROUNDING, TINY, Indices, Matrix, Vector
from distcomp.methods.band.hinge_sums import Sums
from distcomp.methods.band.hinges import Entries, Linearised, Program
from distcomp.methods.band.model import BandModel
from distcomp.problems.regions.limits import Distance, Linear, Tracking
from distcomp.problems.risk.mandate.goal import Goal, Multipliers

# A limit's dual weight at the start, and its weight in the barrier, where a row's is 1.
LIMIT_DUAL, LIMIT_BARRIER = 0.3, 5.0
# The least dual weight of the cap on risk at the start, where the rows' own is about 1.
LEAST_FIRST = 0.1
# A lighter hinge is given this weight, so that nothing overflows.
LEAST_WEIGHT = 1e-100


@dataclass
class Kinks:
    """`weights . |x - centre|`, which is twice a sum of hinges less a linear term."""

    centre: Vector
    weights: Vector
    # The sum that they are in, or None for the objective.
    number: int | None = None


@dataclass
class Extension:
    """The `LimitBuilder` of the band. Each method returns what finds the limit's dual."""

    model: BandModel
    goal: Goal
    # Of the plain program.
    plain: Program
    rows: list[Vector] = field(default_factory=list)
    offsets: list[float] = field(default_factory=list)
    equations: list[tuple[Vector, float]] = field(default_factory=list)
    kinks: list[Kinks] = field(default_factory=list)
    # Which of the rows are sums.
    sums: list[int] = field(default_factory=list)
    curvatures: dict[int, Matrix] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._finders = [each.describe(self) for each in self.goal.region.limits]
        self._costs = len(self.kinks)
        if self.goal.costs.any():
            self.kinks.append(Kinks(self.goal.previous, self.goal.costs / self.model.scale))

    def linear(self, limit: Linear) -> Any:
        row, x = self._row(limit.row), self.model.at.x
        size = float(np.abs(row).max())
        if not size:
            return lambda state: np.zeros(1)
        unit, excess = self.model.scale / size, (limit.value(x) - limit.bound) / size
        if limit.is_equation:
            number = len(self.equations)
            self.equations.append((row / size, -excess))
            return lambda state: unit * self._equation_duals(state)[[number]]
        place = self._add(row / size, excess)
        return lambda state: unit * state.duals[[place]]

    def distance(self, limit: Distance) -> Any:
        x, size, number = self.model.at.x, float(self.model.steps.max()), len(self.kinks)
        kinks = Kinks(limit.centre, np.full(len(x), 1 / size), len(self.sums))
        self.kinks.append(kinks)
        self.sums.append(len(self.rows))
        row, level = self._linear_part(kinks)
        self._add(row, level - limit.bound / size)
        return lambda state: self._subgradient(state, number)

    def tracking(self, limit: Tracking) -> Any:
        """As `(norm^2 - bound^2) / (2 bound)`, which has the same multiplier."""
        residual, size = limit.residual(self.model.at.x), limit.bound
        root = np.array([self._row(each) for each in limit.root]).reshape(len(residual), -1) / size
        self.curvatures[len(self.sums)] = root.T @ root
        self.sums.append(len(self.rows))
        place = self._add(residual @ root / size, (float(residual @ residual) / size**2 - 1) / 2)

        def dual(state: Linearised) -> Vector:
            direction = residual / size + root @ state.point.y
            return np.asarray(self.model.scale / size * state.duals[place] * direction)

        return dual

    def program(self, risk_linear: Vector, risk_constant: float) -> tuple[Program, float]:
        """With its constant. The plain program has the risk term with a weight of 1, and its
        objective has neither that nor the mean return.
        """
        model, goal, plain, count = self.model, self.goal, self.plain, self.plain.count
        share, x = goal.of_risk / model.risk.aversion, model.at.x
        linear = plain.linear + share * risk_linear
        linear -= goal.of_return * self._row(goal.mean) / model.scale
        constant = goal.constant - goal.of_return * float(goal.mean @ x) + share * risk_constant
        for kinks in self.kinks[self._costs :]:
            row, level = self._linear_part(kinks)
            linear, constant = linear + row, constant + model.scale * level
        weights, first = np.full(len(self.rows), LIMIT_DUAL), [LIMIT_DUAL / 2] * len(self.sums)
        if goal.cap is not None:
            self.sums.append(len(self.rows))
            self._add(risk_linear, (risk_constant - model.risk.aversion * goal.cap) / model.scale)
            weights = np.append(weights, model.most_multiplier / model.risk.aversion)
            first.append(min(max(1 - share, LEAST_FIRST), weights[-1] / 2))
        hard = np.arange(len(weights)) < len(weights) - (goal.cap is not None)
        # The new hinges go between the band's rows and the plain entries, whose last are bounds.
        variables, added = np.arange(len(model.free)), len(self.rows)
        offsets: list[Any] = [
            self.offsets,
            *((x - each.centre)[model.free] / model.steps for each in self.kinks),
        ]
        slopes = [2 * each.weights[model.free] * model.steps for each in self.kinks]
        weights = np.maximum(np.concatenate([weights, *slopes]), LEAST_WEIGHT)
        kinked = len(weights) - added

        def inserted(old: Any, new: Any) -> Any:
            return np.concatenate([old[:count], new, old[count:]])

        multiples = np.zeros((len(self.sums), len(plain.weights) + len(weights)))
        in_objective = np.ones(multiples.shape[1])
        in_objective[:count] = share
        if goal.cap is not None:
            multiples[-1, :count] = 1.0
        for number, kinks in enumerate(self.kinks):
            if kinks.number is not None:
                multiples[kinks.number, self._places(number)] = 1.0
                in_objective[self._places(number)] = 0.0
        places = count + np.array(self.sums, np.int64)
        sums = Sums(places, np.array(first), multiples, in_objective, self.curvatures)
        equations, targets = self._independent_equations()
        return replace(
            plain,
            linear=linear,
            equations=equations,
            targets=targets,
            entries=Entries(
                np.append(np.tile(variables, len(self.kinks)), plain.entries.variables),
                np.append(np.ones(kinked), plain.entries.signs),
            ),
            offsets=inserted(plain.offsets, np.concatenate(offsets)),
            weights=inserted(plain.weights, weights),
            hard=inserted(plain.hard, np.append(hard, np.zeros(kinked, bool))),
            barriers=inserted(plain.barriers, np.full(len(weights), LIMIT_BARRIER)),
            limits=np.reshape(self.rows, (added, len(linear))),
            sums=sums if self.sums else None,
        ), constant

    def multipliers(self, state: Linearised, slopes: Vector | None = None) -> Multipliers:
        """A variable that stayed out on a kink gets the subgradient that best cancels its slope."""
        model, goal = self.model, self.goal
        self._resting = np.zeros(len(model.at.x))
        if slopes is not None:
            most = self._resting + TINY
            for each in self.kinks:
                resting = model.at.x == each.centre
                most += resting * model.scale * self._total(state, each) * each.weights
            slopes = slopes + model.sets.l1 * np.sign(model.at.x)
            self._resting = np.clip(-slopes, -most, most) / most
        has_budget = model.sets.budget is not None and len(model.free)
        return Multipliers(
            [find(state) for find in self._finders],
            self._subgradient(state, self._costs) if goal.costs.any() else goal.costs,
            state.point.multipliers[0] * model.scale / model.steps.max() if has_budget else 0.0,
            0.0 if goal.cap is None else model.risk.aversion * state.duals[self._last_row],
            model.most_multiplier,
        )

    @property
    def _last_row(self) -> int:
        return self.plain.count + len(self.rows) - 1

    def _add(self, row: Vector, offset: float) -> int:
        self.rows.append(row)
        self.offsets.append(offset)
        return self._last_row

    def _row(self, gradient: Vector) -> Vector:
        model = self.model
        return np.append(gradient[model.free] * model.steps, np.zeros(model.extra))

    def _linear_part(self, kinks: Kinks) -> tuple[Vector, float]:
        terms = kinks.weights * (self.model.at.x - kinks.centre)
        level = np.abs(terms).sum() - (np.abs(terms) + terms)[self.model.free].sum()
        return -self._row(kinks.weights), float(level)

    def _places(self, number: int) -> Indices:
        count = len(self.model.free)
        return self._last_row + 1 + number * count + np.arange(count)

    def _total(self, state: Linearised, kinks: Kinks) -> float:
        """Their multiplier."""
        if kinks.number is None:
            return 1.0
        return float(state.duals[self.plain.count + self.sums[kinks.number]])

    def _subgradient(self, state: Linearised, number: int) -> Vector:
        """Of these kinks times their multiplier."""
        model, kinks = self.model, self.kinks[number]
        total, away = self._total(state, kinks), model.at.x - kinks.centre
        signs = total * np.where(away, np.sign(away), self._resting)
        signs[model.free] = np.clip(
            2 * state.point.shares[self._places(number)] - total, -total, total
        )
        subgradient: Vector = model.scale * kinks.weights * signs
        return subgradient

    def _independent_equations(self) -> tuple[Matrix, Vector]:
        """Groups that make up all assets, each with a fixed weight, repeat the budget."""
        plain, self._kept = self.plain, np.zeros(0, np.int64)
        if not self.equations:
            return plain.equations, plain.targets
        rows, targets = map(np.array, zip(*self.equations, strict=True))
        basis = linalg.orth(plain.equations.T)
        _, factor, order = linalg.qr(
            rows.T - basis @ (rows @ basis).T, mode="economic", pivoting=True
        )
        self._kept = order[: np.sum(np.abs(factor.diagonal()) > LONG_ROUNDING * rows.shape[1])]
        equations = np.vstack([plain.equations, rows[self._kept]])
        return equations, np.append(plain.targets, targets[self._kept])

    def _equation_duals(self, state: Linearised) -> Vector:
        duals = np.zeros(len(self.equations))
        duals[self._kept] = state.point.multipliers[len(self.plain.targets) :]
        return duals
