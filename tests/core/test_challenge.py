"""Points that a quadratic model takes for optimal, and that are not."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special
from sklearn.datasets import load_svmlight_file

import distcomp as dc

ROWS = np.zeros((50, 1))


def plain(value, gradient, dimension, **options):
    return dc.Problem([level_of(value, gradient)], dimension, **options)


def level_of(value, gradient):
    return dc.level(lambda x, b: value(x), lambda x, b: gradient(x), ROWS)


def test_a_missing_value_code_in_published_data(real_data):
    features, labels = load_svmlight_file(str(real_data / "labelled/heart_scale"))
    features = features.toarray()
    features[np.flatnonzero(labels > 0)[0], 11] = 999_999_999
    problem = dc.models.risk_averse(features, labels, risk="entropic", risk_aversion=0.5, l2=1e-4)
    assert dc.solve(problem).objective == pytest.approx(0.400458, abs=1e-6)


def coded(rows, code):
    """Once its row is classified surely, a code is as good as any large number."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, 4))
    signs = np.sign(features[:, 0] + features[:, 1] + rng.logistic(size=rows))
    row = np.flatnonzero(signs > 0)[7]
    features[row, 0] = code
    return features, signs, np.arange(rows) != row


@pytest.mark.parametrize("code", [1e9, 1e15, 9.97e36])
@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.parametrize("loss", ["logistic", "squared-hinge"])
def test_a_code_does_not_silence_its_column(loss, layout, code):
    features, signs, others = coded(500, code)
    formula = {
        "logistic": lambda m: np.logaddexp(0, -m),
        "squared-hinge": lambda m: np.maximum(1 - m, 0) ** 2,
    }[loss]

    def without_the_row(x):
        return formula((signs * (features @ x[:-1] + x[-1]))[others]).sum() / len(signs)

    result = dc.solve(dc.models.risk_averse(layout(features), signs, loss, risk_aversion=0))
    assert result.objective == pytest.approx(
        optimize.minimize(without_the_row, np.zeros(5)).fun, 1e-7
    )


def test_a_code_in_a_users_level():
    features, signs, others = coded(500, 1e9)
    rows = features * signs[:, None]
    level = dc.level(
        lambda x, b: np.logaddexp(0, -b @ x).mean(),
        lambda x, b: -special.expit(-b @ x) @ b / len(b),
        rows,
    )
    peer = optimize.minimize(lambda x: np.logaddexp(0, -rows[others] @ x).sum() / 500, np.zeros(4))
    assert dc.solve(dc.Problem([level], 4)).objective == pytest.approx(peer.fun, 1e-7)


@pytest.mark.parametrize(("rows", "others"), [(1000, 0), (300, 2500)])
@pytest.mark.slow
def test_timestamps_that_float64_cannot_tell_apart_are_named(rows, others):
    rng = np.random.default_rng(0)
    sent = np.round(1.4e12 + rng.uniform(0, 3650 * 864e5, rows))
    delay = np.round(rng.exponential(3, rows))
    labels = 2 * delay / 3 - 2 + rng.logistic(size=rows) > 0
    table = pd.DataFrame(
        np.column_stack([sent, sent + delay, 1e-3 * rng.normal(size=(rows, others))])
    )
    table.columns = ["sent", "received", *map(str, range(others))]
    with pytest.warns(dc.ConvergenceWarning, match="stalled: The columns 'sent', 'received' are"):
        dc.solve(dc.models.risk_averse(table, labels, risk_aversion=0, l2=1e-4))


@pytest.mark.parametrize("unit", [1e4, 3e5, 1e6, 1e7])
def test_moment_conditions_in_mixed_units(unit):
    rng, count = np.random.default_rng(0), 2000
    z, noise = np.c_[np.ones(count), rng.normal(size=(count, 5))], rng.normal(size=count)
    x = np.c_[np.ones(count), z[:, 1:] @ rng.normal(size=(5, 2)) + noise[:, None]]
    x[:, 1], z[:, 1] = unit * (x[:, 1] + 5), unit * (z[:, 1] + 5)
    y = x @ [1, 1 / unit, 2] + noise
    moments = dc.level(
        lambda w, b: b[2].T @ (b[0] @ w - b[1]) / len(b[1]),
        lambda w, b: b[2].T @ b[0] / len(b[1]),
        (x, y, z),
    )
    matrix, offset = z.T @ x / count, z.T @ y / count
    least = np.linalg.lstsq(matrix / np.linalg.norm(matrix, axis=0), offset)[1][0] / 2
    result = dc.solve(dc.Problem([moments, dc.level(lambda u: u @ u / 2, lambda u: u)], 3))
    assert result.objective == pytest.approx(least, rel=1e-6)


def test_exact_duplicates_cost_no_passes():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(500, 3))
    labels = features[:, 0] + rng.logistic(size=500) > 0
    once, twice = (
        dc.solve(dc.models.risk_averse(each, labels)) for each in (features, np.tile(features, 2))
    )
    assert twice.objective == pytest.approx(once.objective, rel=1e-12)
    assert twice.passes <= once.passes + 0.5


STEEP = np.array([1.0, 2.0, 3.0])
BOWL = (lambda x: -x @ (STEEP * x)), (lambda x: -2 * STEEP * x), 3
SPHERE = level_of(lambda x: x @ x - 1, lambda x: 2 * x)


def ring(dimension, unit=1.0):
    return plain(
        lambda x: (x @ x / unit**2 - 1) ** 2,
        lambda x: 4 * (x @ x / unit**2 - 1) * x / unit**2,
        dimension,
    )


STATIONARY = {
    "a maximum": (ring(2), 0),
    "in small units": (ring(2, 1e-5), 0),
    "in large units": (ring(2, 1e6), 0),
    "of many variables": (ring(500), 0),
    "a saddle that the steps run into": (
        plain(
            lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
            lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
            2,
            x0=[3, 0],
        ),
        0,
    ),
    "a saddle of value 0": (
        plain(lambda x: x[0] * x[1] + (x @ x) ** 2, lambda x: x[::-1] + 4 * (x @ x) * x, 2),
        -1 / 16,
    ),
    "no curvature": (
        plain(
            lambda x: (x.prod() - 1) ** 2,
            lambda x: 2 * (x.prod() - 1) * np.roll(x, 1) * np.roll(x, 2),
            3,
        ),
        0,
    ),
    "on bounds": (plain(*BOWL, regularizer=dc.regularizers.box(0, 1)), -6),
    "on a ball": (plain(*BOWL, regularizer=dc.regularizers.ball(1), x0=[1, 0, 0]), -3),
    "on a constraint": (plain(*BOWL, constraints=[SPHERE], x0=[1, 0, 0]), -3),
    "in a simplex": (
        plain(lambda x: -x @ x, lambda x: -2 * x, 3, regularizer=dc.regularizers.simplex()),
        -1,
    ),
}


@pytest.mark.parametrize("name", STATIONARY)
def test_a_stationary_point_that_is_no_minimum_is_left(name):
    problem, least = STATIONARY[name]
    assert dc.solve(problem).objective == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "prox-linear", "agd"])
def test_quadratic_equations_are_solved_from_zero(method):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(12, 3)) + 0.3 * rng.normal(size=(100, 12, 3))
    target = ((matrices @ rng.normal(size=3)) ** 2).mean(0)
    equations = dc.level(
        lambda x, b: ((b @ x) ** 2).mean(0) - target,
        lambda x, b: 2 * np.einsum("nm,nmd->md", b @ x, b) / len(b),
        matrices,
    )
    result = dc.solve(dc.Problem([equations, dc.outers.squared()], 3), method, max_passes=2000)
    assert result.objective < 1e-15 * result.history[0].objective


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("inside", [True, False])
def test_a_kink_in_a_level_points_to_the_outer_functions(seed, inside):
    rng = np.random.default_rng(seed)
    matrices, offset = rng.normal(size=(200, 8, 3)) + rng.normal(size=(8, 3)), rng.normal(size=8)
    levels = [
        dc.level(lambda x, b: (b @ x).mean(0) - offset, lambda x, b: b.mean(0), matrices),
        dc.level(lambda u: np.abs(u).sum(), np.sign),
    ]
    in_each_row = dc.level(
        lambda x, b: np.abs(b @ x - 1).mean(),
        lambda x, b: np.sign(b @ x - 1) @ b / len(b),
        matrices[:, 0],
    )
    with pytest.warns(dc.ConvergenceWarning, match=r"dc\.outers"):
        dc.solve(dc.Problem([in_each_row] if inside else levels, 3))


@pytest.mark.filterwarnings("ignore:stalled. The columns")
@pytest.mark.parametrize("degree", [4, 5])
def test_powers_of_the_year_are_fitted_as_well_as_by_qr(degree):
    rng = np.random.default_rng(1)
    year = rng.uniform(1990, 2025, 20_000)
    scaled = (year - 2007.5) / 17.5
    y = np.polyval(np.ones(6), scaled) + 0.1 * rng.normal(size=len(year))
    least = np.mean((np.polyval(np.polyfit(scaled, y, degree), scaled) - y) ** 2) / 2
    powers = year[:, None] ** np.arange(1, degree + 1)
    result = dc.solve(dc.models.risk_averse(powers, y, loss="squared", risk_aversion=0))
    assert result.objective == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("given", [{}, {"bounds": None}, {"groups": {"first": ["0"]}}], ids=str)
def test_a_huge_gain_in_one_row_of_an_entropic_portfolio(given):
    """Any holding of that asset takes the row out of the sum."""
    returns = np.random.default_rng(4).normal(0.05, 1, (200, 6))
    others = dc.solve(dc.models.portfolio(np.delete(returns, 117, axis=0), "entropic", **given))
    returns[117, 0] = 1e37
    result = dc.solve(dc.models.portfolio(returns, "entropic", **given))
    assert result.objective == pytest.approx(others.objective + np.log(199 / 200), rel=1e-8)


@pytest.mark.parametrize("code", [1e9, 1e15])
def test_a_code_does_not_silence_its_column_under_a_tail_risk(code):
    def fitted(code):
        features, signs, _ = coded(500, code)
        return dc.solve(dc.models.risk_averse(features, signs, risk="cvar", risk_aversion=0.1))

    assert fitted(code).objective == pytest.approx(fitted(200.0).objective, rel=1e-7)


def test_an_optimum_of_zero_under_a_limit():
    returns = np.random.default_rng(1).normal(0.0005, 0.02, (500, 20))
    given = {"objective": "min-risk", "budget": 0, "bounds": (-0.2, 0.3), "max_leverage": 1.6}
    result = dc.solve(dc.models.portfolio(returns, "deviation", **given))
    assert result.objective == pytest.approx(0, abs=1e-15) and result.passes < 20


@pytest.mark.parametrize("risk", ["variance", "semideviation", "cvar", "mad"])
def test_a_riskless_asset_that_beats_the_rate_leaves_a_ratio_unbounded(risk):
    returns = np.random.default_rng(0).normal(0.001, 0.01, (300, 4))
    returns[:, 0] = 0.0002
    with pytest.warns(dc.ConvergenceWarning, match="unbounded"):
        dc.solve(dc.models.portfolio(returns, risk, objective="max-ratio", risk_free_rate=0.0001))
