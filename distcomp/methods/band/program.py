"""A band's model as a program of hinges, and its solution in the problem's own terms."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, TINY, Array, Matrix, Vector
from distcomp.methods.band import hinges
from distcomp.methods.band.hinges import Entries, Linearised, Program
from distcomp.methods.band.mandate import LEAST_WEIGHT, Extension
from distcomp.methods.band.model import BandModel
from distcomp.problems.risk.band import Threshold
from distcomp.problems.risk.envelope import DualSums
from distcomp.problems.risk.mandate.goal import Multipliers

# The interior-point method's start, by trial: its gap, the dual of a bound, the sum of the duals of
# hard rows, and EVaR's least z. And a bound's weight in the barrier, where a row's is 1.
FIRST_GAP, BOUND_DUAL, ROWS_DUAL, FIRST_Z, BOUND_BARRIER = 3.0, 0.3, 3.0, 0.3, 5.0
# For each row, z's weight in the barrier where other rows are to get the same kind of dual weights.
# Those of the central path are then exponentials too.
Z_BARRIER = 10.0
# A warm start that needs more steps than this is given up.
WARM_STEPS = 25
# A tail of less than this share of a band is taken whole.
EXTREME = 0.2
# Rows tie where this share of the dual weight is free to move, among so many for each variable.
TIED, TIED_ROWS = 0.2, 4
# A variable is nearly on a bound once its distance is this share of its dual.
NEARLY_ON = 0.1
# The threshold may move this many times the trust radius.
THRESHOLD_RADIUS = 1e3
# What the trust region holds back is extrapolated to the bounds, or to this many radii or units.
FAR = 1e3
# In the program's units: a variable this near a bound or a kink is put on it; and the least z.
ON_BOUND, LEAST_Z = 1e-9, 1e-15
# Above this z, in those units, EVaR is smooth enough that no rows tie.
SMOOTH_Z = 1e-3
# Beside an l1 penalty, dual weights must leave this many times their rounding error to spare,
# and the interior-point method's own error.
SPARE, DUAL_ERROR = 4.0, 1e-11


@dataclass(frozen=True)
class Solution:
    model: BandModel
    weights: Vector
    # The objective is this plus the model's scale times the program's.
    constant: float
    # For each of the last hinges, how far it would be moved out if it is the trust region's.
    reach: Vector
    mandate: Extension | None
    state: Linearised

    @cached_property
    def multipliers(self) -> Multipliers | None:
        if self.mandate is None:
            return None
        multipliers = self.mandate.multipliers(self.state)
        if len(self.model.free) == self.model.at.x.size:
            return multipliers
        return self.mandate.multipliers(self.state, self._mandates_gradient(multipliers))

    @property
    def reduction(self) -> float:
        """Of the objective, with a charge for any risk over a mandate's cap."""
        model = self.model
        multipliers = None if self.mandate is None else self.mandate.multipliers(self.state)
        return model.problem.merit(model.at, multipliers) - self.value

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
        """What the losses' curvature adds to the value."""
        y, is_linear = self.state.point.y, self.model.is_linear
        return 0.0 if is_linear else self.model.scale * float(y @ self.state.program.curved(y)) / 2

    @property
    def is_smooth(self) -> bool:
        return self.model.has_z and self.state.point.y[-1] > SMOOTH_Z

    @cached_property
    def ratios(self) -> Vector:
        """Each row's dual weight over its own."""
        model, count = self.model, len(self.weights)
        duals = self.state.duals[:count] / self.state.totals[:count]
        ratios = (
            duals * model.multiple / model.risk.aversion / np.maximum(self.weights, LEAST_WEIGHT)
        )
        return np.minimum(ratios, model.risk.cap)

    def reduced_gradient(self) -> Vector:
        """The Lagrangian's in all variables, without l1 and the bounds."""
        if self.multipliers is not None:
            return self._mandates_gradient(self.multipliers)
        model, risk, x, sums = self.model, self.model.risk, self.point(polished=False), self._sums
        of_mean = risk.mean_weight - risk.aversion * risk.about_mean * sums.mass
        gradient = of_mean * model.at.band.mean_gradient + risk.aversion * sums.gradient
        if not model.is_linear:
            gradient += model.curvature.times(x - model.at.x)
        if model.sets.budget is not None and len(model.free):
            gradient += self.state.point.multipliers[0] * model.scale / model.steps.max()
        return gradient + model.ridge * x

    def _mandates_gradient(self, multipliers: Multipliers) -> Vector:
        model = self.model
        assert model.goal is not None
        plane = model.goal.plane(model.problem.term_plane(model.at, self._sums), multipliers)
        return plane.gradient + multipliers.budget + model.ridge * self.point(polished=False)

    @cached_property
    def _sums(self) -> DualSums:
        model, weights = self.model, self.weights
        return model.rest(weights).plus(model.sums(weights, weights * self.ratios))

    @property
    def has_ties(self) -> bool:
        """Whether much of the dual weight lies on rows that are at neither of its limits."""
        if self.model.has_z:
            return not self.is_smooth
        counts, duals = self.model.counts, self.weights * self.ratios
        loose = duals * (1 - self.ratios / self.model.risk.cap)
        # Without ties, about one row for each variable is at the threshold.
        rows = loose.sum() ** 2 / ((loose**2 / counts).sum() + TINY)
        return bool(loose.sum() > TIED * duals.sum() and rows > TIED_ROWS * len(self.state.point.y))

    def centred(self) -> "Solution":
        """Tied rows are smoothed alike, so that a pass can give all rows the same dual weights."""
        state, count = self.state, len(self.weights)
        if self.has_ties and math.isfinite(self.model.risk.cap):
            barriers, weights = state.program.barriers.copy(), state.program.weights[:count]
            barriers[:count] = weights / weights.mean()
            state = Linearised(replace(state.program, barriers=barriers), state.point)
        return replace(self, state=hinges.centred(state))

    def point(self, polished: bool, sparse: bool = False) -> Vector:
        """If `sparse`, variables that are heading for a bound or a kink are put there."""
        model, sets = self.model, self.model.sets
        x, loose = model.at.x.copy(), np.zeros(len(model.at.x), bool)
        loose[model.free] = True
        x[model.free] += model.steps * self.state.point.y[: len(model.free)]
        x = np.clip(x, sets.lower, sets.upper)
        kink = np.where((sets.l1 > 0) & (sets.lower <= 0) & (sets.upper >= 0), 0.0, np.inf)
        # On the central path, distance times dual is the barrier parameter.
        barrier = BOUND_BARRIER * self.state.gap / self.state.program.barrier_weight
        within = (
            max(ON_BOUND, math.sqrt(NEARLY_ON * barrier)) if sparse and not polished else ON_BOUND
        )
        if (goal := model.goal) is not None:
            if polished or sparse:
                settled = goal.settled(x, within * model.unit / model.sizes, sets.l1)
                if polished or goal.region.holds(settled):
                    return settled
            return goal.region.project(x)
        for limit in (sets.lower, sets.upper, kink) if polished or sparse else ():
            near = np.abs(x - limit) * model.sizes < within * model.unit
            x, loose = np.where(near & loose, limit, x), loose & ~near
        if sets.budget is not None and loose.any():
            room = loose * np.minimum(np.minimum(x - sets.lower, sets.upper - x), abs(x) + TINY)
            x += (sets.budget - x.sum()) * (room / (room.sum() or 1.0))
        return model.problem.regularizer.project(x)

    def threshold(self, polished: bool, size: int) -> Threshold:
        model, state, y = self.model, self.state, self.state.point.y
        loss = model.at.band.duals.centre + model.loss_unit * float(y[len(model.free)])
        if model.has_z:
            return Threshold(loss, model.loss_unit * max(float(y[-1]), LEAST_Z))
        is_extreme = model.counts @ self.ratios / model.risk.cap < EXTREME * size
        if polished or is_extreme:
            return Threshold(loss, is_extreme=bool(is_extreme and not model.risk.about_mean))
        # The smoothing of the rows that stand for most of the dual weight that is free to move.
        say = self.weights * np.minimum(self.ratios, model.risk.cap - self.ratios)
        typical = np.quantile(
            state.program.smoothings[: len(say)], 0.5, weights=say + TINY, method="inverted_cdf"
        )
        barrier = state.gap / state.program.barrier_weight / state.totals[0]
        return Threshold(loss, model.loss_unit * typical * barrier)


def solve_model(
    model: BandModel,
    weights: Vector,
    radius: float,
    enough: Callable[[Solution], bool],
    start: Solution | None = None,
    extends: bool = True,
    least_gap: float = 0.0,
) -> Solution:
    """With these weights of the rows. No variable moves a score by more than about `radius`.

    It `extends` where the dual weights are to be carried over to other rows.
    """
    program, reach = _program(model, weights, radius, extends)
    program, constant, mandate = _with_objective(model, weights, program)
    solution = partial(Solution, model, weights, constant, reach, mandate)

    def is_enough(state: Linearised) -> bool:
        return enough(solution(state))

    if start is not None:
        found = hinges.solved(program, start.state.point, is_enough, WARM_STEPS)
        if found.error < hinges.NEAR:
            return solution(found)
    y = np.zeros(len(program.linear))
    if model.has_z:
        y[-1] = max(model.at.selection.threshold.smoothing / model.loss_unit, FIRST_Z)
    return solution(
        hinges.solved(
            program, hinges.starting_point(program, y, FIRST_GAP), is_enough, least_gap=least_gap
        )
    )


def _program(
    model: BandModel, weights: Vector, radius: float, extends: bool
) -> tuple[Program, Vector]:
    """With a solution's reach. Its linear term is that of the penalties alone."""
    risk, count, l1 = model.risk, len(weights), _milder_l1(model)
    part, hard = risk.aversion / model.multiple, math.isinf(risk.cap)
    caps = np.full(count, ROWS_DUAL / count) if hard else risk.cap * weights
    if not (hard or risk.about_mean):
        # No row can have more than all the dual weight, and a far higher cap only slows the steps.
        caps = np.minimum(caps, 2 * (1 + abs(model.rest(weights).mass)))
    entries, others, reach = _entries(model, l1, radius, extends)
    # An l1 term is a hinge less a linear one.
    slopes = (model.ridge * model.at.x - l1)[model.free] * model.steps / model.scale
    linear = np.append(slopes, np.zeros(model.extra))
    equations, targets = _equations(model)
    program = Program(
        linear,
        model.hessian,
        equations,
        targets,
        model.rows,
        entries,
        offsets=np.append(model.excess / model.loss_unit, others[0]),
        weights=np.append(np.maximum(part * caps, LEAST_WEIGHT), others[1]),
        hard=np.append(np.full(count, hard), others[2]),
        # A relaxation keeps the estimate's smoothing of each row, and so can go on from its point.
        barriers=np.append(np.ones(count) if hard else weights / model.sampled, others[-1]),
        log_weights=np.log(np.maximum(part * weights, LEAST_WEIGHT)) if model.has_z else None,
    )
    return program, reach


def _with_objective(
    model: BandModel, weights: Vector, program: Program
) -> tuple[Program, float, Extension | None]:
    """With the mean loss and the risk term's linear part, and with a solution's constant."""
    risk, band, x, rest = model.risk, model.at.band, model.at.x, model.rest(weights)
    of_threshold = (not risk.about_mean) - rest.mass
    of_z = (risk.entropy_limit or 0.0) - 1 + rest.mass - rest.entropy
    last = np.array([of_threshold, of_z][: model.extra]) / model.multiple
    linear = risk.aversion * np.append(rest.gradient[model.free] * model.steps / model.scale, last)
    constant = risk.aversion * (rest.excess + (not risk.about_mean) * band.duals.centre)
    penalties = model.problem.regularizer.value(x)
    penalties -= float((_milder_l1(model) * (abs(x) + x))[model.free].sum())
    if model.goal is not None:
        mandate = Extension(model, model.goal, program)
        program, constant = mandate.program(linear, constant)
        return program, constant + penalties, mandate
    mean = band.mean_gradient[model.free] * model.steps / model.scale
    linear[: len(mean)] += risk.mean_weight * mean
    constant += risk.mean_weight * band.mean + penalties
    return replace(program, linear=program.linear + linear), constant, None


def _milder_l1(model: BandModel) -> Vector:
    factors = (model.multiple + model.risk.aversion) * model.at.band.extents.steepest
    spare = factors * (SPARE * LONG_ROUNDING * model.largest + DUAL_ERROR * model.sizes)
    l1: Vector = np.maximum(model.sets.l1 - spare, model.sets.l1 / 2)
    return l1


def _entries(
    model: BandModel, l1: Vector, radius: float, extends: bool
) -> tuple[Entries, list[Array], Vector]:
    """The hinges of l1, of z's sign and of the bounds, which the trust region tightens."""
    free, steps, count = model.free, model.steps, len(model.free)
    x, penalised = model.at.x[free], np.flatnonzero(l1[free])
    weights = np.maximum(2 * l1[free] * steps / model.scale, LEAST_WEIGHT)
    # Each has variables, signs, offsets, weights, hardness and weights in the barrier.
    groups: list[tuple[Array, ...]] = [
        (penalised, 1.0, (x / steps)[penalised], weights[penalised], False, BOUND_BARRIER)
    ]
    if model.has_z:
        barrier = Z_BARRIER * len(model.shares) if extends else BOUND_BARRIER
        groups.append(
            (np.array([count + 1]), -1.0, 0.0, model.risk.aversion / model.multiple, True, barrier)
        )
    most = np.append(
        np.full(count, radius / model.unit), THRESHOLD_RADIUS * max(radius / model.unit, 1.0)
    )
    reach = []
    for sign, bound in ((-1.0, model.sets.lower), (1.0, model.sets.upper)):
        room = np.append(sign * (bound[free] - x) / steps, np.inf)
        groups.append(
            (np.arange(count + 1), sign, -np.minimum(room, most), BOUND_DUAL, True, BOUND_BARRIER)
        )
        reach.append(
            np.maximum(np.where(room < np.inf, room, FAR * np.maximum(most, 1.0)) - most, 0.0)
        )
    variables, signs, *columns = map(
        np.concatenate, zip(*(np.broadcast_arrays(*each) for each in groups), strict=True)
    )
    return Entries(variables, signs), columns, np.concatenate(reach)


def _equations(model: BandModel) -> tuple[Matrix, Vector]:
    """The budget, and that the threshold is the mean."""
    rows, targets, band, steps = [], [], model.at.band, model.steps
    if model.sets.budget is not None and len(steps):
        rows.append(np.append(steps / steps.max(), np.zeros(model.extra)))
        targets.append((model.sets.budget - model.at.x.sum()) / steps.max())
    if model.risk.about_mean:
        rows.append(np.append(-band.mean_gradient[model.free] * steps / model.loss_unit, 1.0))
        targets.append((band.mean - band.duals.centre) / model.loss_unit)
    return np.reshape(rows, (len(rows), len(steps) + model.extra)), np.array(targets)
