"""Section V of Lin, Fan, Wang and Jordan: sparse mean-variance on the 21 sets of returns."""

from pathlib import Path
from typing import Any

import numpy as np
from tuning import SEEDS, curvatures, draw, least_gap, print_row

import distcomp as dc
from distcomp.core.arrays import Matrix
from distcomp.methods import AGD, ASCPG, SCGD, SCVRG, VRSCPG, Method
from distcomp.workflows.compare import Comparison, compare

BATCHES = {"value_batch": 5, "jacobian_batch": 5, "outer_batch": 5}
# Every method tries each of these steps, in units of 1 / L, on every seventh set.
STEPS = (1 / 64, 1 / 16, 1 / 4, 1)
NAMES = ("scvrg", "vrsc-pg", "asc-pg", "scgd", "agd")
# The paper's own estimator, batches and step, which is in the data's units.
AS_PUBLISHED = SCVRG(step=0.01, value_batch=5, outer_batch=5, shared_batch=True)


def method(name: str, step: float, rows: int) -> Method[Any]:
    one_pass = max(1, rows // sum(BATCHES.values()))
    if name == "agd":
        return AGD(step=step, epoch_length=1)
    if name == "scvrg":
        return SCVRG(step=step, **BATCHES)
    if name == "vrsc-pg":
        return VRSCPG(step=step, **BATCHES)
    return {"asc-pg": ASCPG, "scgd": SCGD}[name](step=step, epoch_length=2 * one_pass, **BATCHES)


def race(
    returns: Matrix, steps: dict[str, float], passes: int, seed: int = 0, **others: Method[Any]
) -> Comparison:
    problem = dc.models.portfolio(returns, l1=5e-7, budget=None, bounds=None)
    lipschitz = curvatures(returns)[1]
    methods = {name: method(name, step / lipschitz, len(returns)) for name, step in steps.items()}
    return compare(problem, methods | others, max_passes=passes, seed=seed)


def run(output_folder: Path, quick: bool, folder: Path) -> None:
    files = sorted(path for path in folder.iterdir() if path.is_file())
    if not files:
        raise dc.InputError(f"{folder} holds no files of returns")
    sets = {
        path.stem: dc.read_returns(path, missing="drop-rows").to_numpy()[: 300 if quick else None]
        for path in files[: 2 if quick else None]
    }
    passes = 5 if quick else 20
    scores = {name: dict.fromkeys(STEPS, 0.0) for name in NAMES}
    for returns in list(sets.values())[::7]:
        for step in STEPS:
            for name, trace in race(returns, dict.fromkeys(NAMES, step), passes).traces.items():
                scores[name][step] += np.log(least_gap(trace))
    steps = {name: min(STEPS, key=scores[name].__getitem__) for name in NAMES}

    published = {"scvrg, step 0.01": AS_PUBLISHED}
    races = {
        title: [
            race(returns, steps, passes, seed, **published)
            for seed in SEEDS[: 1 if quick else None]
        ]
        for title, returns in sets.items()
    }
    gaps = np.median(
        [[list(map(least_gap, each.traces.values())) for each in runs] for runs in races.values()],
        axis=1,
    )
    print(f"\nSCVRG, {len(sets)} sets: the gap left after {passes} passes")
    print_row(["method", "step times L", "median", "worst", "sets on which it beats the others"])
    longest = [AS_PUBLISHED.step * curvatures(returns)[1] for returns in sets.values()]
    shown = [*(f"{steps[name]:g}" for name in NAMES), f"{min(longest):.2g} to {max(longest):.2g}"]
    for k, name in enumerate([*NAMES, *published]):
        # The two runs of SCVRG are not compared with each other.
        rivals = [j for j, other in enumerate(NAMES) if not name.startswith(other)]
        spread = [f"{each:.1e}" for each in (np.median(gaps[:, k]), gaps[:, k].max())]
        print_row([name, shown[k], *spread, np.sum(gaps[:, k] < gaps[:, rivals].min(axis=1))])
    panels = {title: runs[0] for title, runs in races.items()}
    draw(panels, 5, "passes", output_folder / "scvrg.png", height=1.9)
