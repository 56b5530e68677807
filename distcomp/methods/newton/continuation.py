"""Follow the minima of ever less smoothed problems, where Newton's steps on the real one are short.

Predicted reductions are measured here in units of the smoothing parameter.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from distcomp.core.findings import Finding
from distcomp.methods.newton.iteration import NewtonState, newton_step, solve_roughly
from distcomp.solver.model import Model, first_model, rebuilt
from distcomp.solver.run import Run

# The parameter is divided by at most MOST_STRIDE from one stage to the next. A stride is cut to its
# root while a stage starts too far out, down to LEAST_STRIDE, and recovers by the power RECOVERY.
MOST_STRIDE, LEAST_STRIDE, RECOVERY = 6.0, 1.1, 1.5
# A stage is tried if its first step predicts less than FAR, and left once one predicts NEAR.
FAR, NEAR = 30.0, 1e-4


def step_with_continuation(run: Run, state: NewtonState) -> NewtonState:
    state = newton_step(run, state)
    if state.continued or not state.fell_short:
        return state
    model = _followed(run, state.model)
    if model is None:
        return replace(state, continued=True)
    return replace(state, x=model.at.x, model=model, radius=np.inf, continued=True)


def _followed(run: Run, model: Model) -> Model | None:
    """The model at the end of the path, if there is a path and it leads to a better point."""
    path, x, effort = run.problem.smoothing(model.at), model.at.x, model.effort
    if path is None or not path.first > 2 * path.last:
        return None
    smoothing, solved, stride = path.first, np.inf, MOST_STRIDE
    while run.rows_left > 0 and solved > path.last:
        stage = run.on_problem(path.problem(smoothing))
        first = first_model(stage, stage.snapshot(x), effort)
        if solved < np.inf and stride > LEAST_STRIDE and not first.step.decrease < FAR * smoothing:
            stride **= 0.5
        else:
            try:
                reached = solve_roughly(stage, first, partial(_is_near, smoothing))
            except Finding:
                break
            x, effort, solved = reached.at.x, reached.effort, smoothing
            stride = min(MOST_STRIDE, stride**RECOVERY)
        smoothing = max(path.last, solved / stride)
    at = run.snapshot(x) if run.rows_left >= 0 else model.at
    return rebuilt(run, model, effort, at) if at.objective < model.at.objective else None


def _is_near(smoothing: float, model: Model) -> bool:
    return model.step.decrease < NEAR * smoothing
