"""The next point from a band's model, and what the model says of the optimum."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.methods.band.levelling import levelled
from distcomp.methods.band.model import BandModel, KnownDuals
from distcomp.methods.band.program import Solution, solve_model
from distcomp.methods.band.selection import next_selection, rows_to_keep
from distcomp.methods.band.working_set import LEAST_ADDED, first_working_set, held, next_working_set
from distcomp.problems.minorant import Minorant
from distcomp.problems.risk.band import Selection
from distcomp.problems.risk.mandate.goal import Multipliers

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
    # For the pass at `x`.
    selection: Selection
    known: KnownDuals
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
    # Under a mandate: its multipliers, and the plane below the risk term alone.
    multipliers: Multipliers | None = None
    term_plane: Minorant | None = None


def step_from(
    model: BandModel, radius: float, tol: float, growth: int, seed: int, is_sample: bool
) -> Step:
    """A sample's optimum is only a start, so its step stays rough."""
    objective, scale = model.at.objective, model.scale
    is_whole = model.at.band.is_complete and not is_sample
    allowed = tol * abs(objective) + EXACT * scale

    def is_exact(solution: Solution) -> bool:
        return solution.error <= EXACT * scale

    def is_rough(solution: Solution) -> bool:
        least = EXACT if solution.is_smooth else APART
        return solution.error <= max(least * scale, ROUGH * abs(solution.reduction))

    def solve(
        weights: Vector, enough: Callable[[Solution], bool], start: Solution | None = None
    ) -> Solution:
        working = model.on(first_working_set(model)) if start is None else start.model
        # With the same smoothing in each epoch, tied rows keep their order.
        least_gap = APART / 2 if enough is is_rough and not model.has_z else 0.0
        while True:
            solution = solve_model(working, weights, radius, enough, start, not is_whole, least_gap)
            if (wider := next_working_set(solution)) is None:
                return solution
            working, start = model.on(wider), None

    # 1. Solve the unbiased estimate.
    chosen = proof = estimate = solve(model.sampled, enough=is_exact if is_whole else is_rough)
    changes = (model.sampled - model.shares) * np.abs(estimate.ratios - model.ratios)
    room = model.shares * np.minimum(estimate.ratios, model.risk.cap - estimate.ratios)
    is_near = estimate.reduction <= allowed + estimate.error
    polished = is_whole
    # 2. If the rows left out hardly matter, solve the relaxation. It may have the same optimum.
    if not (is_whole or is_sample) and (is_near or changes.sum() <= WITHIN_REACH * room.sum()):
        proof = solve(model.shares, enough=is_exact, start=estimate)
        if proof.least >= estimate.least - estimate.error - EXACT * scale:
            chosen, polished = proof, True
        else:
            polished = estimate.is_smooth and estimate.error <= ROUGH * allowed + EXACT * scale
    # 3. Short of the end, ties are best seen from the central path.
    if not polished:
        chosen = chosen.centred()
    # A band that has had to grow may have ties that do not show.
    x = chosen.point(polished, sparse=growth == 1 and not chosen.has_ties)
    if not (model.problem.has_scores or is_near):
        # 4. Where the kinks curve, a straight step leaves them. Fletcher's second-order correction.
        working = chosen.model.corrected(x)
        again = solve_model(working, chosen.weights, radius, is_rough, chosen, not is_whole)
        corrected = again.point(polished, sparse=True)
        lengths = [np.linalg.norm((x - each) * model.sizes) for each in (corrected, model.at.x)]
        x = corrected if lengths[0] < lengths[1] else x
    variables = min(x.size, ROOM * int(held(model, x).sum()) + LEAST_ADDED)
    size = min(growth * model.problem.band_size(variables), model.problem.source.n_rows)
    threshold = chosen.threshold(polished, size)
    move = max(
        _next_move(chosen.model, x, threshold.loss, changes, is_sample), EXACT * model.loss_unit
    )
    if math.isfinite(model.risk.cap):
        move = max(move, threshold.smoothing * model.risk.cap)
    kept = np.zeros(0, np.int64) if is_sample else rows_to_keep(chosen.model, chosen.ratios)
    certain = model.sampled == model.shares
    sums = model.rest(model.shares).plus(model.sums(model.shares, model.shares * proof.ratios))
    proves, aversion, term_plane = is_whole or proof is not estimate, model.risk.aversion, None
    if model.goal is None or proof.multipliers is None:
        plane = model.problem.plane(model.at, sums)
    else:
        term_plane = model.problem.term_plane(model.at, sums)
        plane = model.goal.plane(term_plane, proof.multipliers)
        aversion = model.goal.of_risk + proof.multipliers.risk
    return Step(
        x,
        replace(
            next_selection(model, x, threshold, move, size, seed, kept), is_central=not polished
        ),
        KnownDuals(model.at.band.places[certain], chosen.ratios[certain]),
        chosen.value,
        estimate.least,
        chosen.error,
        chosen.curvature,
        proof.least - DOUBT * proof.curvature if proves else -np.inf,
        levelled(model, x, plane, proof.ratios, sums, aversion) if proves else plane,
        float((np.abs(x - model.at.x) * model.sizes).max()),
        min(scale, model.scale_at(x)),
        chosen.multipliers,
        term_plane,
    )


def _next_move(
    model: BandModel, x: Vector, threshold: float, changes: Vector, is_sample: bool
) -> float:
    """By how much the losses are likely to change in the step after this one."""
    variables, cap = len(model.free) + 1, model.risk.cap
    moves = model.band_rows.losses_at(x) - threshold
    if is_sample:
        witnesses = len(moves) / (cap if math.isfinite(cap) else len(moves))
    else:
        moves = moves - model.excess
        distinct = np.unique(model.excess, return_inverse=True)[1]
        changes = np.bincount(distinct, changes).astype(np.float64)
        witnesses = changes.sum() ** 2 / (changes @ changes) if changes.any() else 0.0
    shares = model.sampled / model.sampled.sum()
    spread = math.sqrt(shares @ (moves - shares @ moves) ** 2)
    return spread * CONTRACTION * math.sqrt(variables / max(witnesses, variables))
