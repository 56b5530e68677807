"""The fused passes against array code, and the models' shortcuts against their own levels."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import distcomp as dc
from distcomp.certificate.merits import merit_for
from distcomp.engines.local import LocalEngine
from distcomp.estimators.curvature import differenced_curvature
from distcomp.kernels import fused, losses
from distcomp.kernels.linear import LinearLoss
from distcomp.models.measures import measure_named
from distcomp.models.risk import RiskPass
from distcomp.run import Run
from tests.core.peers import RISKS, labelled, losses_of, risk_of

X, Y, MEASURED = labelled(1003, 7)
POINT = np.linspace(-0.5, 0.6, 8)
LAYOUTS = {
    "rows": X,
    "some columns": np.tile(X, 2)[:, :7],
    "single rows": X.astype(np.float32),
    "part of columns": np.asfortranarray(np.tile(X, (2, 1)))[:1003],
    "sparse": sparse.csr_array(X * (X > 0.5)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_fused_passes_equal_array_code(layout):
    features = LAYOUTS[layout]
    assert fused.accepts(features)
    logistic = LinearLoss(losses.LOGISTIC, True, 0)
    cases = [
        (logistic, (features, Y), losses.Weighting(losses.NEGATIVES)),
        (
            logistic,
            (features, Y, np.arange(1003) % 3),
            losses.Weighting(losses.PROBABILITY, groups=3),
        ),
    ]
    for kind in (losses.CENTRED, losses.EXCESS, losses.EXPONENTIAL):
        weighting = losses.Weighting(kind, 0.4, 0.7)
        cases += [
            (LinearLoss(losses.NEGATED), (features,), weighting),
            (logistic, (features, Y), weighting),
            (LinearLoss(losses.SQUARED, True), (features, MEASURED), weighting),
            (LinearLoss(losses.HUBER), (features, MEASURED), weighting),
        ]
    for loss, rows, weighting in cases:
        for length in (1.0, 400.0):
            x = length * POINT[: 7 + loss.intercept]
            quick, plain = (loss.sums(rows, x, weighting, fused=each) for each in (True, False))
            assert quick.centre == pytest.approx(plain.centre, rel=1e-13)
            np.testing.assert_allclose(quick.losses, plain.losses, rtol=1e-10, atol=1e-300)
            size = np.abs(plain.weights).max()
            np.testing.assert_allclose(quick.weights / size, plain.weights / size, atol=1e-9)
            scale = np.abs(plain.gradients).max(axis=1, keepdims=True)
            np.testing.assert_allclose(quick.gradients / scale, plain.gradients / scale, atol=1e-9)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.sampled_from(RISKS), st.sets(st.integers(1, 1002), max_size=6), st.floats(-9, 3))
def test_sharded_sums_equal_whole_ones(risk, cuts, log_aversion):
    aversion, row_losses = 10.0**log_aversion, losses_of(POINT, X, Y, "logistic")
    loss, measure = LinearLoss(losses.LOGISTIC, True, 0), measure_named(risk, aversion)
    task = RiskPass(loss, measure, POINT, row_losses.mean(), fused=False)
    shards = zip(np.split(X, sorted(cuts)), np.split(Y, sorted(cuts)), strict=True)
    merged, whole = reduce(task.merge, map(task.compute, shards)), task.compute((X, Y))
    for name, value in vars(whole).items():
        np.testing.assert_allclose(getattr(merged, name), value, rtol=1e-10, atol=1e-13)
    if risk == "entropic":
        # For little aversion the plain formula cancels, and this expansion is exact to rounding.
        plain = ("variance", aversion / 2) if aversion < 1e-5 else (risk, aversion)
        assert merged.spread == pytest.approx(risk_of(row_losses, *plain), rel=1e-9)


PROBLEMS = {
    **{f"portfolio {risk}": dc.models.portfolio(X, risk, 0.7) for risk in RISKS},
    **{f"logistic {risk}": dc.models.risk_averse(X, Y, "logistic", risk, 0.7) for risk in RISKS},
    "huber": dc.models.risk_averse(sparse.csr_array(X), MEASURED, "huber", "variance", 0.7),
    "neyman-pearson": dc.models.neyman_pearson(X, Y, 0.3),
    "fair": dc.models.fair_classifier(X, Y, np.arange(1003) % 3, 0.01),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_models_snapshot_and_hessian_agree_with_its_levels(name):
    problem = PROBLEMS[name]
    run, x = Run(problem, LocalEngine(), 0, 1e-9, 100), POINT[: problem.dimension]
    own, chained = run.snapshot(x), dc.Problem.evaluate(problem, run, x, None)
    for quick, plain in zip(own.levels, chained.levels, strict=True):
        np.testing.assert_allclose(quick.value, plain.value, atol=1e-12)
        np.testing.assert_allclose(quick.jacobian, plain.jacobian, atol=1e-12)
    weights = merit_for(problem, own).weights(own)
    weights = None if weights is None else np.linspace(1, 3, len(weights))
    hessian = problem.curvature(run, own, weights, None, True).matrix
    np.testing.assert_allclose(
        hessian, differenced_curvature(run, own, weights, None).matrix, atol=1e-6
    )
    dc.check_derivatives(problem)


@pytest.mark.parametrize("risk", RISKS)
def test_a_solve_on_fused_passes_equals_one_on_array_code(risk, monkeypatch):
    problem = dc.models.portfolio(dc.data.factor_returns(250_000, 30).load(), risk)
    quick = dc.solve(problem)
    monkeypatch.setattr("distcomp.models.passes.FUSED_BYTES", np.inf)
    plain = dc.solve(problem)
    assert quick.passes == plain.passes < 20
    np.testing.assert_allclose(quick.x, plain.x, atol=1e-10)


def test_the_fused_logistic_loss_is_accurate_to_rounding():
    scores = np.concatenate(
        [np.linspace(-700, 700, 2001), np.linspace(-2, 2, 2001), [1e300, np.nan]]
    )
    rows, loss = (scores[:, None], np.ones(len(scores))), LinearLoss(losses.LOGISTIC, False, 0)
    found = loss.sums(rows, np.ones(1), losses.Weighting(losses.NEGATIVES), fused=True).losses
    np.testing.assert_allclose(found[:-1], np.logaddexp(0, -scores[:-1]), rtol=1e-15)
    assert np.isnan(found[-1])
