"""A claim of convergence rests on a quadratic model. Where its curvature is suspect, real passes
test the claim, along the directions in doubt.
"""

from distcomp.core.errors import Stop
from distcomp.core.snapshot import Snapshot
from distcomp.solver.judge.challenge.few_rows import past_few_rows
from distcomp.solver.judge.challenge.flat import along_flat_directions, blurred_columns
from distcomp.solver.judge.challenge.probe import Prober
from distcomp.solver.judge.challenge.saddle import off_a_saddle
from distcomp.solver.model import Model
from distcomp.solver.run import Run


def refuting_point(run: Run, model: Model, tol: float, least_size: float) -> Snapshot | None:
    """A point that is lower than the model's by more than `tol`, if one is found.

    Raises `Stop` where the claim can be neither refuted nor believed.
    """
    probe = Prober(run, model, tol, least_size)
    for test in (off_a_saddle, along_flat_directions, past_few_rows):
        found = test(probe)
        if found is not None and probe.refutes(found):
            return found
    if reason := blurred_columns(probe):
        raise Stop("stalled", reason)
    if probe.ran_out:
        raise Stop(
            "max_passes",
            f"The limit of {run.max_passes:g} passes was reached before a doubtful claim of "
            "convergence could be tested. Raise max_passes.",
        )
    return None
