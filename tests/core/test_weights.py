"""Row weights: in every model, method, source and engine."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import distcomp as dc
from distcomp import models
from distcomp.data.source import ArraySource
from distcomp.data.weights import GivenWeights
from distcomp.methods import METHODS
from distcomp.risks import RISKS
from distcomp.runtime.engines.cluster import open_engine
from distcomp.runtime.engines.weight_table import WeightTable
from distcomp.solver.draws import draw_sample
from tests.core.peers import labelled, portfolio_optimum, returns, risk_of
from tests.storage.interrupting import interrupt

X, Y, MEASURED = labelled(240, 4)
GROUPS = np.arange(240) % 3
# Sorted, so that the first of two shards has no weight at all.
COUNTS = np.sort(np.random.default_rng(0).integers(-5, 5, 240).clip(0))
MODELS = {
    **{
        f"portfolio {risk}": lambda x, rows, risk=risk, **w: models.portfolio(x[rows], risk, **w)
        for risk in RISKS
    },
    "logistic": lambda x, rows, **w: models.risk_averse(x[rows], Y[rows], risk="entropic", **w),
    "huber": lambda x, rows, **w: models.risk_averse(
        x[rows], MEASURED[rows], "huber", l1=0.01, **w
    ),
    "neyman-pearson": lambda x, rows, **w: models.neyman_pearson(x[rows], Y[rows], 0.2, **w),
    "fair": lambda x, rows, **w: models.fair_classifier(x[rows], Y[rows], GROUPS[rows], 0.01, **w),
    "policy": lambda x, rows, **w: models.policy_evaluation(
        x[rows], X[::-1][rows], MEASURED[rows], 0.9, l2=0.1, **w
    ),
}
ALL, REPEATED = slice(None), np.repeat(np.arange(240), COUNTS)


def assert_same_answer(result, expected):
    assert result.converged and expected.converged
    assert result.objective == pytest.approx(expected.objective, rel=1e-10)
    assert_allclose(result.x, expected.x, atol=1e-7)
    for name, value in expected.report.items():
        assert result.report[name] == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("model", MODELS)
def test_whole_weights_repeat_rows_at_any_scale(model, form):
    expected = dc.solve(MODELS[model](form(X), REPEATED))
    for scale in (1, 0.37, 1e-310, 3e307):
        problem = MODELS[model](form(X), ALL, sample_weight=scale * COUNTS)
        assert_same_answer(dc.solve(problem), expected)


@pytest.mark.parametrize("model", MODELS)
def test_rows_of_no_weight_are_never_looked_at(model, two_workers, monkeypatch):
    expected, spoilt = dc.solve(MODELS[model](X, REPEATED)), X.copy()
    spoilt[:3, 0] = np.nan, np.inf, 1e300
    problem = MODELS[model](spoilt, ALL, sample_weight=COUNTS)
    assert_same_answer(dc.solve(problem, cluster=two_workers), expected)
    monkeypatch.setattr("distcomp.losses.linear.FUSED_BYTES", 0)
    assert_same_answer(dc.solve(problem), expected)


def test_labels_and_groups_of_no_weight_do_not_count():
    y, groups = np.where(COUNTS > 0, Y, 7), np.where(COUNTS > 0, GROUPS, 9)
    problem = models.fair_classifier(X, y, groups, 0.01, sample_weight=COUNTS)
    assert_same_answer(dc.solve(problem), dc.solve(MODELS["fair"](X, REPEATED)))
    with pytest.raises(dc.InputError, match="one class only"):
        models.risk_averse(X, Y, sample_weight=Y)


@pytest.mark.parametrize("checked_early", [True, False])
def test_a_nan_that_counts_is_found_in_its_own_row(checked_early, monkeypatch):
    monkeypatch.setattr("distcomp.models.inputs.EAGER_CHECK_BYTES", 1e9 * checked_early)
    spoilt = X.copy()
    spoilt[[0, 200], 2] = np.nan
    with pytest.raises(dc.InputError, match="NaN at row 200, column 2"):
        dc.solve(models.portfolio(spoilt, sample_weight=COUNTS))


@pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_the_weighted_problem_on_any_engine(method, two_workers):
    # The weights favour large targets, so the unweighted optimum is far from the weighted one.
    weights = np.where(MEASURED > 1, 10.0, 0.5) * (np.arange(240) % 7 > 0)
    build = partial(models.risk_averse, X, MEASURED, "huber", risk_aversion=0.1, l2=0.1)
    if method == "band":
        build = partial(build, risk="cvar")
    if METHODS[method]().refusal(build()) is not None:
        build = partial(models.neyman_pearson, X, Y, 0.2, l2=0.1)
    problem = build(sample_weight=weights)
    optimum = dc.solve(problem).objective
    ignoring = dc.solve(problem, x0=dc.solve(build()).x, max_passes=1).history[0].objective
    result = dc.solve(problem, method, tol=1e-6, max_passes=100)
    assert abs(result.objective - optimum) < 0.02 * abs(ignoring - optimum)
    here, there = (dc.solve(problem, method, max_passes=10, cluster=c) for c in (None, two_workers))
    paths = [[each.objective for each in result.history] for result in (here, there)]
    assert_allclose(*paths, rtol=1e-7)
    assert here.passes == there.passes and len(here.history) > 1


@pytest.fixture(scope="module")
def many_rows():
    return returns(500_000, 50), *labelled(500_000, 50)[:2]


@pytest.mark.parametrize("share", [0.6, 0.99, 1 - 1e-6])
@pytest.mark.parametrize("model", ["semideviation", "entropic", "logistic"])
@pytest.mark.slow
def test_few_passes_when_forty_rows_hold_most_of_the_weight(model, share, many_rows):
    table, features, labels = many_rows
    weights = np.full(500_000, (1 - share) / 499_960)
    weights[np.random.default_rng(0).choice(500_000, 40, replace=False)] = share / 40
    if model == "logistic":
        problem = models.risk_averse(
            features, labels, risk_aversion=0.3, l2=1e-3, sample_weight=weights
        )
    else:
        problem = models.portfolio(table, model, sample_weight=weights)
    result = dc.solve(problem)
    assert result.converged and result.passes <= 20
    assert result.objective == pytest.approx(
        dc.solve(problem, x0=result.x, tol=1e-13).objective, rel=1e-8
    )
    if model != "logistic":
        assert result.objective == pytest.approx(risk_of(-table @ result.x, model, 1, weights))


@pytest.mark.parametrize(
    "weights", [np.ones(400), 0.97 ** np.arange(400), np.r_[1e9, 0, 1e7, np.arange(397) % 5]]
)
def test_samples_are_unbiased_and_heavy_rows_do_not_crowd_them(weights):
    rng, table, sums = np.random.default_rng(0), WeightTable(1.0 * weights), np.zeros(400)
    for _ in range(2000):
        sample = draw_sample(rng, 400, 60, table)
        sums[sample.indices] += sample.weights
        assert len(sample.indices) >= 25
    # The sums over stretches, as a light row alone is seldom drawn.
    assert_allclose(
        *(each[:200].reshape(10, 20).sum(1) for each in (sums / 2000, weights)), rtol=0.1
    )
    assert not sums[weights == 0].any()


def test_workers_find_the_rows_that_one_process_finds(two_workers):
    source = ArraySource(X).weighted(GivenWeights(1.0 * np.roll(COUNTS, 60)))
    fractions = np.append(np.random.default_rng(0).random(500), [0, 1])
    expected = WeightTable(source.weights.values())
    with open_engine(cluster=two_workers) as engine:
        lookup = engine.weight_lookup(source)
        assert (lookup.histogram() == expected.histogram()).all()
        for cap in (2.0, np.inf):
            assert_allclose(lookup.locate(fractions, cap), expected.locate(fractions, cap))


def test_a_half_life_weighs_the_last_row_most(two_workers):
    table = returns(3000, 5)
    decay = 0.5 ** (np.arange(3000)[::-1] / 200)
    own = np.arange(3000) % 3
    for half_life, given, weights in ((200, None, decay), (200, own, own * decay)):
        problem = models.portfolio(table, half_life=half_life, sample_weight=given)
        optimum = portfolio_optimum(table, "variance", sample_weight=weights)
        assert dc.solve(problem, cluster=two_workers).objective == pytest.approx(optimum, rel=1e-8)
    # Nearly all of these weights underflow.
    brief, recent = (
        dc.solve(models.portfolio(each, half_life=1.5)) for each in (table, table[-100:])
    )
    assert brief.objective == pytest.approx(recent.objective, rel=1e-8)


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.parametrize("kind", ["npy", "parquet"])
@pytest.mark.usefixtures("large")
def test_a_column_of_files(kind, in_memory, tmp_path, two_workers, monkeypatch):
    frame = pd.DataFrame(np.c_[X[:, :2], COUNTS, X[:, 2:], Y], columns=list("abwcdy"))
    for number, part in enumerate((frame[:70], frame[70:])):
        path = tmp_path / f"{number}.{kind}"
        np.save(path, part.to_numpy()) if kind == "npy" else part.to_parquet(path, index=False)
    monkeypatch.setattr("distcomp.data.shards.IN_MEMORY_BYTES", 1e9 * in_memory)
    source = dc.data.from_files(tmp_path, -1, weights=2 if kind == "npy" else "w")
    result = dc.solve(
        models.risk_averse(source, risk="entropic"), cluster=two_workers if in_memory else None
    )
    assert_same_answer(result, dc.solve(MODELS["logistic"](X, REPEATED)))


def test_a_checkpoint_knows_its_weights(tmp_path):
    build, path = partial(models.portfolio, X, "semivariance"), tmp_path / "saved"
    options = {"method": "vrsc-pg", "tol": 1e-6}
    interrupt(build(sample_weight=COUNTS), path, 1, **options)
    for other in (None, COUNTS + (np.arange(240) == 5)):
        with pytest.raises(dc.InputError, match="differs in its data"):
            dc.solve(build(sample_weight=other), checkpoint=path, **options)
    resumed = dc.solve(build(sample_weight=COUNTS), checkpoint=path, **options)
    assert (resumed.x == dc.solve(build(sample_weight=COUNTS), **options).x).all()


def spoilt(value):
    return np.where(np.arange(240) == 150, value, 1.0)


BAD = [
    (spoilt(-2), "has -2 at row 150"),
    (spoilt(np.nan), "has NaN at row 150"),
    (spoilt(np.inf), "has inf at row 150"),
    (np.zeros(240), "at least one weight must be positive"),
]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        *BAD,
        (np.ones(239), "239 weights for 240 rows"),
        (np.ones((240, 2)), "must be a dense vector"),
        (["a"] * 240, "real numbers"),
        (2.0, "must be an array"),
    ],
)
def test_bad_weights_are_named(model, weights, message):
    with pytest.raises(dc.InputError, match=f"sample_weight.*{message}"):
        MODELS[model](X, ALL, sample_weight=weights)


@pytest.mark.parametrize(("weights", "message"), BAD)
@pytest.mark.usefixtures("large")
def test_bad_weights_in_files_are_named(weights, message, tmp_path, two_workers):
    np.save(tmp_path / "rows.npy", np.c_[X, weights])
    for cluster in (None, two_workers):
        with pytest.raises(dc.InputError, match=message):
            dc.solve(models.portfolio(dc.data.from_files(tmp_path, weights=-1)), cluster=cluster)


def test_weights_are_refused_where_they_would_be_ignored(tmp_path):
    np.save(tmp_path / "rows.npy", np.c_[X, COUNTS])
    source = dc.data.from_files(tmp_path, weights=-1)
    stream = dc.data.simulator(lambda rng, n: rng.normal(size=(n, 2)), 240)
    for build, message in [
        (lambda: dc.level(np.mean, np.mean, source), "cannot have weights"),
        (lambda: models.portfolio(source, sample_weight=COUNTS), "have weights already"),
        (lambda: models.portfolio(stream, sample_weight=COUNTS), "needs a fixed data set"),
        (lambda: models.portfolio(stream, half_life=5), "needs a fixed data set"),
        (lambda: models.portfolio(X, half_life=0), "half_life must be more than zero"),
        (lambda: dc.data.from_files(tmp_path, -1, weights=4), "are the same column"),
    ]:
        with pytest.raises(dc.InputError, match=message):
            build()
