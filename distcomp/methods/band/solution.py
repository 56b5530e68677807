"""The solution of a band's program, in the problem's own terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcomp.core.arrays import TINY, Matrix, Vector
from distcomp.core.jacobians import dense
from distcomp.methods.band import hinges
from distcomp.methods.band.hinges import Linearised
from distcomp.methods.band.limits import LEAST_WEIGHT, Extension
from distcomp.methods.band.model import BandModel, Multipliers
from distcomp.methods.band.tail import TailModel
from distcomp.problems.risk.tail import DualSums
from distcomp.risks.envelope import Threshold

# A bound's weight in the barrier, where a row's is 1.
BOUND_BARRIER = 5.0
# A tail of less than this share of a band is taken whole.
EXTREME = 0.2
# Rows tie where this share of the dual weight is free to move, among so many for each variable.
TIED, TIED_ROWS = 0.2, 4
# A variable is nearly on a bound once its distance is this share of its dual.
NEARLY_ON = 0.1
# In the program's units: a variable this near a bound or a kink is put on it; and the least z.
ON_BOUND, LEAST_Z = 1e-9, 1e-15
# A row or a constraint with less than this share of the usual dual weight to spare holds nothing.
ON_KINK = 1e-4
# Above this z, in those units, EVaR is smooth enough that no rows tie.
SMOOTH_Z = 1e-3


@dataclass(frozen=True)
class TailSolution:
    tail: TailModel
    weights: Vector
    # Each row's dual weight over its own.
    ratios: Vector
    # The threshold's step, and any `z`.
    own: Vector
    # The tail's weight in the Lagrangian, over the foreseen one.
    total: float
    # Whether only caps with room to spare have it, so that nothing pins its threshold.
    is_slack: bool

    @property
    def is_smooth(self) -> bool:
        return self.tail.has_z and self.own[-1] > SMOOTH_Z

    @property
    def room(self) -> Vector:
        """By how much each of the ratios can change in both directions."""
        return np.minimum(self.ratios, self.tail.risk.cap - self.ratios)

    def has_ties(self, variables: int) -> bool:
        """Whether much of the dual weight lies on rows that are at neither of its limits."""
        if self.is_slack or self.tail.has_z:
            return not (self.is_slack or self.is_smooth)
        duals = self.weights * self.ratios
        loose = duals * (1 - self.ratios / self.tail.risk.cap)
        # Without ties, about one row for each variable is at the threshold.
        rows = loose.sum() ** 2 / ((loose**2 / self.tail.counts).sum() + TINY)
        return bool(loose.sum() > TIED * duals.sum() and rows > TIED_ROWS * variables)


@dataclass(frozen=True)
class Solution:
    model: BandModel
    relaxed: bool
    # The objective is this plus the model's scale times the program's.
    constant: float
    # For each of the last hinges, how far it would be moved out if it is the trust region's.
    reach: Vector
    extension: Extension
    state: Linearised

    @cached_property
    def multipliers(self) -> Multipliers:
        multipliers = self.extension.multipliers(self.state)
        if len(self.model.free) == self.model.at.x.size or not self.extension.kinks:
            return multipliers
        return self.extension.multipliers(self.state, self._gradient(multipliers))

    @property
    def reduction(self) -> float:
        """Of the merit."""
        at = self.model.at
        merit = (
            self.extension.multipliers(self.state).merit(at)
            if len(at.constraints)
            else at.objective
        )
        return merit - self.value

    @property
    def value(self) -> float:
        return self.constant + self.model.scale * self.state.value

    @property
    def error(self) -> float:
        return self.model.scale * self.state.error

    @property
    def least(self) -> float:
        """What the model does not fall below, also outside the trust region."""
        count, point = len(self.reach), self.state.point
        duals = (self.state.program.weights * point.shares)[-count:]
        # The barrier gives every hinge some dual weight.
        binding = point.below[-count:] < -self.state.program.offsets[-count:] / 2
        return self.value - self.error - self.model.scale * float(duals @ (binding * self.reach))

    @property
    def curvature(self) -> float:
        """What the curvature of the losses and of the smooth terms adds to the value."""
        y, model = self.state.point.y, self.model
        return model.scale * float(y @ self.state.program.curved(y)) / 2 if model.curvature else 0.0

    @cached_property
    def tails(self) -> list[TailSolution]:
        model, state, found = self.model, self.state, []
        is_held = self.extension.held_tails(state)
        for tail, span, first, held in zip(
            model.tails, model.spans, model.firsts, is_held, strict=True
        ):
            weights, totals = tail.weights(self.relaxed), state.totals[span]
            duals = state.duals[span] / totals * model.multiple / tail.weight
            ratios = np.minimum(duals / np.maximum(weights, LEAST_WEIGHT), tail.risk.cap)
            own = state.point.y[len(model.free) + first :][: tail.extra]
            found.append(TailSolution(tail, weights, ratios, own, float(totals[0]), not held))
        return found

    @cached_property
    def sums(self) -> list[DualSums]:
        """Of each tail's dual weights, over all rows."""
        return [each.tail.dual_sums(self.relaxed, each.ratios) for each in self.tails]

    @property
    def is_smooth(self) -> bool:
        model, y = self.model, self.state.point.y[len(self.model.free) :]
        places = zip(model.tails, model.firsts, strict=True)
        return all(tail.has_z and y[first + 1] > SMOOTH_Z for tail, first in places)

    @property
    def has_ties(self) -> bool:
        return any(each.has_ties(len(self.state.point.y)) for each in self.tails)

    def reduced_gradient(self) -> Vector:
        """The Lagrangian's in all variables, without l1 and the bounds."""
        return self._gradient(self.multipliers)

    def _gradient(self, multipliers: Multipliers) -> Vector:
        model, at, x = self.model, self.model.at, self.point(polished=False)
        weights = model.problem.goal.split(multipliers.outputs, at.weights)
        gradient = model.problem.proofs.tangent(at, *weights, self.sums)[1]
        gradient += model.region.slopes(multipliers.region, at.cost_weight)
        return gradient + model.curved(x - at.x) + multipliers.budget + model.ridge * x

    def normals(self, x: Vector) -> Matrix:
        """Of all that holds `x`. The rows on a kink must keep their losses equal."""
        model, region = self.model, self.model.region
        every, units = np.arange(x.size), np.ones(x.size)
        found = [np.eye(x.size)[~region.is_loose(x)], region.normals(x)]
        found += [units[None]] * (model.sets.budget is not None)
        found.append(model.at.jacobian[1:][self.multipliers.constraints > ON_KINK * model.foreseen])
        for each in self.tails:
            if not (each.is_slack or each.is_smooth):
                rows = each.tail.rows.scaled(each.tail.rows.slopes, every, units)
                on_kink = dense(rows[each.room > ON_KINK])
                found.append(on_kink[1:] - on_kink[:1])
        return np.vstack(found)

    def centred(self) -> "Solution":
        """Tied rows are smoothed alike, so that a pass can give all rows the same dual weights."""
        state, barriers = self.state, self.state.program.barriers.copy()
        for each, span in zip(self.tails, self.model.spans, strict=True):
            if each.has_ties(len(state.point.y)) and math.isfinite(each.tail.risk.cap):
                barriers[span] = state.program.weights[span] / state.program.weights[span].mean()
        if not np.array_equal(barriers, state.program.barriers):
            state = Linearised(replace(state.program, barriers=barriers), state.point)
        return replace(self, state=hinges.centred(state))

    def point(self, polished: bool, sparse: bool = False) -> Vector:
        """If `sparse`, variables that are heading for a bound or a kink are put there."""
        model, region, x = self.model, self.model.region, self.model.at.x.copy()
        x[model.free] += model.steps * self.state.point.y[: len(model.free)]
        # On the central path, distance times dual is the barrier parameter.
        barrier = BOUND_BARRIER * self.state.gap / self.state.program.barrier_weight
        within = ON_BOUND if polished else max(ON_BOUND, math.sqrt(NEARLY_ON * barrier))
        units = model.unit / model.sizes
        settled = region.settled(x, (polished or sparse) * within * units)
        return settled if polished or region.holds(settled) else region.settled(x, 0 * units)

    def thresholds(self, x: Vector, polished: bool, size: int) -> Iterator[Threshold]:
        """For the pass at `x`."""
        model, state = self.model, self.state
        for each, span in zip(self.tails, model.spans, strict=True):
            tail, risk = each.tail, each.tail.risk
            loss = tail.band.duals.centre + model.loss_unit * float(each.own[0])
            is_extreme = tail.counts @ each.ratios / risk.cap < EXTREME * size
            if each.is_slack:
                yield tail.threshold_at(x)
            elif tail.has_z:
                yield Threshold(loss, model.loss_unit * max(float(each.own[1]), LEAST_Z))
            elif polished or is_extreme:
                yield Threshold(loss, is_extreme=bool(is_extreme and not risk.about_mean))
            else:
                # The smoothing of the rows that stand for most of the dual weight that can move.
                smoothings, weights = (
                    state.program.smoothings[span],
                    each.weights * each.room + TINY,
                )
                typical = np.quantile(smoothings, 0.5, weights=weights, method="inverted_cdf")
                barrier = state.gap / state.program.barrier_weight / each.total
                yield Threshold(loss, model.loss_unit * typical * barrier)
