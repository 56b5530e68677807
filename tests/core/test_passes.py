"""The fused passes against array code, and the models' shortcuts against their own levels."""

from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special

import distcomp as dc
from distcomp.core.batch import Batch
from distcomp.core.snapshot import HessianRequest
from distcomp.losses import LOSSES
from distcomp.losses.linear import LinearLoss
from distcomp.losses.logistic import Logistic
from distcomp.losses.negated import Negated
from distcomp.losses.poisson import Poisson
from distcomp.problems.risk.passes import RiskPass
from distcomp.problems.risk.rates import loss_of_class, probability
from distcomp.risks import MEAN, RISKS
from distcomp.runtime.engines.local import LocalEngine
from distcomp.runtime.kernels import fused
from distcomp.runtime.kernels.sums import RowFunction, Transform
from distcomp.solver.curvature.differences import differenced_hessian
from distcomp.solver.run import Run
from tests.core.peers import labelled, losses_of, risk_of, targets_for

X, Y, MEASURED = labelled(1003, 7)
POINT = np.linspace(-0.5, 0.6, 8)
LAYOUTS = {
    "rows": X,
    "some columns": np.tile(X, 2)[:, :7],
    "single rows": X.astype(np.float32),
    "part of columns": np.asfortranarray(np.tile(X, (2, 1)))[:1003],
    "sparse": sparse.csr_array(X * (X > 0.5)),
}


WEIGHTS = np.exp(3 * np.sin(np.arange(1003.0)))
LOGISTIC = LinearLoss(Logistic(), True, 0)


def assert_compiled_equals_array_code(linear, arrays, transform):
    for weights in (None, WEIGHTS):
        batch = Batch(arrays, weights)
        # The Poisson loss of a long x would overflow.
        for length in (1.0, 40.0 if linear.loss.least_target >= 0 else 400.0):
            x = length * POINT[: 7 + linear.intercept]
            rows = batch.with_arrays(arrays[0], linear.targets(batch), (*arrays, None, None)[2])
            quick = fused.sums(rows, x, linear.intercept, linear.loss.row_function, transform, True)
            plain = linear.sums(batch, x, transform, fused=False, sizes=True)
            assert quick.centre == pytest.approx(plain.centre, rel=1e-11)
            np.testing.assert_allclose(quick.losses, plain.losses, rtol=1e-10, atol=1e-300)
            for found, expected in zip(quick[2:-1], plain[2:-1], strict=True):
                scale = np.abs(expected).max(axis=-1, keepdims=True)
                np.testing.assert_allclose(found / scale, expected / scale, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_compiled_passes_equal_array_code_in_every_layout(layout):
    features, check = LAYOUTS[layout], assert_compiled_equals_array_code
    check(LOGISTIC, (features, Y), Transform(RowFunction(loss_of_class, (-1,))))
    check(
        LOGISTIC, (features, Y, np.arange(1003) % 3), Transform(RowFunction(probability), groups=3)
    )
    for risk in RISKS.values():
        check(LinearLoss(Negated()), (features,), risk(0.7).transform(0.4))
        check(LOGISTIC, (features, Y), risk(0.7).transform(0.4))


@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_has_a_compiled_pass(loss):
    linear = LinearLoss(LOSSES[loss](), True, 0 if LOSSES[loss].is_classification else None)
    assert_compiled_equals_array_code(
        linear, (X, targets_for(loss, Y, MEASURED)), MEAN.transform(0)
    )


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    st.sampled_from(list(RISKS)),
    st.sets(st.integers(1, 1002), max_size=6),
    st.floats(-9, 3),
    st.sampled_from([np.ones(1003), WEIGHTS, 0.5 ** np.arange(1003.0)]),
)
def test_sharded_sums_equal_whole_ones(name, cuts, log_aversion, weights):
    aversion, row_losses = 10.0**log_aversion, losses_of(POINT, X, Y, "logistic")
    risk, batch = RISKS[name](aversion), Batch((X, Y), weights)
    task = RiskPass(LOGISTIC, risk, POINT, batch.mean(row_losses), fused=False, finds_ranges=True)
    shards = [batch.part(*ends) for ends in pairwise([0, *sorted(cuts), 1003])]
    merged, extents = reduce(task.merge, map(task.compute, shards))
    whole = task.compute(batch)[0]
    scores = X @ POINT[:-1] + POINT[-1]
    assert (extents.least_score, extents.greatest_score) == pytest.approx(
        (min(scores), max(scores))
    )
    assert extents.data.targets.mean == pytest.approx(np.average(2 * Y - 1, weights=weights))
    np.testing.assert_array_equal(extents.data.column_sizes, np.abs(X).max(axis=0))
    for field, value in vars(whole).items():
        np.testing.assert_allclose(getattr(merged, field), value, rtol=1e-10, atol=1e-13)
    # For little aversion the plain formula cancels, and this expansion is exact to rounding.
    plain = (
        ("variance", aversion / 2) if name == "entropic" and aversion < 1e-5 else (name, aversion)
    )
    expected = risk_of(row_losses, *plain, weights)
    term = risk.value_and_gradient(merged)[0]
    assert risk.has_term * merged.mean + term == pytest.approx(expected, rel=1e-9)


PROBLEMS = {
    **{f"portfolio {risk}": dc.models.portfolio(X, risk, 0.7) for risk in RISKS},
    **{f"logistic {risk}": dc.models.risk_averse(X, Y, "logistic", risk, 0.7) for risk in RISKS},
    **{
        f"weighted {loss}": dc.models.risk_averse(
            X / 2, targets_for(loss, Y, MEASURED), loss, "semideviation", sample_weight=WEIGHTS
        )
        for loss in LOSSES
    },
    "weighted fair": dc.models.fair_classifier(X, Y, X[:, 0] > 0, 0.01, sample_weight=WEIGHTS),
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
    assert own.objective == pytest.approx(chained.objective, rel=1e-12)
    np.testing.assert_allclose(own.gradient, chained.gradient, atol=1e-12)
    weights = np.linspace(1, 3, own.levels[-1].u.size) if problem.constrained else None
    hessian = problem.hessian(run, own, HessianRequest(weights)).matrix
    np.testing.assert_allclose(
        hessian, differenced_hessian(run, own, HessianRequest(weights)).matrix, atol=1e-6
    )
    dc.check_derivatives(problem)


@pytest.mark.parametrize("risk", RISKS)
def test_a_solve_on_fused_passes_equals_one_on_array_code(risk, monkeypatch):
    problem = dc.models.portfolio(dc.data.factor_returns(250_000, 30).load(), risk)
    quick = dc.solve(problem)
    monkeypatch.setattr("distcomp.losses.linear.FUSED_BYTES", np.inf)
    plain = dc.solve(problem)
    assert quick.passes == plain.passes < 20
    np.testing.assert_allclose(quick.x, plain.x, atol=1e-10)


def test_the_fused_logistic_loss_is_accurate_to_rounding():
    scores = np.concatenate(
        [np.linspace(-700, 700, 2001), np.linspace(-2, 2, 2001), [1e300, np.nan]]
    )
    batch = Batch((scores.reshape(-1, 1), np.ones(len(scores)), None))
    found = fused.sums(batch, np.ones(1), False, Logistic().row_function, MEAN.transform(0)).losses
    np.testing.assert_allclose(found[:-1], np.logaddexp(0, -scores[:-1]), rtol=1e-15)
    assert np.isnan(found[-1])


def test_the_compiled_exponential_is_accurate_and_overflows_to_infinity():
    scores = np.append(np.linspace(-700, 700, 2001), [710, 1e4, 1e300])
    batch = Batch((scores.reshape(-1, 1), np.zeros(len(scores)), None))
    found = fused.sums(batch, np.ones(1), False, Poisson().row_function, MEAN.transform(0)).losses
    np.testing.assert_allclose(found[:-3], np.exp(scores[:-3]), rtol=1e-15)
    assert np.isposinf(found[-3:]).all()


def test_a_function_that_numba_cannot_compile_runs_in_array_code(caplog):
    def awkward(loss):
        return special.huber(1.0, loss), np.clip(loss, -1, 1)

    sums = LOGISTIC.sums(
        Batch((X, Y)), POINT, Transform(RowFunction(awkward, inputs=1)), fused=True
    )
    assert sums.values[0] == pytest.approx(
        special.huber(1, losses_of(POINT, X, Y, "logistic")).mean()
    )
    assert "cannot compile" in caplog.text and "awkward" in caplog.text
