"""The problem of a prox-linear step: its value, its scales and its duality gap."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from distcomp.core.arrays import EPSILON, ROUNDING, Matrix, Vector
from distcomp.problems.levels.level import Outer
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.solver.steps.proximal import Step


@dataclass(frozen=True)
class CompositeModel:
    """`outer(value + jacobian s) + linear . s + s' metric s / 2 + regularizer(x + s)`.

    The regulariser has no l2 part. A vector stands for a diagonal metric.
    """

    outer: Outer
    value: Vector
    jacobian: Matrix
    linear: Vector
    metric: Vector | Matrix
    regularizer: Regularizer
    x: Vector

    def __call__(self, point: Vector) -> float:
        return self.unregularized(point) + self.regularizer.value(point)

    def unregularized(self, point: Vector) -> float:
        s = point - self.x
        quadratic = float(s @ (self.linear + self.metric_times(s) / 2))
        return self.outer(self.value + self.jacobian @ s) + quadratic

    def metric_times(self, s: Vector) -> Vector:
        return self.metric * s if self.metric.ndim == 1 else self.metric @ s

    @property
    def diagonal(self) -> Vector:
        return self.metric if self.metric.ndim == 1 else self.metric.diagonal()

    @cached_property
    def slopes(self) -> Vector:
        """The expected size of a nonsmooth outer function's multipliers."""
        return np.maximum(np.abs(self.outer.multipliers(self.value)), min(self.outer.limit, 1.0))

    @cached_property
    def scale(self) -> float:
        """The expected size of the model's changes."""
        outer = float(np.abs(self.outer.multipliers(self.value) * self.value).max())
        rest = abs(self.regularizer.value(self.x)) + float(np.max(self.linear**2 / self.diagonal))
        if self.outer.smooth:
            return outer + rest or EPSILON**2
        if size := outer + rest or float(np.max(self.slopes * np.abs(self.value))):
            return size
        gains = self.slopes**2 * (self.jacobian**2 @ (1 / self.diagonal))
        return EPSILON * float(gains.max()) or 1.0

    def units(self, scale: float) -> Vector:
        """The changes of the outer function's inputs that change the model by about `scale`."""
        if self.outer.smooth:
            return np.full(len(self.value), max(np.sqrt(scale), scale / self.outer.limit))
        return scale / self.slopes

    def lengths(self, scale: float) -> Vector:
        """The same for the variables."""
        inputs = np.abs(self.jacobian / self.units(scale)[:, None]).max(axis=0)
        lengths: Vector = 1 / np.hypot(np.sqrt(self.diagonal / scale), inputs)
        return lengths

    def rounding(self, step: Step) -> float:
        """The error of the model's value at the step."""
        reach = np.abs(self.x) + np.abs(step.x)
        inputs = np.abs(self.value) + np.abs(self.jacobian) @ reach
        slopes = np.abs(self.linear) + np.abs(self.metric_times(step.x - self.x))
        multipliers = np.maximum(
            np.abs(step.multipliers), ROUNDING * inputs if self.outer.smooth else self.slopes
        )
        terms = multipliers @ inputs + slopes @ reach
        return ROUNDING * float(terms + abs(self.regularizer.value(step.x)))

    def step(self, point: Vector, multipliers: Vector) -> Step:
        """The step to a feasible point. Its error is the duality gap."""
        s, outer, regularizer = point - self.x, self.outer, self.regularizer
        u, multipliers = self.value + self.jacobian @ s, outer.nearest_multipliers(multipliers)
        slope = multipliers @ self.jacobian + self.linear + self.metric_times(s)
        # The prox gives the subgradient that best cancels the slope. It moves the point by about
        # its own size, so that neither is lost in the other's rounding.
        lengths = self.lengths(self.scale)
        reach, pull = np.abs(point) + lengths, np.abs(slope) + self.scale / lengths
        length = regularizer.shared(reach) / regularizer.shared(pull)
        support = regularizer.prox(point - length * slope, length)
        residual = (point - support) / length
        gap = outer(u) - outer.dual_value(multipliers, u)
        gap += regularizer.value(point) - regularizer.value(support)
        gap += float((residual - slope) @ (support - point)) + self._gain(residual)
        return Step(point, max(self(self.x) - self(point), 0.0), max(gap, 0.0), multipliers)

    def no_step(self) -> Step:
        return self.step(self.x, self.outer.multipliers(self.value))

    def least_squares_step(self) -> Step | None:
        """A sum of squares needs no cone program, unless the regulariser has a say."""
        if not self.outer.smooth or self.outer.limit < np.inf or self.regularizer.value(self.x):
            return None
        root = np.diag(np.sqrt(self.metric)) if self.metric.ndim == 1 else self._root
        shift = lapack.dtrtrs(root, self.linear, lower=True)[0]
        stacked = np.block([[self.jacobian, self.value[:, None]], [root.T, shift[:, None]]])
        factor = np.asarray(np.linalg.qr(stacked, mode="r"))[: self.x.size]
        s = -lapack.dtrtrs(factor[:, :-1], factor[:, -1])[0]
        point = self.x + s
        if not np.isfinite(s).all() or (self.regularizer.prox(point, 1.0) != point).any():
            return None
        step = self.step(point, self.value + self.jacobian @ s)
        return step if step.error <= self.rounding(step) else None

    def _gain(self, slope: Vector) -> float:
        """The most that a step can gain from this slope against the metric."""
        if self.metric.ndim == 1:
            return float(slope @ (slope / self.metric)) / 2
        whitened = lapack.dtrtrs(self._root, slope, lower=True)[0]
        return float(whitened @ whitened) / 2

    @cached_property
    def _root(self) -> Matrix:
        return np.asarray(np.linalg.cholesky(self.metric), dtype=np.float64)
