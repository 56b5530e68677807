"""Limits, costs and constraints as further hinges of a band's program."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from distcomp.core.arrays import LONG_ROUNDING, TINY, Indices, Matrix, Vector
from distcomp.methods.band.hinge_sums import Sums
from distcomp.methods.band.hinges import Entries, Linearised, Program
from distcomp.methods.band.model import ELASTIC, BandModel, Multipliers
from distcomp.problems.regions.limits import Distance, Linear, Tracking
from distcomp.problems.regions.region import RegionDuals

# A limit's dual weight at the start, and its weight in the barrier, where a row's is 1.
LIMIT_DUAL, LIMIT_BARRIER = 0.3, 5.0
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
        model, costs = self.model, self.model.region.costs
        self._finders = [each.describe(self) for each in model.region.limits]
        self._costs, self._limits = len(self.kinks), len(self.rows)
        if costs is not None:
            self.kinks.append(
                Kinks(costs.previous, model.at.cost_weight * costs.rates / model.scale)
            )

    def linear(self, limit: Linear) -> Any:
        row, x = self.model.row(limit.row), self.model.at.x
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
        root = (
            np.array([self.model.row(each) for each in limit.root]).reshape(len(residual), -1)
            / size
        )
        self.curvatures[len(self.sums)] = root.T @ root
        self.sums.append(len(self.rows))
        place = self._add(residual @ root / size, (float(residual @ residual) / size**2 - 1) / 2)

        def dual(state: Linearised) -> Vector:
            direction = residual / size + root @ state.point.y
            return np.asarray(self.model.scale / size * state.duals[place] * direction)

        return dual

    def program(self, linear: Matrix, constants: Vector) -> tuple[Program, float]:
        """With its constant. The arguments have each output's affine part, in the program's
        variables. The plain program has each tail's hinges, and the penalties.
        """
        model, plain, count = self.model, self.plain, self.plain.count
        at, x, scales = model.at, model.at.x, model.foreseen / model.scale
        objective, constant = plain.linear + linear[0] / model.scale, float(constants[0])
        for kinks in self.kinks[self._costs :]:
            row, level = self._linear_part(kinks)
            objective, constant = objective + row, constant + model.scale * level
        if model.region.is_plain and not len(scales):
            return replace(plain, linear=objective), constant
        # Each output's multiple of each tail's hinges. A constraint's multiplier is foreseen as 1.
        of_tails = np.zeros((len(linear), len(model.tails)))
        of_tails[at.rows] = at.weights[:, model.columns] / [each.weight for each in model.tails]
        of_tails[1:] *= model.foreseen[:, None]
        limit_sums, with_tails = len(self.sums), np.flatnonzero(of_tails[1:].any(axis=1))
        self.sums += (self._limits + with_tails).tolist()
        self.rows += list(scales[:, None] * linear[1:])
        self.offsets += list(scales * constants[1:])
        hard = np.arange(len(self.rows)) < self._limits
        weights = np.where(hard, LIMIT_DUAL, ELASTIC)
        first = np.where(np.arange(len(self.sums)) < limit_sums, LIMIT_DUAL / 2, 1.0)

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
        for span, column in zip(model.spans, of_tails.T, strict=True):
            in_objective[span], multiples[limit_sums:, span] = (
                column[0],
                column[1 + with_tails, None],
            )
        for number, kinks in enumerate(self.kinks):
            if kinks.number is not None:
                multiples[kinks.number, self._places(number)] = 1.0
                in_objective[self._places(number)] = 0.0
        places = count + np.array(self.sums, np.int64)
        sums = Sums(places, first, multiples, in_objective, self.curvatures)
        equations, targets = self._independent_equations()
        return replace(
            plain,
            linear=objective,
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
            limits=np.reshape(self.rows, (added, len(objective))),
            sums=sums if self.sums else None,
        ), constant

    def multipliers(self, state: Linearised, slopes: Vector | None = None) -> Multipliers:
        """A variable that stayed out on a kink gets the subgradient that best cancels its slope."""
        model = self.model
        self._resting = np.zeros(len(model.at.x))
        if slopes is not None and self.kinks:
            most = self._resting + TINY
            for each in self.kinks:
                resting = model.at.x == each.centre
                most += resting * model.scale * self._total(state, each) * each.weights
            slopes = slopes + model.sets.l1 * np.sign(model.at.x)
            self._resting = np.clip(-slopes, -most, most) / most
        has_budget = model.sets.budget is not None and len(model.free)
        costs = self._subgradient(state, self._costs) if model.region.costs else 0 * model.at.x
        return Multipliers(
            model.foreseen * state.duals[self.plain.count + self._limits : self._last_row + 1],
            ELASTIC * model.foreseen,
            RegionDuals([find(state) for find in self._finders], costs),
            state.point.multipliers[0] * model.scale / model.steps.max() if has_budget else 0.0,
        )

    def held_tails(self, state: Linearised) -> NDArray[np.bool_]:
        """Whether each tail is in the objective, or in a cap with less slack than dual weight."""
        at, rows = self.model.at, slice(self.plain.count + self._limits, self._last_row + 1)
        binds = np.append(True, state.point.below[rows] < state.duals[rows])[at.rows]
        held: NDArray[np.bool_] = at.weights[binds][:, self.model.columns].any(axis=0)
        return held

    @property
    def _last_row(self) -> int:
        return self.plain.count + len(self.rows) - 1

    def _add(self, row: Vector, offset: float) -> int:
        self.rows.append(row)
        self.offsets.append(offset)
        return self._last_row

    def _linear_part(self, kinks: Kinks) -> tuple[Vector, float]:
        terms = kinks.weights * (self.model.at.x - kinks.centre)
        level = np.abs(terms).sum() - (np.abs(terms) + terms)[self.model.free].sum()
        return -self.model.row(kinks.weights), float(level)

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
