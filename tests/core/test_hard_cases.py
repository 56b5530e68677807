"""Problems whose curvature vanishes, explodes or is nearly singular, against known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.special import huber, kl_div, logsumexp, softmax

import distcomp as dc

pytestmark = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")


def assert_reaches(problem, objective, **options):
    result = dc.solve(problem, **options)
    assert result.converged
    assert_allclose(result.objective, objective, rtol=1e-8, atol=1e-14)
    return result


def linear(matrix, offset=0.0):
    matrix = np.array(matrix, dtype=float)
    return dc.level(lambda x: matrix @ x + offset, lambda x: matrix)


SQUARED_LENGTH = dc.level(lambda x: x @ x, lambda x: 2 * x)


@pytest.mark.parametrize("seed", range(4))
def test_entropic_regression_whose_weight_starts_on_one_category(seed):
    rng = np.random.default_rng(seed)
    category = rng.integers(5, size=200)
    y = 10 * (rng.normal(size=5)[category] + rng.standard_t(4, 200))
    # The sum of exponentials splits into one problem of one variable for each category.
    parts = [
        optimize.minimize_scalar(lambda w, k=k: logsumexp((w - y[category == k]) ** 2 / 2)).fun
        for k in range(5)
    ]
    problem = dc.models.risk_averse(np.eye(5)[category], y, "squared", "entropic", intercept=False)
    assert_reaches(problem, logsumexp(parts) - np.log(200))


def test_a_log_sum_exp_that_starts_on_a_straight_slope():
    outer = dc.level(logsumexp, softmax)
    inner = linear([[1, 0], [-1, 0], [0, 1], [0, -1]], [100, 0, 0, -50])
    assert_reaches(dc.Problem([inner, outer], 2), 50 + np.log(2))


def test_deblurring_with_a_stray_count_far_from_the_source():
    blur = np.exp(-((np.arange(40)[:, None] - np.arange(40)) ** 2) / 8)
    blur /= blur.sum(axis=0)
    counts = np.round(1000 * blur[:, 5]) + np.eye(40)[35]
    result = dc.solve(dc.models.poisson_inverse(blur, counts))
    # Scaled to be feasible, the ratios are a dual point, and so bound the optimum from below.
    seen = counts > 0
    ratios = counts[seen] / (blur @ result.x)[seen]
    bound = counts[seen] @ np.log(ratios / (ratios @ blur[seen]).max())
    assert result.converged and len(result.history) < 30
    assert_allclose([result.objective, kl_div(counts, blur @ result.x).sum()], bound, rtol=1e-6)


def test_constraints_in_a_ball_where_the_objective_is_flat():
    rng = np.random.default_rng(0)
    equations = linear(rng.normal(size=(3, 6)), -rng.normal(size=3))
    walls = linear(rng.normal(size=(2, 6)), 1.0)
    problem = dc.Problem(
        [equations, SQUARED_LENGTH], 6, dc.regularizers.ball(10), constraints=[walls]
    )
    assert assert_reaches(problem, 0.0, max_passes=100).violation <= 1e-9


@pytest.mark.parametrize("size", [1e3, 1e6, 1e8])
def test_a_distant_solution_is_neither_infeasible_nor_unbounded(size):
    assert_reaches(dc.Problem([SQUARED_LENGTH], 2, constraints=[linear([[-1, 0]], size)]), size**2)
    walls = linear(np.eye(2), -size)
    assert_reaches(dc.Problem([linear([[-1, -1]])], 2, constraints=[walls], x0=[1, 1]), -2 * size)


def test_linear_constraints_that_contradict_each_other():
    distance = [linear(np.eye(2), -1.0), SQUARED_LENGTH]
    problem = dc.Problem(distance, 2, constraints=[linear([[1, 0], [-2, 0]], [1, 3])])
    assert dc.solve(problem).status == "infeasible"


def test_a_riskless_gain_under_entropic_risk_is_found_promptly():
    returns = np.random.default_rng(0).standard_t(4, (30, 40))
    result = dc.solve(dc.models.portfolio(returns, "entropic", 5, budget=0, bounds=None))
    assert result.status == "unbounded" and result.passes < 20
    assert (returns @ result.x).min() > 0


def test_seven_groups_with_no_disparity_leave_only_the_intercept():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4))
    y, groups = X[:, 0] + rng.logistic(size=300) > 1, rng.integers(7, size=300)
    entropy = -sum(share * np.log(share) for share in (y.mean(), 1 - y.mean()))
    assert_reaches(dc.models.fair_classifier(X, y, groups, 0.0, l2=0.1), entropy)


def test_neyman_pearson_with_columns_that_only_negatives_have():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 2)) * (rng.random((60, 2)) < 0.05), np.arange(60) < 4
    X[y] = 0

    # The positives see only the intercept, so it is the largest that the negatives' loss allows.
    def excess(intercept):
        def loss(weights):
            return huber(1, X[~y] @ weights + intercept + 1).mean()

        return optimize.minimize(loss, [0, 0], tol=1e-12).fun - 0.01

    intercept = optimize.brentq(excess, -1, 0, xtol=1e-14)
    assert_reaches(dc.models.neyman_pearson(X, y, 0.01, "huber"), huber(1, 1 - intercept))


def test_policy_evaluation_with_a_long_horizon_and_features_of_unequal_size():
    rng = np.random.default_rng(3)
    table = rng.normal(size=(5, 5)) * [0.01, 100, 1, 30, 0.1]
    features = table[rng.integers(5, size=2001)]
    here, ahead, rewards = features[:-1], features[1:], rng.normal(1, 1, 2000)
    expected = np.linalg.solve(here.T @ (here - 0.9999 * ahead), here.T @ rewards)
    result = dc.solve(dc.models.policy_evaluation(here, ahead, rewards, 0.9999, "l2"))
    assert result.converged
    assert_allclose(table @ result.x, table @ expected, rtol=1e-6)


RNG = np.random.default_rng(1)
NEAR = np.column_stack([np.round(60 * RNG.normal(size=1000)), RNG.normal(size=(1000, 3))])
SCORES = NEAR @ [1 / 60, 1, -1, 0] + RNG.logistic(size=1000)
# Seconds since 1970, within a few minutes.
SHIFT = np.array([1.7e9, 0, 0, 0])
LEARNERS = {
    "logistic": lambda X: dc.models.risk_averse(X, SCORES > 0, l2=1e-4),
    "huber": lambda X: dc.models.risk_averse(X, 1000 * SCORES, "huber", risk_aversion=0),
    "neyman_pearson": lambda X: dc.models.neyman_pearson(X, SCORES > 0, 0.3),
    "fair": lambda X: dc.models.fair_classifier(X, SCORES > 0, NEAR[:, 1] > 0, 0.05),
}


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", LEARNERS)
def test_shifting_a_column_changes_only_the_intercept(name, form):
    expected, problem = dc.solve(LEARNERS[name](NEAR)), LEARNERS[name](form(NEAR + SHIFT))
    x = assert_reaches(problem, expected.objective).x
    assert_allclose(np.append(x[:-1], x[-1] + SHIFT @ x[:-1]), expected.x, rtol=1e-4, atol=1e-5)
    # A start is in the user's variables too.
    first = dc.solve(problem, x0=x).history[0]
    assert first.objective == pytest.approx(expected.objective, rel=1e-8)
    assert first.violation <= 1e-8 and first.stationarity <= 1e-8


def test_a_shifted_column_in_compiled_passes_and_on_workers(monkeypatch, two_workers):
    monkeypatch.setattr("distcomp.losses.linear.FUSED_BYTES", 0)
    expected = dc.solve(LEARNERS["logistic"](NEAR)).objective
    assert_reaches(LEARNERS["logistic"](NEAR + SHIFT), expected, cluster=two_workers)


def test_entropic_learning_where_samples_miss_the_largest_features(monkeypatch):
    monkeypatch.setattr("distcomp.methods.newton.refresh.SMALL_WORK", 0)
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(20_000, 10))
    X, y = np.exp(3 * normal), np.sign(normal @ rng.normal(size=10) + rng.logistic(size=20_000))
    result = dc.solve(dc.models.risk_averse(X, y, risk="entropic", intercept=False))
    # The risk is log(1 + mean(exp(-margin))): convex, and least where the gradient's terms cancel.
    terms = y * np.exp(-y * (X @ result.x))
    assert result.converged and result.passes < 40
    assert (np.abs(terms @ X) < 1e-4 * (np.abs(terms) @ X)).all()


def test_the_augmented_lagrangian_finds_a_ray_along_a_constraint():
    problem = dc.Problem([linear([[-1, 0]])], 2, constraints=[linear([[1, -1]], 1)])
    assert dc.solve(problem, "augmented-lagrangian", max_passes=100).status == "unbounded"


def test_running_off_through_infeasible_points_is_not_unbounded():
    limits = linear([[1e6, 2e6], [-3e-6, 2e-6]])
    problem = dc.Problem([linear([[2, -4]])], 2, constraints=[limits])
    assert dc.solve(problem, "prox-linear", max_passes=60).status != "unbounded"


@pytest.mark.parametrize("seed", range(6))
def test_the_poisson_loss_of_vast_counts_is_not_unbounded(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(300, 3))
    y = 1e9 * rng.poisson(np.exp(X[:, 0] / 2))
    problem = dc.models.risk_averse(X, y, "poisson", "semideviation")
    assert_reaches(problem, dc.solve(problem, x0=[0, 0, 0, np.log(y.mean())]).objective)
