"""The prox-linear step as a cone program, in units that make its numbers of about the size 1."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import TypeAlias

import numpy as np

from distcomp.core.arrays import EPSILON, ROUNDING, Indices, Matrix, Vector
from distcomp.problems.levels.level import Outer
from distcomp.problems.penalties.regularizer import Polyhedron, Regularizer, Term
from distcomp.solver.conic.program import ConeProgram, Part
from distcomp.solver.steps.composite.model import CompositeModel
from distcomp.solver.steps.proximal import Step

# From the program's duals to some multipliers.
Reader: TypeAlias = Callable[[Vector], Vector]
# From a point and its move to the same point, without the rounding that leaves it off a kink.
Settler: TypeAlias = Callable[[Vector, Vector], Vector]

# An interior-point method loses digits to large numbers, so a constraint is at most this many units
# away. A step that reaches it shows the units to be too small.
FAR = 1e6
# Units are kept if they are within this factor of the solution. If not, their exponent is bisected,
# and so many programs cross the range of floats.
SUITABLE, ATTEMPTS = 1e3, 8


def cone_step(model: CompositeModel) -> Step | None:
    """None if the regulariser is known only by its prox."""
    scale, best = model.scale, None
    for _ in range(ATTEMPTS):
        builder = _Builder(model, scale)
        read = model.outer.describe(builder, len(model.value))
        settle = model.regularizer.describe(builder)
        if settle is None:
            return None
        # The program has a solution, so only units that are too small make it seem unbounded.
        found, size, step = builder.program.solve(), np.inf, None
        if np.isfinite(found.error):
            move = found.y[builder.move]
            point = model.regularizer.project(settle(model.x + builder.lengths * move, move))
            step = model.step(point, read(found.duals) * scale / builder.units)
            if step.error <= model.rounding(step):
                return step
            size = float(np.abs(move).max())
        if best is None:
            # No step gains more than the duality gap at the start.
            best = model.no_step()
            low, high = EPSILON * scale, max(scale / EPSILON, best.error)
        if step and step.error < best.error:
            best = step
        if 1 / SUITABLE < size < SUITABLE:
            break
        low, high = (scale, high) if size > 1 else (low, scale)
        scale = np.sqrt(low) * np.sqrt(high)
    return best


class _Builder:
    """An `OuterBuilder` and a `PenaltyBuilder`. The variables are `move = s / lengths`."""

    def __init__(self, model: CompositeModel, scale: float) -> None:
        self.program, self.x, self.scale = ConeProgram(), model.x, scale
        self.move = self.program.variables(model.x.size)
        self.lengths, self.units = model.lengths(scale), model.units(scale)
        self.value = model.value / self.units
        self.jacobian = model.jacobian * self.lengths / self.units[:, None]
        rows = self.lengths if model.metric.ndim == 1 else self.lengths[:, None]
        self.program.add_quadratic(self.move, model.metric * (rows * self.lengths / scale))
        self.program.add_linear(self.move, model.linear * self.lengths / scale)

    def box(self, lower: Vector, upper: Vector, smooth: bool) -> Reader:
        lower, upper = lower * self.units / self.scale, upper * self.units / self.scale
        if not smooth:
            return self._kinks(self.value, self.jacobian, lower, upper)
        # The input is a part that is squared, and what lies beyond the limits on either side.
        program, count = self.program, len(self.value)
        squared = program.variables(count)
        program.add_quadratic(squared, self.units**2 / self.scale)
        parts: list[Part] = [(self.move, -self.jacobian), (squared, 1.0)]
        for sign, slopes in ((1.0, upper), (-1.0, -lower)):
            if np.isfinite(slopes).all():
                beyond = program.variables(count)
                program.add_linear(beyond, np.minimum(slopes, 1.0))
                program.non_negative(np.zeros(count), (beyond, 1.0))
                parts.append((beyond, sign / np.maximum(slopes, 1.0)))
        rows = program.zero(-self.value, *parts)
        return lambda duals: duals[rows]

    def unit_ball(self) -> Reader:
        rows = self._norm(self.value, self.move, self.jacobian, 1.0)
        return lambda duals: -duals[rows][1:]

    def simplex(self, signed: bool) -> Reader:
        signs, rise = np.array([1.0, -1.0] if signed else [1.0]), self.program.variables(1)
        values = np.concatenate([sign * self.value for sign in signs])
        jacobian = np.concatenate([sign * self.jacobian for sign in signs])
        self.program.add_linear(rise, 1.0)
        read = self._at_least_zero(
            values.max() - values, (rise, np.ones((len(values), 1))), (self.move, -jacobian)
        )
        return lambda duals: signs @ read(duals).reshape(len(signs), -1)

    def beside(self, first: Outer, inputs: int, second: Outer) -> Reader:
        readers = []
        for outer, rows in ((first, slice(inputs)), (second, slice(inputs, None))):
            own = copy(self)
            own.value, own.jacobian = self.value[rows], self.jacobian[rows]
            own.units = self.units[rows]
            readers.append(outer.describe(own, len(own.value)))
        return lambda duals: np.concatenate([read(duals) for read in readers])

    def polyhedron(self, sets: Polyhedron) -> Settler:
        x, lengths = self.x, self.lengths
        for sign, bounds in ((1.0, sets.lower), (-1.0, sets.upper)):
            finite = np.isfinite(bounds)
            self._at_least_zero((sign * (x - bounds) / lengths)[finite], (self.move[finite], sign))
        if np.any(sets.l1):
            slopes = sets.l1 * lengths / self.scale
            self._kinks(x / lengths, np.eye(x.size), -slopes, slopes)
        for entries, _ in sets.budgets:
            row = lengths[entries][None] / lengths[entries].max()
            self.program.zero(0.0, (self.move[entries], row))

        def settle(point: Vector, move: Vector) -> Vector:
            for kinks in (np.where(sets.l1, 0.0, np.inf), sets.lower, sets.upper):
                point = np.where(move == (kinks - x) / lengths, kinks, point)
            point = np.clip(point, sets.lower, sets.upper)
            room = np.minimum(np.minimum(point - sets.lower, sets.upper - point), np.abs(point))
            for entries, total in sets.budgets:
                # One entry takes the rounding error: spreading it would move those on kinks.
                point[entries[np.argmax(room[entries])]] += total - point[entries].sum()
            return point

        return settle

    def group_norms(self, members: Indices, groups: Indices, weight: float) -> Settler:
        entries = [members[groups == group] for group in np.unique(groups)] if weight else []
        for each in entries:
            unit = self.lengths[each].max()
            matrix = np.diag(self.lengths[each] / unit)
            self._norm(self.x[each] / unit, self.move[each], matrix, weight * unit / self.scale)

        def settle(point: Vector, move: Vector) -> Vector:
            return np.where(np.abs(point) <= ROUNDING * np.abs(self.x), 0.0, point)

        return settle

    def ball(self, radius: float) -> Settler:
        unit = max(radius, self.lengths.max())
        rows = np.eye(self.x.size + 1, self.x.size, -1) * (self.lengths / unit)
        self.program.second_order(np.append(radius, self.x) / unit, (self.move, rows))
        return lambda point, move: point

    def blocks(self, terms: Sequence[Term]) -> Settler | None:
        settlers = []
        for entries, part in terms:
            own = copy(self)
            own.x, own.move, own.lengths = (
                self.x[entries],
                self.move[entries],
                self.lengths[entries],
            )
            if (settler := part.describe(own)) is None:
                return None
            settlers.append((entries, settler))

        def settle(point: Vector, move: Vector) -> Vector:
            for entries, settler in settlers:
                point[entries] = settler(point[entries], move[entries])
            return point

        return settle

    def by_prox(self, regularizer: Regularizer) -> None:
        return None

    def _kinks(self, value: Vector, matrix: Matrix, lower: Vector, upper: Vector) -> Reader:
        """Each entry of `value + matrix move` costs the slope `lower` below 0, and `upper` above.

        That is its present slope and a charge for crossing, so a far kink adds no large cost.
        """
        present, kinked = np.where(value > 0, upper, lower), lower < upper
        norms = np.abs(matrix).max(axis=1)
        norms[norms == 0] = 1.0
        signs, widths = (
            (np.where(value > 0, 1.0, -1.0) / norms)[kinked],
            ((upper - lower) * norms)[kinked],
        )
        crossing = self.program.variables(len(signs))
        self.program.add_linear(self.move, present @ matrix)
        self.program.add_linear(crossing, widths)
        self.program.non_negative(np.zeros(len(signs)), (crossing, 1.0))
        read = self._at_least_zero(
            signs * value[kinked], (crossing, 1.0), (self.move, signs[:, None] * matrix[kinked])
        )

        def multipliers(duals: Vector) -> Vector:
            found = present.copy()
            found[kinked] -= signs * read(duals)
            return found

        return multipliers

    def _at_least_zero(self, offset: Vector, *parts: Part) -> Reader:
        rows = self.program.non_negative(np.minimum(offset, FAR), *parts)
        return lambda duals: duals[rows]

    def _norm(self, value: Vector, variables: Indices, matrix: Matrix, weight: float) -> slice:
        """Adds `weight |value + matrix variables|`."""
        rise = self.program.variables(1)
        self.program.add_linear(rise, weight)
        return self.program.second_order(
            np.append(np.linalg.norm(value), value),
            (rise, 1.0),
            (variables, np.vstack([np.zeros(len(variables)), matrix])),
        )
