"""The compiled epochs against the general loops, which are tested against the papers' equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import distcomp as dc
from distcomp import models
from distcomp.losses import LOSSES
from distcomp.methods import SCVRG, VRSCPG, GoCK, NoCK, SoCK
from distcomp.risks import RISKS
from distcomp.runtime.engines.local import LocalEngine
from distcomp.solver.estimators.compiled import CompiledEpoch
from distcomp.solver.run import Run
from tests.core.peers import labelled, returns, targets_for

pytestmark = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")

X, Y, MEASURED = labelled(150, 5)
X *= np.abs(X) > 0.4
TABLE = returns(150, 6)
WEIGHTS = np.arange(150) % 4
MATRICES = np.abs(X).reshape(15, 10, 5) + 0.1
PROBLEMS = {
    **{
        f"long-only {risk}": lambda f, risk=risk: models.portfolio(f(TABLE), risk, 0.5)
        for risk in RISKS
    },
    **{
        loss: lambda f, loss=loss: models.risk_averse(
            f(X), targets_for(loss, Y, MEASURED), loss, "variance", 0.1, l1=0.02, l2=0.05
        )
        for loss in LOSSES
    },
    "long-short": lambda f: models.portfolio(f(TABLE), l1=0.1, l2=0.1, bounds=(-0.05, 0.4)),
    "budget alone": lambda f: models.portfolio(f(TABLE), budget=2, bounds=None),
    "weighted": lambda f: models.portfolio(f(TABLE), "semivariance", sample_weight=WEIGHTS),
    "weighted, three levels": lambda f: models.risk_averse(
        f(X.astype(np.float32)), Y, risk="entropic", intercept=False, sample_weight=WEIGHTS
    ),
    "policy": lambda f: models.policy_evaluation(f(X), f(X[::-1]), MEASURED, 0.5, l1=1e-3),
    "policy, mixed": lambda f: models.policy_evaluation(X, f(X[::-1]), MEASURED, 0.5),
    "inverse": lambda f: models.poisson_inverse(list(map(f, MATRICES)), np.arange(10)),
}
COMPILED = [SCVRG(), SCVRG(shared_batch=True), VRSCPG(), SoCK(), GoCK(), NoCK()]


def follow(problem, method):
    run = Run(problem, LocalEngine(), seed=2, tol=0.0, max_passes=1e3)
    run.adopt(problem.prepare(run, presolve=False))
    start = problem.point(problem.x0 + 0.05 * np.sin(np.arange(problem.dimension)))
    state, points = method.init(run, run.snapshot(start)), [start]
    with np.errstate(all="ignore"):
        for _ in range(2):
            state = method.epoch(run, state, run.snapshot(state.x))
            points.append(state.x)
    run.engine.close()
    return np.array(points), run.tally


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_same_iterates_and_counts(name, form, monkeypatch):
    for method in COMPILED:
        with monkeypatch.context() as patched:
            patched.setattr(Run, "batches", lambda *_: pytest.fail("the general loop ran"))
            points, tally = follow(PROBLEMS[name](form), method)
        with monkeypatch.context() as patched:
            patched.setattr(CompiledEpoch, "of", lambda *_: None)
            expected, expected_tally = follow(PROBLEMS[name](form), method)
        assert np.abs(expected[-1] - expected[0]).max() > 1e-4, method
        assert_allclose(points, expected, rtol=0, atol=1e-11, err_msg=repr(method))
        assert tally == expected_tally


@pytest.mark.parametrize("method", [SCVRG(step=1e6), VRSCPG(step=1e30), GoCK(smoothness=1e-9)])
@pytest.mark.parametrize("budget", [None, 1.0])
def test_a_step_that_is_far_too_long_diverges(method, budget):
    assert (
        dc.solve(models.portfolio(TABLE, budget=budget, bounds=None), method).status == "diverged"
    )


def test_a_shared_batch_reads_each_row_for_the_value_and_the_jacobian():
    seen = {"value": [], "jacobian": []}
    inner = dc.level(
        lambda x, rows: seen["value"].append(rows.tolist()) or x - rows.mean(),
        lambda x, rows: seen["jacobian"].append(rows.tolist()) or np.eye(1),
        np.arange(100.0),
    )
    method = SCVRG(step=0.1, value_batch=3, outer_batch=1, shared_batch=True, epochs=1)
    dc.solve(dc.Problem([inner, dc.outers.squared()], 1), method)
    values, jacobians = ([rows for rows in each if len(rows) == 3] for each in seen.values())
    assert len(values) == 40 and values == jacobians
    with pytest.raises(dc.InputError, match="also the Jacobian's batch"):
        SCVRG(jacobian_batch=3, shared_batch=True)
