"""The prox-linear step for a large or sparse Jacobian, by Mehrotra's interior-point method.

The outer function, the l1 penalty and the bounds are each a maximum over multipliers in a box, so
the step is a saddle point. Every iteration solves one system of normal equations.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from distcomp.core.arrays import EPSILON, ROUNDING, TINY, Array, Indices, Matrix, Vector
from distcomp.problems.levels.level import Outer
from distcomp.problems.penalties.regularizer import Polyhedron, Regularizer
from distcomp.solver.linalg.normal_equations import Compact, SaddleSystem
from distcomp.solver.steps.proximal import Step

# The duality gap that is sought, as a share of the decrease. Each further digit costs half an
# iteration, and a further step costs twenty.
ACCURACY = 1e-11
# It usually takes a third of these iterations. It ends sooner once the complementarity is down to
# these shares of the gap and of its own peak, and so many in a row have not halved the gap:
# rounding is then what is left.
ITERATIONS, SPENT, FALLEN, IDLE = 80, 1e-2, 1e-9, 2
# The share of the way to the boundary that a step goes, and Mehrotra's power for the centring.
BOUNDARY, CENTRING = 0.995, 3
# The l2 norm is a squared norm over a number, which is sought in so many solves, each moving it by
# at most this factor.
NORM_SOLVES, NORM_STRIDE = 30, 1e4
# A multiplier below this share of the largest is what is left of the barrier.
NEGLIGIBLE = 1e-12


class _Rows(NamedTuple):
    """Multipliers `y` in a box, which each earn `y (sign z[pick] + offset) - curvature y^2 / 2`.

    `z` is the outer function's input, followed by the variables.
    """

    pick: Indices
    sign: Vector
    offset: Vector
    lower: Vector
    upper: Vector
    curvature: Vector
    # 1 for those that sum to 1, and for those in the unit ball.
    in_simplex: Vector
    in_ball: Vector


def _rows(pick: Indices, lower: Any, upper: Any, **others: Any) -> _Rows:
    given = {"sign": 1.0, "lower": lower, "upper": upper} | others
    return _Rows(pick, *(given.get(name, 0.0) + np.zeros(len(pick)) for name in _Rows._fields[1:]))


def _stacked(*parts: _Rows) -> _Rows:
    return _Rows(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class _Builder:
    """An `OuterBuilder`."""

    inputs: int

    def box(self, lower: Vector, upper: Vector, smooth: bool) -> _Rows:
        return _rows(np.arange(self.inputs), lower, upper, curvature=float(smooth))

    def unit_ball(self) -> _Rows:
        return _rows(np.arange(self.inputs), -np.inf, np.inf, in_ball=1.0)

    def simplex(self, signed: bool) -> _Rows:
        signs, pick = (1.0, -1.0)[: 1 + signed], np.arange(self.inputs)
        return _stacked(*(_rows(pick, 0.0, np.inf, sign=each, in_simplex=1.0) for each in signs))

    def beside(self, first: Outer, inputs: int, second: Outer) -> _Rows:
        later = second.describe(_Builder(self.inputs - inputs), self.inputs - inputs)
        return _stacked(
            first.describe(_Builder(inputs), inputs), later._replace(pick=later.pick + inputs)
        )


class _Iterate(NamedTuple):
    s: Vector
    y: Vector
    # The multipliers of the simplex's sum, and of each budget.
    sums: Vector
    # The distances of `y` from its finite bounds, and the multipliers of those.
    room: Vector
    slack: Vector


class _Scored(NamedTuple):
    point: Vector
    value: float
    multipliers: Vector
    gap: float


@dataclass(frozen=True)
class LargeModel:
    """`outer(value + jacobian s) + linear . s + s' metric s / 2 + regularizer(x + s)`.

    The regulariser has a polyhedron, and no l2 part.
    """

    outer: Outer
    value: Vector
    jacobian: Array
    linear: Vector
    metric: Compact
    regularizer: Regularizer
    x: Vector

    def step(self) -> Step:
        """Its error is the duality gap."""
        sums = np.zeros(len(self.sets.budgets))
        first = lowest = surest = self.scored(self.x, self.outer.multipliers(self.value), sums)
        rounding = EPSILON * float(np.abs(first.multipliers) @ np.abs(self.value))
        error, idle, largest = first.gap, 0, 0.0
        with suppress(LinAlgError):
            for found, complementarity in self._candidates():
                lowest = found if found.value <= lowest.value else lowest
                surest = min(surest, found, key=lambda each: each.gap - each.value + lowest.value)
                before, error = error, max(surest.gap - (surest.value - lowest.value), 0.0)
                largest = max(largest, complementarity)
                spent = complementarity <= min(SPENT * error, FALLEN * largest)
                idle = idle + 1 if spent and error > before / 2 else 0
                if error <= ACCURACY * (first.value - lowest.value) + rounding or idle >= IDLE:
                    break
        # Beside a minimum the values are level, and the surest point has the most digits.
        chosen = surest if surest.value <= lowest.value + rounding else lowest
        # Interior points never quite reach the multiplier 0, by which an input is known as slack.
        multipliers = surest.multipliers
        multipliers = multipliers * (np.abs(multipliers) > NEGLIGIBLE * np.abs(multipliers).max())
        return Step(chosen.point, first.value - lowest.value, error, multipliers)

    @cached_property
    def sets(self) -> Polyhedron:
        sets = self.regularizer.polyhedron()
        assert sets is not None
        return sets

    @cached_property
    def _inverse(self) -> Compact:
        return self.metric.inverse()

    @cached_property
    def budgets(self) -> Matrix:
        members = np.zeros((len(self.sets.budgets), self.x.size))
        for row, budget in zip(members, self.sets.budgets, strict=True):
            row[budget.entries] = 1.0
        return members

    def scored(self, point: Vector, multipliers: Vector, sums: Vector) -> _Scored:
        """A feasible point's value and duality gap."""
        s, outer, sets = point - self.x, self.outer, self.sets
        u, image = self.value + self.jacobian @ s, self.metric.times(s)
        multipliers = outer.nearest_multipliers(multipliers)
        slope = multipliers @ self.jacobian + self.linear + image + sums @ self.budgets
        # The most that the variables can gain against these multipliers.
        diagonal = self.metric.diagonal
        aim = point - slope / diagonal
        aim = aim - np.clip(aim, -sets.l1 / diagonal, sets.l1 / diagonal)
        aim = np.clip(aim, sets.lower, sets.upper)
        move = aim - point
        gains = sets.l1 * (np.abs(point) - np.abs(aim)) - move * (slope + diagonal * move / 2)
        gap = outer(u) - outer.dual_value(multipliers, u) + float(np.maximum(gains, 0.0).sum())
        # That took the metric for its diagonal part. This is what the rest of it changes.
        held = self._inverse.terms @ (diagonal * move)
        gap += float(held @ self._inverse.core @ held) / 2
        value = outer(u) + float(s @ (self.linear + image / 2)) + self.regularizer.value(point)
        return _Scored(point, value, multipliers, (1 + ROUNDING) * max(gap, 0.0))

    def _candidates(self) -> Iterator[tuple[_Scored, float]]:
        """Each with the part of its gap that further iterations can remove."""
        rows, system = self._all_rows(), SaddleSystem(self.jacobian)
        if not rows.in_ball.any():
            for found, complementarity in _Saddle(self, rows, system).iterates():
                yield found, complementarity
            return
        # The secant method on the reciprocal of the multipliers' length, as for a trust region.
        inside, tried = rows.pick[rows.in_ball > 0], []
        divisor = float(np.linalg.norm(self.value[inside])) or 1.0
        for _ in range(NORM_SOLVES):
            saddle = _Saddle(
                self, rows._replace(curvature=rows.curvature + divisor * rows.in_ball), system
            )
            for found, complementarity in saddle.iterates():
                yield found, np.inf
                if complementarity <= ACCURACY * min(found.gap, divisor):
                    break
            length = float(np.linalg.norm(saddle.latest[inside])) + TINY
            tried.append((divisor, 1 / length - 1))
            wanted = divisor * length
            if len(tried) > 1 and tried[-1][1] != tried[-2][1]:
                (before, missed), (now, misses) = tried[-2:]
                wanted = now - misses * (now - before) / (misses - missed)
            wanted = float(np.clip(wanted, divisor / NORM_STRIDE, divisor * NORM_STRIDE))
            if abs(wanted - divisor) <= ROUNDING * divisor or wanted < EPSILON * tried[0][0]:
                return
            divisor = wanted

    def _all_rows(self) -> _Rows:
        sets, inputs = self.sets, len(self.value)
        kinked, low, high = map(
            np.flatnonzero, (sets.l1, np.isfinite(sets.lower), np.isfinite(sets.upper))
        )
        return _stacked(
            self.outer.describe(_Builder(inputs), inputs),
            _rows(inputs + kinked, -sets.l1[kinked], sets.l1[kinked]),
            _rows(inputs + low, 0.0, np.inf, sign=-1.0, offset=sets.lower[low]),
            _rows(inputs + high, 0.0, np.inf, offset=-sets.upper[high]),
        )


class _Saddle:
    def __init__(self, model: LargeModel, rows: _Rows, system: SaddleSystem) -> None:
        self.model, self.rows, self.system = model, rows, system
        self.inputs, self.fixed = len(model.value), rows.lower == rows.upper
        low, high = (np.flatnonzero(np.isfinite(e) & ~self.fixed) for e in (rows.lower, rows.upper))
        # For each finite bound, its row, and the way in which that row leaves it.
        self.bounded = np.concatenate([low, high])
        self.inwards = np.repeat([1.0, -1.0], [len(low), len(high)])
        self.bounds = np.concatenate([rows.lower[low], rows.upper[high]])
        self.has_simplex = int(rows.in_simplex.any())
        # The outer function's multipliers at the last iterate, before they were put in their set.
        self.latest = np.zeros(self.inputs)

    def iterates(self) -> Iterator[tuple[_Scored, float]]:
        now = self._start()
        for _ in range(ITERATIONS):
            direction, products = self._newton(now), now.room * now.slack
            change = direction(-products)
            if len(products):
                ahead = _moved(now, change, min(1.0, _longest(now, change)))
                target = products.mean() * (ahead.room @ ahead.slack / products.sum()) ** CENTRING
                change = direction(target - products - change.room * change.slack)
            now = _moved(now, change, min(1.0, BOUNDARY * _longest(now, change)))
            if not np.isfinite(now.s.sum() + now.y.sum()):
                return
            self.latest = self._summed(self.rows.sign * now.y)[0]
            sums = now.sums[self.has_simplex :]
            yield (
                self.model.scored(self._settled(now), self.latest, sums),
                float(now.room @ now.slack),
            )

    def _summed(self, numbers: Vector) -> list[Vector]:
        """Over the rows of each input, and of each variable."""
        sums = np.bincount(self.rows.pick, numbers, self.inputs + self.model.x.size)
        return np.split(sums.astype(np.float64), [self.inputs])

    def _earned(self, s: Vector) -> Vector:
        z = np.concatenate([self.model.value + self.model.jacobian @ s, self.model.x + s])
        return self.rows.sign * z[self.rows.pick] + self.rows.offset

    def _by_row(self, numbers: Vector) -> Vector:
        return np.bincount(self.bounded, numbers, len(self.rows.pick)).astype(np.float64)

    def _start(self) -> _Iterate:
        """No step, central multipliers, and slacks whose products are alike."""
        rows, model = self.rows, self.model
        s, sums = 0 * model.x, np.zeros(self.has_simplex + len(model.budgets))
        earned, boxed = self._earned(s), np.isfinite(rows.lower) & np.isfinite(rows.upper)
        y = rows.in_simplex / max(1.0, rows.in_simplex.sum())
        y[boxed] = (rows.lower[boxed] + rows.upper[boxed]) / 2
        own, simplex = rows.pick < self.inputs, rows.in_simplex > 0
        sizes = np.where(boxed, np.maximum(np.abs(rows.lower), np.abs(rows.upper)), y)
        curved = rows.curvature > 0
        sizes[curved] = np.abs(
            np.clip(earned / (rows.curvature + ~curved), rows.lower, rows.upper)
        )[curved]
        slopes = np.abs(
            self._summed(rows.sign * (y + curved * sizes * np.sign(earned)))[0] @ model.jacobian
        )
        slopes += np.abs(model.outer.multipliers(model.value) @ model.jacobian + model.linear)
        product = float(np.mean((sizes * np.abs(earned))[own]) + np.mean(slopes * np.abs(model.x)))
        product = product or float(np.mean(slopes**2 / model.metric.diagonal)) or 1.0
        if self.has_simplex:
            sums[0] = earned[simplex].max()
            earned = earned - sums[0] * simplex
        walls = ~own & ~boxed
        y[walls] = 1 / (np.abs(earned[walls]) / product + 1 / (slopes.mean() or 1.0))
        room = self.inwards * (y[self.bounded] - self.bounds)
        pressure = -self.inwards * (earned - rows.curvature * y)[self.bounded]
        return _Iterate(s, y, sums, room, np.maximum(pressure, 0.0) + product / room)

    def _newton(self, now: _Iterate) -> Callable[[Vector], _Iterate]:
        """From the wanted change of each `room * slack` to the change of the iterate."""
        rows, model, budgets = self.rows, self.model, self.model.budgets
        barrier = rows.curvature + self._by_row(now.slack / now.room)
        weights = np.where(self.fixed, 0.0, 1 / np.maximum(barrier, TINY))
        of_inputs, of_variables = self._summed(weights)
        of_inputs = np.maximum(of_inputs, TINY**0.5)
        solve = self.system.solver(model.metric.plus(of_variables), of_inputs)

        def without_sums(slope: Vector, earned: Vector) -> tuple[Vector, Vector]:
            in_inputs, in_variables = self._summed(rows.sign * weights * earned)
            s, change = solve(-slope - in_variables, -in_inputs / of_inputs)
            return s, weights * (rows.sign * np.concatenate([change, s])[rows.pick] + earned)

        def totals(s: Vector, y: Vector) -> Vector:
            return np.concatenate([[rows.in_simplex @ y][: self.has_simplex], budgets @ s])

        borders = [without_sums(0 * now.s, -rows.in_simplex) for _ in range(self.has_simplex)]
        borders += [without_sums(each, 0 * now.y) for each in budgets]
        coupling = np.array([totals(*each) for each in borders]).T
        multipliers, on_variables = self._summed(rows.sign * now.y)
        slope = multipliers @ model.jacobian + on_variables + model.linear
        slope += model.metric.times(now.s) + now.sums[self.has_simplex :] @ budgets
        earned = (
            self._earned(now.s) - rows.curvature * now.y + self._by_row(self.inwards * now.slack)
        )
        earned -= now.sums[: self.has_simplex].sum() * rows.in_simplex
        wanted = (np.arange(len(now.sums)) < self.has_simplex) - totals(now.s, now.y)

        def direction(products: Vector) -> _Iterate:
            s, y = without_sums(slope, earned + self._by_row(self.inwards * products / now.room))
            sums = np.linalg.solve(coupling, wanted - totals(s, y)) if borders else wanted
            for amount, (along_s, along_y) in zip(sums, borders, strict=True):
                s, y = s + amount * along_s, y + amount * along_y
            room = self.inwards * y[self.bounded]
            return _Iterate(s, y, sums, room, (products - now.slack * room) / now.room)

        return direction

    def _settled(self, now: _Iterate) -> Vector:
        """The feasible point, exactly on the bounds and kinks that it is converging to."""
        rows, model, sets = self.rows, self.model, self.model.sets
        point = np.clip(model.x + now.s, sets.lower, sets.upper)
        if not (own := rows.pick >= self.inputs).any():
            return model.regularizer.project(point)
        # Where a row's barrier is far weaker than the typical one, its multiplier is free.
        typical = np.abs(point).mean() / (np.abs(now.y[own]).mean() + TINY)
        held = own & (self._by_row(now.slack / now.room) < EPSILON**0.5 * typical)
        entries = rows.pick[held] - self.inputs
        point[entries] = (
            np.clip(-(rows.sign * rows.offset)[held], sets.lower[entries], sets.upper[entries])
            + 0.0
        )
        free = np.ones(point.size, dtype=bool)
        free[entries] = False
        for members, total in sets.budgets:
            if (movable := members[free[members]]).size:
                point[movable] += (total - point[members].sum()) / movable.size
        return model.regularizer.project(point)


def _moved(now: _Iterate, change: _Iterate, length: float) -> _Iterate:
    return _Iterate(*(each + length * by for each, by in zip(now, change, strict=True)))


def _longest(now: _Iterate, change: _Iterate) -> float:
    rates = np.concatenate([-change.room / now.room, -change.slack / now.slack])
    return 1 / float(rates.max(initial=TINY))
