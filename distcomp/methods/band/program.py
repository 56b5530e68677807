"""A band's model as a program of hinges."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Array, Matrix, Vector
from distcomp.methods.band import hinges
from distcomp.methods.band.hinges import Entries, Exponentials, Linearised, Program
from distcomp.methods.band.limits import LEAST_WEIGHT, Extension
from distcomp.methods.band.model import BandModel
from distcomp.methods.band.solution import BOUND_BARRIER, Solution
from distcomp.methods.band.tail import TailModel
from distcomp.problems.risk.tail import DualSums

# The interior-point method's start, by trial: its gap, the dual of a bound, the sum of the duals of
# hard rows, and EVaR's least z.
FIRST_GAP, BOUND_DUAL, ROWS_DUAL, FIRST_Z = 3.0, 0.3, 3.0, 0.3
# For each row, z's weight in the barrier where other rows are to get the same kind of dual weights.
# Those of the central path are then exponentials too.
Z_BARRIER = 10.0
# A warm start that needs more steps than this is given up.
WARM_STEPS = 25
# The threshold may move this many times the trust radius.
THRESHOLD_RADIUS = 1e3
# What the trust region holds back is extrapolated to the bounds, or to this many radii or units.
FAR = 1e3
# Beside an l1 penalty, dual weights must leave this many times their rounding error to spare,
# and the interior-point method's own error.
SPARE, DUAL_ERROR = 4.0, 1e-11


def solve_model(
    model: BandModel,
    relaxed: bool,
    radius: float,
    enough: Callable[[Solution], bool],
    start: Solution | None = None,
    extends: bool = True,
    least_gap: float = 0.0,
) -> Solution:
    """The relaxation or the estimate. No variable moves a score by more than about `radius`.

    It `extends` where the dual weights are to be carried over to other rows.
    """
    rests = [each.rest(relaxed) for each in model.tails]
    program, reach = _program(model, relaxed, rests, radius, extends)
    extension, x = Extension(model, program), model.at.x
    program, constant = extension.program(*_affine_parts(model, rests))
    constant += model.problem.regularizer.value(x)
    constant -= float((_milder_l1(model) * (abs(x) + x))[model.free].sum())
    solution = partial(Solution, model, relaxed, constant, reach, extension)

    def is_enough(state: Linearised) -> bool:
        return enough(solution(state))

    if start is not None:
        found = hinges.solved(program, start.state.point, is_enough, WARM_STEPS)
        if found.error < hinges.NEAR:
            return solution(found)
    y = np.zeros(len(program.linear))
    for tail, z in _zs(model):
        y[z] = max(tail.tail.selection.threshold.smoothing / model.loss_unit, FIRST_Z)
    first = hinges.starting_point(program, y, FIRST_GAP)
    return solution(hinges.solved(program, first, is_enough, least_gap=least_gap))


def _zs(model: BandModel) -> list[tuple[TailModel, int]]:
    places = zip(model.tails, model.firsts, strict=True)
    return [(tail, len(model.free) + first + 1) for tail, first in places if tail.has_z]


def _program(
    model: BandModel, relaxed: bool, rests: list[DualSums], radius: float, extends: bool
) -> tuple[Program, Vector]:
    """With a solution's reach. Its linear term is that of the penalties alone."""
    l1, groups, exponentials, zs = _milder_l1(model), [], [], dict(_zs(model))
    for tail, span, rest in zip(model.tails, model.spans, rests, strict=True):
        risk, weights, part = tail.risk, tail.weights(relaxed), tail.weight / model.multiple
        count, hard = len(weights), math.isinf(risk.cap)
        caps = np.full(count, ROWS_DUAL / count) if hard else risk.cap * weights
        if not (hard or risk.about_mean):
            # No row can have more than all the dual weight, and a far higher cap only slows steps.
            caps = np.minimum(caps, 2 * (1 + abs(rest.mass)))
        # A relaxation keeps the estimate's smoothing of each row, and so can go on from its point.
        barriers = np.ones(count) if hard else weights / tail.sampled
        own = np.maximum(part * caps, LEAST_WEIGHT), np.full(count, hard), barriers
        groups.append((tail.excess / model.loss_unit, *own))
        if tail.has_z:
            logs = np.log(np.maximum(part * weights, LEAST_WEIGHT))
            exponentials.append(Exponentials(span, zs[tail], logs))
    entries, others, reach = _entries(model, l1, radius, extends)
    offsets, weights, hardness, barriers = map(np.concatenate, zip(*groups, others, strict=True))
    # An l1 term is a hinge less a linear one.
    linear = model.row(model.ridge * model.at.x - l1) / model.scale
    equations, targets = _equations(model)
    terms = model.rows, entries, offsets, weights, hardness, barriers, tuple(exponentials)
    return Program(linear, model.hessian, equations, targets, *terms), reach


def _affine_parts(model: BandModel, rests: list[DualSums]) -> tuple[Matrix, Vector]:
    """Of each output, in the program's variables: all but the hinges of the bands' rows."""
    at, (constants, jacobian) = model.at, model.tangents
    linear, constants = np.array(list(map(model.row, jacobian))), constants.copy()
    for tail, first, rest in zip(model.tails, model.firsts, rests, strict=True):
        whole, row = not tail.risk.about_mean, model.row(rest.gradient)
        of_z = (tail.risk.entropy_limit or 0.0) - 1 + rest.mass - rest.entropy
        own = model.loss_unit * np.array([whole - rest.mass, of_z][: tail.extra])
        row[len(model.free) + first :][: tail.extra] = own
        linear[at.rows] += np.outer(at.weights[:, tail.column], row)
        level = rest.excess + whole * tail.band.duals.centre
        constants[at.rows] += at.weights[:, tail.column] * level
    return linear, constants


def _milder_l1(model: BandModel) -> Vector:
    factors = model.multiple + sum(each.weight for each in model.tails)
    spare = SPARE * LONG_ROUNDING * model.largest + DUAL_ERROR * model.sizes
    spare *= factors * model.at.extents.steepest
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
    for tail, z in _zs(model):
        barrier = Z_BARRIER * len(tail.shares) if extends else BOUND_BARRIER
        groups.append((np.array([z]), -1.0, 0.0, tail.weight / model.multiple, True, barrier))
    limited = np.append(np.arange(count), count + np.array(model.firsts))
    most = (
        np.where(limited < count, radius, THRESHOLD_RADIUS * max(radius, model.unit)) / model.unit
    )
    reach = []
    for sign, bound in ((-1.0, model.sets.lower), (1.0, model.sets.upper)):
        room = np.append(sign * (bound[free] - x) / steps, [np.inf] * len(model.tails))
        groups.append((limited, sign, -np.minimum(room, most), BOUND_DUAL, True, BOUND_BARRIER))
        reach.append(
            np.maximum(np.where(room < np.inf, room, FAR * np.maximum(most, 1.0)) - most, 0.0)
        )
    variables, signs, *columns = map(
        np.concatenate, zip(*(np.broadcast_arrays(*each) for each in groups), strict=True)
    )
    return Entries(variables, signs), columns, np.concatenate(reach)


def _equations(model: BandModel) -> tuple[Matrix, Vector]:
    """The budget, and that a threshold is the mean."""
    rows, targets, steps = [], [], model.steps
    if model.sets.budget is not None and len(steps):
        rows.append(np.append(steps / steps.max(), np.zeros(model.extra)))
        targets.append((model.sets.budget - model.at.x.sum()) / steps.max())
    for tail, first in zip(model.tails, model.firsts, strict=True):
        if tail.risk.about_mean:
            rows.append(-model.row(tail.band.mean_gradient) / model.loss_unit)
            rows[-1][len(steps) + first] = 1.0
            targets.append((tail.band.mean - tail.band.duals.centre) / model.loss_unit)
    return np.reshape(rows, (len(rows), len(steps) + model.extra)), np.array(targets)
