"""The proven gap, against optima from CVXPY and closed forms."""

import json
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import distcomp as dc
from distcomp.cli import main
from distcomp.losses import linear
from distcomp.methods.choice import method_named, method_names
from tests.core import peers
from tests.core.awkward import CVXPY_LOSSES

RETURNS = peers.returns(300, 6)
FEATURES, LABELS, MEASURED = peers.labelled(300, 5)
# What CVXPY's optima are good to.
PEER = 1e-9
LIMITS = [
    {},
    {"bounds": (-0.2, 0.4), "l1": 0.01},
    {"bounds": (0, 1), "budget": None},
    {"bounds": None, "l2": 0.01},
    {"bounds": None, "l1": 0.01},
    {"bounds": None, "budget": None, "l1": 0.01},
]


def quietly(problem, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.ConvergenceWarning)
        return dc.solve(problem, *arguments, **options)


def learning(loss, risk, aversion, l1, l2, intercept=True):
    targets = peers.targets_for(loss, 2.0 * LABELS - 1, MEASURED)
    x, losses, shares = cp.Variable(6), cp.Variable(300), np.full(300, 1 / 300)
    mean = shares @ losses
    value = mean + (aversion and peers.CVXPY_FORMULAS[risk](losses - mean, aversion, shares))
    value += l1 * cp.norm1(x[:-1]) + l2 / 2 * cp.sum_squares(x[:-1])
    above = losses >= CVXPY_LOSSES[loss](FEATURES @ x[:-1] + intercept * x[-1], targets)
    problem = dc.models.risk_averse(FEATURES, targets, loss, risk, aversion, l1, l2, intercept)
    return problem, peers.minimum(value, [above])


def check(problem, optimum, early=(2, 4), peer=PEER):
    for passes in early:
        result = quietly(problem, max_passes=passes)
        assert result.gap_bound >= result.objective - optimum - peer
    result = dc.solve(problem)
    assert result.objective - optimum - peer <= result.gap_bound <= 1e-3 * abs(optimum)
    proven = dc.solve(problem, certify=True)
    assert proven.objective - optimum - peer <= proven.gap_bound <= 1e-9 * abs(proven.objective)
    assert "proven" in proven.message


@pytest.mark.parametrize("limits", LIMITS, ids=str)
@pytest.mark.parametrize("risk", peers.CVXPY_FORMULAS)
def test_portfolios(risk, limits):
    optimum = peers.portfolio_optimum(RETURNS, risk, **limits)
    problem = dc.models.portfolio(RETURNS, risk, **limits)
    l1_alone = limits.get("bounds", ()) is None and "l1" in limits
    if abs(optimum) < PEER:
        # Nothing is worth its deviation, and the optimum is at a kink.
        result = dc.solve(problem, certify=True)
        assert result.objective <= result.gap_bound <= 1e-9
    else:
        check(problem, optimum, () if l1_alone and risk != "variance" else (2, 4))


@pytest.mark.parametrize("penalties", [(0, 1e-3), (1e-2, 0), (1e-2, 1e-3)])
@pytest.mark.parametrize("risk", [("variance", 0), ("entropic", 0.2), ("semideviation", 1)])
@pytest.mark.parametrize("loss", CVXPY_LOSSES)
@pytest.mark.slow
def test_learning(loss, risk, penalties):
    check(*learning(loss, *risk, *penalties, intercept=penalties != (1e-2, 1e-3)), peer=1e-8)


def test_neyman_pearson():
    x, signs = cp.Variable(6), 2.0 * LABELS - 1
    losses = CVXPY_LOSSES["logistic"](FEATURES @ x[:-1] + x[-1], signs)
    positives, negatives = ((signs == each) / np.sum(signs == each) @ losses for each in (1, -1))
    optimum = peers.minimum(positives + 1e-3 / 2 * cp.sum_squares(x[:-1]), [negatives <= 0.2])
    problem = dc.models.neyman_pearson(FEATURES, LABELS, 0.2, l2=1e-3)
    check(problem, optimum, early=(2, 4, 8), peer=1e-8)


@pytest.mark.parametrize("penalties", [(0.05, 0), (0, 0.05)])
@pytest.mark.parametrize("norm", ["squared", "l1", "l2", "max"])
def test_policy_evaluation(norm, penalties):
    now, following, rewards = FEATURES[:-1], FEATURES[1:], MEASURED[:-1]
    x = cp.Variable(5)
    update = now.T @ (rewards + (0.9 * following - now) @ x) / len(now)
    order = {"l1": 1, "l2": 2, "max": "inf"}.get(norm)
    value = cp.norm(update, order) if order else cp.sum_squares(update) / 2
    optimum = peers.minimum(
        value + penalties[0] * cp.norm1(x) + penalties[1] / 2 * cp.sum_squares(x)
    )
    check(dc.models.policy_evaluation(now, following, rewards, 0.9, norm, *penalties), optimum)


@pytest.mark.parametrize("method", [each for each in method_names() if each != "adaptive"])
@pytest.mark.slow
def test_every_method_with_a_model_gets_a_bound_wherever_it_ends(method):
    sparse_weights = LIMITS[-1]
    for problem, optimum in (
        (dc.models.portfolio(RETURNS), peers.portfolio_optimum(RETURNS, "variance")),
        (
            dc.models.portfolio(RETURNS, **sparse_weights),
            peers.portfolio_optimum(RETURNS, "variance", **sparse_weights),
        ),
        learning("logistic", "entropic", 0.2, 0, 1e-2),
    ):
        if method_named(method).refusal(problem) is None:
            result = quietly(problem, method, max_passes=12)
            assert result.objective - optimum - PEER <= result.gap_bound < np.inf
            assert result.passes <= 12


def test_a_diverged_solve_has_a_bound():
    problem = dc.models.portfolio(RETURNS, bounds=None, l2=0.01)
    result = quietly(problem, dc.methods.AGD(step=100.0))
    assert result.status == "diverged"
    optimum = peers.portfolio_optimum(RETURNS, "variance", bounds=None, l2=0.01)
    assert result.gap_bound >= result.objective - optimum > 0


def test_rounding_is_allowed_for():
    """Ridge regression of huge offsets, whose optimum is known in extended precision."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        column, noise = rng.normal(size=(2, 50))
        features, targets = 1e7 + column, 1e6 + column + noise
        a, y = (each - each.mean() for each in np.array([features, targets], np.longdouble))
        optimum = (np.mean(y * y) - np.mean(a * y) ** 2 / (np.mean(a * a) + 0.1)) / 2
        problem = dc.models.risk_averse(
            features[:, None], targets, "squared", "variance", 0, l2=0.1
        )
        result = dc.solve(problem)
        assert result.objective - optimum <= result.gap_bound < 1e-3


@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, sparse.csr_array, np.float32])
def test_the_compiled_pass_gives_the_same_bound(layout, monkeypatch):
    problem = dc.models.risk_averse(layout(FEATURES), LABELS, risk="entropic", l2=1.0)
    plain = dc.solve(problem, tol=1e-3)
    monkeypatch.setattr(linear, "FUSED_BYTES", 0)
    assert dc.solve(problem, tol=1e-3).gap_bound == pytest.approx(plain.gap_bound, rel=1e-5)
    assert plain.gap_bound < 0.01 * plain.objective


@pytest.mark.parametrize("method", ["scvrg", "agd", dc.methods.SCVRG(precondition=True)])
def test_other_methods_certify(method):
    result = dc.solve(dc.models.portfolio(RETURNS), method, tol=1e-6, max_passes=3000, certify=True)
    assert result.gap_bound <= 1e-6 * abs(result.objective)


def test_a_bound_that_rounding_keeps_from_the_tolerance_is_told_of():
    with pytest.warns(dc.ConvergenceWarning, match="the bound stays at"):
        result = dc.solve(dc.models.portfolio(RETURNS), tol=1e-16, certify=True)
    assert result.status == "stalled"
    assert result.passes < 40


def test_a_finished_checkpoint_can_be_certified(tmp_path):
    problem, path = dc.models.portfolio(peers.returns(30_000, 90)), tmp_path / "checkpoint"
    rough = dc.solve(problem, tol=1e-6, checkpoint=path)
    proven = dc.solve(problem, tol=1e-6, checkpoint=path, certify=True)
    assert proven.gap_bound <= 1e-6 * abs(proven.objective) < rough.gap_bound
    assert proven.history[: len(rough.history)] == rough.history


@pytest.mark.parametrize(
    ("problem", "advice"),
    [
        (dc.models.portfolio(RETURNS, bounds=None), "Add bounds, or an l2 or l1 penalty"),
        (dc.models.risk_averse(FEATURES, LABELS, risk="entropic"), "Add an l2 or l1 penalty"),
        (dc.models.risk_averse(FEATURES, LABELS, l2=0.1), "Use entropic risk"),
        (
            dc.models.risk_averse(FEATURES, LABELS, "logistic", "semideviation", 1.1, l2=0.1),
            "at most 1",
        ),
        (dc.models.neyman_pearson(FEATURES, LABELS, 0.3), "Add an l2 or l1 penalty"),
        (dc.models.fair_classifier(FEATURES, LABELS, MEASURED > 0, 0.3, l2=0.1), "not convex"),
        (dc.Problem([dc.level(lambda x, b: x @ x, lambda x, b: 2 * x, RETURNS)], 2), "ready-made"),
    ],
)
def test_without_a_proof_there_is_no_bound_and_certify_says_what_would_give_one(problem, advice):
    assert dc.solve(problem).gap_bound is None
    with pytest.raises(dc.InputError, match=advice):
        dc.solve(problem, certify=True, callback=pytest.fail)


def test_commands_and_saved_results_hold_the_bound(tmp_path, capsys):
    path = tmp_path / "returns.csv"
    np.savetxt(path, RETURNS, delimiter=",", header="a,b,c,d,e,f", comments="")
    assert main(["portfolio", str(path), "--certify", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert 0 < shown["gap_bound"] <= 1e-9 * abs(shown["objective"])
    assert main(["portfolio", str(path), "--certify"]) == 0
    printed = capsys.readouterr().out.split("gap bound ")[1].split(",")[0]
    assert shown["gap_bound"] <= float(printed) <= 1.1 * shown["gap_bound"]
    result = dc.solve(dc.models.portfolio(RETURNS))
    result.save(tmp_path / "result")
    assert dc.Result.load(tmp_path / "result").gap_bound == result.gap_bound > 0
