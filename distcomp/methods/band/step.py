"""The next point from a band's model, and what the model says of the optimum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.methods.band.levelling import levelled
from distcomp.methods.band.model import BandModel, Multipliers
from distcomp.methods.band.program import solve_model
from distcomp.methods.band.selection import next_selection, rows_to_keep
from distcomp.methods.band.solution import Solution
from distcomp.methods.band.tail import KnownDuals, TailModel
from distcomp.methods.band.working_set import LEAST_ADDED, first_working_set, next_working_set
from distcomp.problems.minorant import Minorant
from distcomp.problems.risk.band import Selection
from distcomp.problems.risk.tail import band_size

# In the program's units: the error at which rounding is all that is left, and the least error at
# which rounding leaves the losses of tied rows apart.
EXACT, APART = 1e-13, 1e-9
# An estimate is solved to this share of its predicted reduction, as its sampling error is larger.
ROUGH = 1e-2
# The relaxation is worth solving where the dual weight that the estimate moves among the rows left
# out is at most this share of what the band's own rows could take up.
WITHIN_REACH = 0.5
# The next step is expected to be at most this share of this one, and less where many rows changed
# their dual weights, as its length is this one's sampling error.
CONTRACTION = 0.3
# A floor still holds if the losses curve about this many times less than the model has it.
DOUBT = 4.0
# A band is sized for this many times the variables that are off their bounds.
ROOM = 2


@dataclass(frozen=True)
class Step:
    x: Vector
    # For the pass at `x`, and the model there: one for each tail.
    selections: list[Selection]
    known: list[KnownDuals]
    # The model's value at `x`, its least value anywhere, and the error in solving it.
    value: float
    least: float
    error: float
    # What the losses' curvature adds to that value.
    curvature: float
    # The relaxation's optimum, or minus infinity where it was not solved.
    floor: float
    plane: Minorant
    # The longest move of a variable, in the scores' units.
    length: float
    # The size of the objective's terms, here and at `x`.
    scale: float
    multipliers: Multipliers
    # The Lagrangian's gradient, and for a ratio, the plane below its risk.
    slopes: Vector
    risk_plane: Minorant | None
    # A curvature for each variable, by which a unit of it changes the objective by its scale.
    scaling: Vector
    # As in a `Relaxation`.
    hessian: Matrix | None
    normals: Matrix

    @property
    def size(self) -> int:
        return sum(each.size for each in self.selections)

    @property
    def is_central(self) -> bool:
        return self.selections[0].is_central


def step_from(
    model: BandModel, radius: float, tol: float, growth: int, seed: int, is_sample: bool
) -> Step:
    """A sample's optimum is only a start, so its step stays rough."""
    problem, at, scale = model.problem, model.at, model.scale
    is_whole = model.is_complete and not is_sample
    allowed = tol * abs(at.objective) + EXACT * scale

    def is_exact(solution: Solution) -> bool:
        return solution.error <= EXACT * scale

    def is_rough(solution: Solution) -> bool:
        least = EXACT if solution.is_smooth else APART
        return solution.error <= max(least * scale, ROUGH * abs(solution.reduction))

    def solve(relaxed: bool, exactly: bool, start: Solution | None = None) -> Solution:
        working = model.on(first_working_set(model)) if start is None else start.model
        # With the same smoothing in each epoch, tied rows keep their order.
        least_gap = 0.0 if exactly or all(each.has_z for each in model.tails) else APART / 2
        enough = is_exact if exactly else is_rough
        while True:
            solution = solve_model(working, relaxed, radius, enough, start, not is_whole, least_gap)
            if (wider := next_working_set(solution)) is None:
                return solution
            working, start = model.on(wider), None

    # 1. Solve the unbiased estimate.
    chosen = proof = estimate = solve(relaxed=False, exactly=is_whole)
    changes = [
        (tail.sampled - tail.shares) * np.abs(each.ratios - tail.ratios)
        for tail, each in zip(model.tails, estimate.tails, strict=True)
    ]
    within_reach = all(
        each.is_slack or change.sum() <= WITHIN_REACH * (each.tail.shares @ each.room)
        for each, change in zip(estimate.tails, changes, strict=True)
    )
    is_near, polished = estimate.reduction <= allowed + estimate.error, is_whole
    # 2. If the rows left out hardly matter, solve the relaxation. It may have the same optimum.
    if not (is_whole or is_sample) and (is_near or within_reach):
        proof = solve(relaxed=True, exactly=True, start=estimate)
        if proof.least >= estimate.least - estimate.error - EXACT * scale:
            chosen, polished = proof, True
        else:
            polished = estimate.is_smooth and estimate.error <= ROUGH * allowed + EXACT * scale
    # 3. Short of the end, ties are best seen from the central path.
    if not polished:
        chosen = chosen.centred()
    # A band that has had to grow may have ties that do not show.
    x = chosen.point(polished, sparse=growth == 1 and not chosen.has_ties)
    if problem.linear is None and not is_near:
        # 4. Where the kinks curve, a straight step leaves them. Fletcher's second-order correction.
        working = chosen.model.corrected(x)
        again = solve_model(working, chosen.relaxed, radius, is_rough, chosen, not is_whole)
        corrected = again.point(polished, sparse=True)
        lengths = [np.linalg.norm((x - each) * model.sizes) for each in (corrected, at.x)]
        x = corrected if lengths[0] < lengths[1] else x

    proves = is_whole or proof is not estimate
    plane, slopes, risk_plane = _planes(proof, x, proves)
    is_in_doubt = is_near and problem.proofs.why_not_convex(range(len(at.weights))) is not None
    certain = [each.sampled == each.shares for each in model.tails]
    return Step(
        x,
        list(_selections(chosen, x, changes, polished, growth, seed, is_sample)),
        [
            KnownDuals(each.tail.band.places[own], each.ratios[own])
            for each, own in zip(chosen.tails, certain, strict=True)
        ],
        chosen.value,
        estimate.least,
        chosen.error,
        chosen.curvature,
        proof.least - DOUBT * proof.curvature if proves else -np.inf,
        plane,
        float((np.abs(x - at.x) * model.sizes).max()),
        min(scale, model.scale_at(x)),
        chosen.multipliers,
        slopes,
        risk_plane,
        scale * (model.sizes / model.unit) ** 2,
        model.measured_hessian() if is_in_doubt else None,
        chosen.normals(x) if is_in_doubt else np.zeros((0, x.size)),
    )


def _planes(solved: Solution, x: Vector, proves: bool) -> tuple[Minorant, Vector, Minorant | None]:
    """Below the objective, with its gradient before any levelling; and below a ratio's risk."""
    model, multipliers, proofs = solved.model, solved.multipliers, solved.model.problem.proofs
    at, goal = model.at, model.problem.goal
    sums = [each.tail.dual_sums(True, each.ratios) for each in solved.tails]
    own = proofs.minorant(at, multipliers.outputs, sums)
    plane = first = model.region.added_to(own, multipliers.region, at.cost_weight)
    for each, own_sums in zip(solved.tails, sums, strict=True) if proves else ():
        plane = levelled(model, x, first, each, own_sums) if plane is first else plane
    risk_plane = proofs.plane(at, goal.weights[0], np.zeros(0), sums) if at.is_ratio else None
    return plane, first.gradient, risk_plane


def _selections(
    solved: Solution,
    x: Vector,
    changes: list[Vector],
    polished: bool,
    growth: int,
    seed: int,
    is_sample: bool,
) -> Iterator[Selection]:
    model, source, free = solved.model, solved.model.problem.source, len(solved.model.free)
    variables = min(x.size, ROOM * int(model.region.is_loose(x).sum()) + LEAST_ADDED)
    size = min(growth * band_size(source, x.size, variables), source.n_rows)
    thresholds = solved.thresholds(x, polished, size)
    for each, threshold, change in zip(solved.tails, thresholds, changes, strict=True):
        tail, cap = each.tail, each.tail.risk.cap
        move = _next_move(tail, free + 1, x, threshold.loss, change, is_sample)
        move = max(
            move, EXACT * model.loss_unit, threshold.smoothing * cap if cap < np.inf else 0.0
        )
        kept = np.zeros(0, np.int64) if is_sample else rows_to_keep(each, free)
        selection = next_selection(tail, model.is_linear, x, threshold, move, size, seed, kept)
        yield replace(selection, is_central=not polished)


def _next_move(
    tail: TailModel, variables: int, x: Vector, threshold: float, changes: Vector, is_sample: bool
) -> float:
    """By how much the losses are likely to change in the step after this one."""
    moves, cap = tail.rows.losses_at(x) - threshold, tail.risk.cap
    if is_sample:
        witnesses = len(moves) / (cap if math.isfinite(cap) else len(moves))
    else:
        moves = moves - tail.excess
        distinct = np.unique(tail.excess, return_inverse=True)[1]
        changes = np.bincount(distinct, changes).astype(np.float64)
        witnesses = changes.sum() ** 2 / (changes @ changes) if changes.any() else 0.0
    shares = tail.sampled / tail.sampled.sum()
    spread = math.sqrt(shares @ (moves - shares @ moves) ** 2)
    return spread * CONTRACTION * math.sqrt(variables / max(witnesses, variables))
