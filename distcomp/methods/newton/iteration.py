"""One step of proximal Newton."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distcomp.methods.method import State
from distcomp.methods.newton.line_search import SHORT, line_search
from distcomp.methods.newton.refresh import next_model
from distcomp.methods.newton.stalls import StallWatch
from distcomp.solver.judge.challenge.flat import along_flat_directions
from distcomp.solver.judge.challenge.probe import Prober
from distcomp.solver.judge.unbounded import on_unbounded_ray, reference_point
from distcomp.solver.model import Model, is_flat, rebuilt, tightened
from distcomp.solver.run import Run

# A rough solve ends after this many steps, as one that needs more is no shortcut.
ROUGH_STEPS = 15


@dataclass
class NewtonState(State):
    model: Model
    watch: StallWatch
    # Of the trust region.
    radius: float = np.inf
    # Whether the last step showed that the model holds only nearby.
    fell_short: bool = False
    # Continuation is tried once in a solve.
    continued: bool = False

    @classmethod
    def of(cls, model: Model) -> "NewtonState":
        return cls(model.at.x, model, StallWatch(reference_point(model.at)))


def newton_step(run: Run, state: NewtonState) -> NewtonState:
    # 1. Move to a merit nearer to the problem, if the present one is nearly minimised.
    tighter = tightened(run, state.model, state.model.effort)
    model, radius = (state.model, state.radius) if tighter is None else (tighter, np.inf)
    # A step on too low a penalty can lead to where the constraints cannot be mended.
    while tighter and model.merit.is_saturated() and (more := tightened(run, model, model.effort)):
        model = more
    # 2. Take the model's step, as far as it lowers the merit.
    search = line_search(run, model, radius)
    # 3. Make the model at the new point, which tests it for stationarity.
    new = next_model(run, replace(model, merit=search.merit), search.at, search.fraction)
    # 4. Where only the ridge holds the steps back, follow their directions further.
    crawls = search.whole and new.step.decrease > model.step.decrease / 2 and is_flat(new)
    gained = search.gained
    if crawls and not on_unbounded_ray(run.problem, new, state.watch.reference):
        probe = Prober(run, new.at, new, run.tol)
        if (further := along_flat_directions(probe)) is not new.at:
            new, gained = rebuilt(run, new, new.effort, further), gained or probe.refutes(further)
    # 5. Near the optimum the merit's changes are lost in rounding, but the estimated gap's are not.
    nearer = search.at is not None and new.stationarity < model.stationarity / 2
    watch = state.watch.after(run, new, gained or nearer or tighter is not None)
    fell_short = search.fraction < SHORT or search.radius < np.inf
    return NewtonState(new.at.x, new, watch, search.radius, fell_short, state.continued)


def solve_roughly(
    run: Run,
    model: Model,
    enough: Callable[[Model], bool],
    step: Callable[[Run, NewtonState], NewtonState] = newton_step,
) -> Model:
    state = NewtonState.of(model)
    for _ in range(ROUGH_STEPS):
        if enough(state.model) or run.rows_left < run.rows_per_pass:
            break
        state = step(run, state)
    return state.model
