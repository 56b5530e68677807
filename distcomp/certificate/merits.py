"""The function that a Newton step must lower, for each kind of problem."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distcomp.arrays import EPSILON, Vector
from distcomp.errors import Stop
from distcomp.problem import Problem, Snapshot
from distcomp.regularizers import Regularizer
from distcomp.subproblems.composite import composite_step
from distcomp.subproblems.constrained import constrained_step
from distcomp.subproblems.metric import DenseMetric, Metric
from distcomp.subproblems.proximal import Step, proximal_step


@dataclass(frozen=True)
class Terms:
    """What a step needs beside the snapshot. `pull` is the gradient of the l2 penalty."""

    problem: Problem
    metric: Metric
    pull: Vector
    regularizer: Regularizer


@dataclass(frozen=True)
class Merit:
    """The objective itself, where it is smooth."""

    def weights(self, at: Snapshot) -> Vector | None:
        """What the curvature of each of the outer function's inputs counts for."""
        return None

    def view(self, at: Snapshot) -> Snapshot:
        """The snapshot with this merit as its objective, and the Lagrangian's gradient."""
        return at

    def step(self, at: Snapshot, terms: Terms) -> tuple[Step, "Merit"]:
        """The step, and the merit that it is sure to descend on."""
        gradient = self.view(at).gradient + terms.pull
        return proximal_step(gradient, terms.metric, terms.regularizer, at.x), self

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        return _ratio(gap, scale)

    def tightened(self, at: Snapshot, step: Step) -> "Merit | None":
        """A merit nearer to the problem, once this one has little more to give."""
        return None


@dataclass(frozen=True)
class Smoothed(Merit):
    """A square root `s` is replaced by `s^2 / 2w + w / 2` below a width `w`, or with `everywhere`.

    At the minimum, `s / w` is a dual point if it is at most 1, and that bounds the gap.
    """

    width: float
    first_width: float
    everywhere: bool = False

    def view(self, at: Snapshot) -> Snapshot:
        root = at.root
        assert root is not None
        size = math.sqrt(max(root.square, 0.0))
        if size >= self.width and not self.everywhere:
            return at
        slope = root.weight / (2 * self.width)
        return replace(
            at,
            objective=at.objective + slope * (size - self.width) ** 2,
            gradient=root.other_gradient + slope * root.square_gradient,
            root=replace(root, slope=slope, bends=False),
        )

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        weight, share = self._position(at)
        if share >= 1:
            return max(1.0, _ratio(gap, scale)) if self.everywhere else _ratio(gap, scale)
        # The model's minimum may lie this much further out.
        reached = share + math.sqrt(2 * gap / (weight * self.width))
        bias = weight * self.width * (share * (1 - share) + reached - share)
        return _ratio(gap + bias, scale + 1e-10 * weight * self.first_width)

    def tightened(self, at: Snapshot, step: Step) -> "Merit | None":
        weight, share = self._position(at)
        if step.decrease > 0.01 * weight * self.width * (1 - share) ** 2:
            return None
        if share < 1:
            return replace(self, width=self.width / 100, everywhere=True)
        return replace(self, everywhere=False) if self.everywhere else None

    def _position(self, at: Snapshot) -> tuple[float, float]:
        assert at.root is not None
        return at.root.weight, math.sqrt(max(at.root.square, 0.0)) / self.width


@dataclass(frozen=True)
class Composite(Merit):
    """The objective, where it ends in an outer function: only that function's input is modelled."""

    multipliers: Vector

    def weights(self, at: Snapshot) -> Vector:
        return self.multipliers

    def view(self, at: Snapshot) -> Snapshot:
        return replace(at, gradient=self.multipliers @ at.inner()[1])

    def step(self, at: Snapshot, terms: Terms) -> tuple[Step, Merit]:
        problem, metric = terms.problem, terms.metric
        assert problem.outer is not None
        assert isinstance(metric, DenseMetric)
        step = composite_step(problem.outer, *at.inner(), metric.full, problem.regularizer, at.x)
        planned = Step(step.x, max(step.decrease, 0.0), max(step.error, 0.0), step.multipliers)
        return planned, Composite(step.multipliers)

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        # Equations are solved at an objective of 0, so the size of their terms is added.
        slopes = np.abs(at.levels[-1].jacobian[0, at.x.size :])
        return _ratio(gap, scale + 1e-3 * float(slopes @ np.abs(at.inner()[1]) @ np.abs(at.x)))


@dataclass(frozen=True)
class Penalised(Merit):
    """The objective plus `penalties` times the constraints' violations: an exact penalty."""

    multipliers: Vector
    penalties: Vector
    # What a step may pay to meet a constraint, and the violations from which that is charged in
    # full: a constraint with no multiplier yet must not be broken at will.
    # The first step sets both.
    prices: Vector
    limits: Vector
    raises: int = 0

    def weights(self, at: Snapshot) -> Vector:
        # Without its curvature, a broken constraint seems free to mend, and gets no multiplier.
        broken = at.levels[-1].u[1:] > 1e-3 * self.limits
        return np.append(1.0, np.maximum(self.multipliers, 1e-3 * self.prices * broken))

    def view(self, at: Snapshot) -> Snapshot:
        values, jacobian = at.inner()
        objective = at.objective + float(self.penalties @ np.maximum(values[1:], 0.0))
        objective += float(self.prices @ np.maximum(values[1:] - self.limits, 0.0))
        gradient = jacobian[0] + self.multipliers @ jacobian[1:]
        return replace(at, objective=objective, gradient=gradient)

    def step(self, at: Snapshot, terms: Terms) -> tuple[Step, Merit]:
        both, rows = at.inner()
        gradient, values, jacobian = rows[0] + terms.pull, both[1:], rows[1:]
        prices, limits = self.prices, self.limits
        if not prices.any():
            prices, limits = _first_prices(at, gradient, terms.metric)
        step = constrained_step(
            gradient, values, jacobian, prices, terms.metric, terms.regularizer, at.x
        )
        multipliers = step.multipliers
        assert multipliers is not None
        # Just above the multipliers: a larger penalty would refuse good steps along a curved wall.
        wanted = 1.3 * multipliers
        penalties = np.minimum(prices, np.maximum(wanted, (wanted + self.penalties) / 2))
        reached = values + jacobian @ (step.x - at.x)
        slack_now, slack_then = (
            float(penalties @ np.maximum(each, 0.0) - multipliers @ each)
            for each in (values, reached)
        )
        # By duality no step gains more than this, however roughly this one was found.
        most = max(step.decrease + slack_now, 0.0)
        decrease = max(most - slack_then, 0.0)
        step = replace(step, decrease=decrease, error=step.error + most - decrease)
        return step, Penalised(multipliers, penalties, prices, limits, self.raises)

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        values, jacobian = at.inner()
        sizes = np.abs(jacobian[1:]) @ np.abs(at.x)
        rounding = 64 * EPSILON * sizes
        excess = np.maximum(values[1:] - rounding, 0.0) / np.clip(sizes, 1e-300, 1.0)
        gap = max(gap - float(self.penalties @ rounding), 0.0)
        return max(_ratio(gap, scale), min(float(excess.max()), 1.0))

    def tightened(self, at: Snapshot, step: Step) -> "Merit | None":
        both, rows = at.inner()
        # What rounding leaves of a violation is no reason to pay more, or to give up.
        values = both[1:] - 1e-12 * np.abs(rows[1:]) @ np.abs(at.x)
        now = float(self.prices @ np.maximum(values, 0.0))
        then = float(self.prices @ np.maximum(values + rows[1:] @ (step.x - at.x), 0.0))
        if not (self.multipliers >= 0.999 * self.prices).any() or then <= 0.1 * now:
            return None
        if self.raises < 10:
            return replace(self, prices=10 * self.prices, raises=self.raises + 1)
        if now > 0 and step.decrease <= 1e-6 * now:
            worst = int(np.argmax(both[1:]))
            raise Stop(
                "infeasible",
                f"The constraints cannot all hold: no step lowers their violation, which is "
                f"{at.violation:.3g} for constraint {worst + 1}. Loosen the bounds, or if they "
                "are not convex, try another x0.",
            )
        return None


def merit_for(problem: Problem, at: Snapshot) -> Merit:
    if problem.constrained:
        zeros = np.zeros(at.levels[-1].u.size - 1)
        return Penalised(zeros, zeros, zeros, zeros)
    if problem.outer is not None:
        return Composite(at.levels[-1].jacobian[0, at.x.size :])
    if at.root is None:
        return Merit()
    size = max(
        math.sqrt(max(at.root.square, 0.0)), 0.1 * abs(at.objective) / max(at.root.weight, 1)
    )
    width = 0.03 * (size or float(np.abs(at.gradient).max()) or 1.0)
    return Smoothed(width, width)


def _first_prices(at: Snapshot, gradient: Vector, metric: Metric) -> tuple[Vector, Vector]:
    """Ten times what each constraint's multiplier could be if it stood alone, and its limit."""
    values, jacobian = at.inner()
    scaled = jacobian[1:] / np.sqrt(metric.sizes)
    slopes, pull = np.linalg.norm(scaled, axis=1), np.linalg.norm(gradient / np.sqrt(metric.sizes))
    distances = np.maximum(values[1:], 0.0)[slopes > 0] / slopes[slopes > 0]
    worth = pull**2 + abs(at.objective) + distances.max(initial=0.0) ** 2 or 1.0
    reach = slopes * math.sqrt(worth) + np.abs(values[1:])
    return 10 * worth / np.where(reach > 0, reach, 1.0), 3 * reach


def _ratio(gap: float, scale: float) -> float:
    return gap / scale if 0 < gap < scale else 0.0 if gap == 0 else 1.0
