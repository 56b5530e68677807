"""A claim of convergence rests on a model. Where that is suspect, real passes test the claim, along
the directions in doubt.
"""

from collections.abc import Callable, Sequence
from functools import partial

from distcomp.core.arrays import Vector
from distcomp.core.findings import Spent, Stuck
from distcomp.core.snapshot import Snapshot
from distcomp.solver.judge.challenge.few_rows import past_few_rows
from distcomp.solver.judge.challenge.flat import along_flat_directions, blurred_columns
from distcomp.solver.judge.challenge.plateau import back_from_a_plateau
from distcomp.solver.judge.challenge.probe import Prober
from distcomp.solver.judge.challenge.saddle import off_a_saddle
from distcomp.solver.judge.challenge.tails import (
    between_collinear_columns,
    beyond_vanishing_losses,
    off_a_kinked_saddle,
    past_huge_cells,
)
from distcomp.solver.judge.challenge.whitened import in_whitened_variables
from distcomp.solver.judge.claim import Claim
from distcomp.solver.model import Relaxation
from distcomp.solver.run import Run


def refuting_point(run: Run, claim: Claim, start: Vector, least_size: float) -> Snapshot | None:
    """A point that is lower than the claimed one by more than the tolerance, or one as low from
    which the method can see further, if one is found.

    Raises a `Finding` where the claim can be neither refuted nor believed.
    """
    assert claim.model is not None
    run.stand_at(claim.at)
    probe = Prober(run, claim.at, claim.model, run.tol, least_size)
    plateau = partial(back_from_a_plateau, start)
    tests: Sequence[Callable[[Prober], Snapshot | None]]
    if isinstance(claim.model, Relaxation):
        tests = off_a_kinked_saddle, plateau, past_huge_cells, between_collinear_columns
    else:
        tests = off_a_saddle, plateau, along_flat_directions, past_few_rows, in_whitened_variables
    for test in tests:
        found = test(probe)
        if found is not None and probe.refutes(found):
            return found
    if isinstance(claim.model, Relaxation) and (level := beyond_vanishing_losses(probe)):
        return level
    if reason := blurred_columns(probe):
        raise Stuck(reason)
    if probe.ran_out:
        raise Spent(
            f"The limit of {run.max_passes:g} passes was reached before a doubtful claim of "
            "convergence could be tested. Raise max_passes."
        )
    return None
