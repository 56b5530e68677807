"""The ends of a Newton solve other than convergence: no progress, or progress without limit."""

from dataclasses import dataclass

from distcomp.core.findings import Runaway, Stuck
from distcomp.solver.judge.challenge.kinks import IF_NOT_SMOOTH
from distcomp.solver.judge.unbounded import (
    falls_along,
    is_far_out,
    on_unbounded_ray,
    reference_point,
)
from distcomp.solver.model import Model
from distcomp.solver.run import Run

# Steps in a row that may gain nothing. Each takes a larger sample, so a few try every remedy.
MOST_IDLE = 4
# Points in a row on an unbounded ray. One alone may be an overshoot.
MOST_ON_RAY = 2


@dataclass(frozen=True)
class StallWatch:
    # Of the first point that was not zero.
    reference: tuple[float, float] | None
    idle: int = 0
    on_ray: int = 0

    def after(self, run: Run, model: Model, gained: bool) -> "StallWatch":
        """Raises a `Finding` where the step that led to `model` should be the last."""
        idle = 0 if gained else self.idle + 1
        if idle >= MOST_IDLE and model.stationarity > run.tol and run.rows_left > 0:
            raise Stuck(
                "No step lowers the objective any further. Either tol is below what rounding "
                "allows here, or a Jacobian is wrong, which distcomp.check_derivatives(problem) "
                f"finds out, or the objective is not smooth at this point. {IF_NOT_SMOOTH}",
            )
        reference = self.reference or reference_point(model.at)
        on_ray = self.on_ray + 1 if on_unbounded_ray(run.problem, model, reference) else 0
        if on_ray >= MOST_ON_RAY:
            raise Runaway(model.at)
        if is_far_out(model.at, reference) and falls_along(run, model.at, model.at.x):
            raise Runaway(model.at, model.at.x)
        return StallWatch(reference, idle, on_ray)
