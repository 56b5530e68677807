"""Regularisers on blocks of x."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distcomp as dc
from distcomp import regularizers as r
from distcomp.methods import METHODS
from distcomp.solver.linalg.metric import DenseMetric, LimitedMetric
from distcomp.solver.linalg.preconditioners import LowRank
from distcomp.solver.steps.proximal import proximal_step
from tests.composite.convex import least

SIZE = 8
EVEN = np.arange(SIZE) % 2 == 0
OWN = r.custom(
    lambda x, step: np.sign(x) * np.maximum(np.abs(x) - 0.3 * step, 0),
    lambda x: 0.3 * np.abs(x).sum(),
)


def simplex(y, total=1.0):
    return [y >= 0, cp.sum(y) == total]


# Each with its penalty and its constraints.
POLYHEDRAL = {
    "all but the last": (
        r.simplex().on(slice(0, -1)) + r.l1(0.1).on([-1]),
        lambda y: (0.1 * cp.abs(y[-1]), simplex(y[:-1])),
    ),
    "simplices": (
        sum(r.simplex(total).on(each) for total, each in ((1, EVEN), (2, [5, 1]), (0.5, 3))),
        lambda y: (0, simplex(y[::2]) + simplex(y[[1, 5]], 2) + simplex(y[3], 0.5)),
    ),
    "overlapping": (
        r.l1(0.2)
        + r.budget(-1).on(range(4))
        + r.box(-0.6, 0.3).on(slice(2, 7))
        + r.l2([1, 3]).on([7, 0]),
        lambda y: (
            0.2 * cp.norm1(y) + (y[7] ** 2 + 3 * y[0] ** 2) / 2,
            [cp.sum(y[:4]) == -1, y[2:7] >= -0.6, y[2:7] <= 0.3],
        ),
    ),
    "nested budgets": (
        r.simplex() + (r.budget(0.3).on([0, 1]) + r.budget(0.5)).on(slice(3, None)),
        lambda y: (0, [*simplex(y), y[3] + y[4] == 0.3, cp.sum(y[3:]) == 0.5]),
    ),
}
CASES = POLYHEDRAL | {
    "balls": (
        r.ball(0.5).on(slice(3)) + r.ball(0.2).on([6, 4]) + r.l2(0.4),
        lambda y: (0.2 * cp.sum_squares(y), [cp.norm(y[:3]) <= 0.5, cp.norm(y[[4, 6]]) <= 0.2]),
    ),
    "groups and a simplex": (
        r.group_lasso([[0, 2], [3]], 0.5).on(slice(4, None)) + r.simplex().on([0, 1, 5]),
        lambda y: (0.5 * (cp.norm(y[[4, 6]]) + cp.abs(y[7])), simplex(y[[0, 1, 5]])),
    ),
    "own prox and a ball": (
        OWN.on(EVEN) + r.ball(0.4).on(~EVEN),
        lambda y: (0.3 * cp.norm1(y[::2]), [cp.norm(y[1::2]) <= 0.4]),
    ),
}
RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(12, SIZE + 1)) / 2 + RNG.normal(size=(300, 12, SIZE + 1)) / 10
MATRIX, TARGET = ROWS.mean(axis=0)[:, :-1], 3 * ROWS.mean(axis=0)[:, -1]
RESIDUALS = dc.level(
    lambda x, b: (b[:, :, :-1] @ x - 3 * b[:, :, -1]).mean(axis=0),
    lambda x, b: b[:, :, :-1].mean(axis=0),
    ROWS,
)
SQUARES = dc.level(lambda u: u @ u / 2, lambda u: u)


def assert_optimal(value, point, smooth, theirs, extra=lambda y: [], rel=1e-7):
    y = cp.Variable(len(point))
    penalty, sets = theirs(y)
    optimum = least(smooth(y) + penalty, sets + extra(y))
    y.value = point
    assert max(np.max(each.violation()) for each in sets) < 1e-12
    assert value == pytest.approx((smooth(y) + penalty).value, rel=1e-10)
    assert value == pytest.approx(optimum, rel=rel)


def squares(y):
    return cp.sum_squares(MATRIX @ y - TARGET) / 2


@pytest.mark.parametrize("case", CASES)
def test_the_prox_matches_cvxpy(case):
    (ours, theirs), x = CASES[case], 2 * np.sin(np.arange(SIZE) ** 2)
    point = ours.prox(x, 0.7)
    value = ours.value(point) + (point - x) @ (point - x) / 1.4
    assert_optimal(value, point, lambda y: cp.sum_squares(y - x) / 1.4, theirs)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("case", POLYHEDRAL)
def test_a_polyhedral_step_is_a_fixed_point_to_rounding(case, dense):
    rest = POLYHEDRAL[case][0].sized(SIZE).split_ridge(SIZE)[1]
    for seed in range(20):
        rng = np.random.default_rng(seed)
        factor = rng.normal(size=(SIZE, SIZE)) * np.geomspace(0.03, 3, SIZE)
        matrix, x = factor @ factor.T, rest.project(3 * rng.normal(size=SIZE))
        metric = DenseMetric(matrix, matrix.diagonal())
        if not dense:
            metric = LimitedMetric(LowRank.of_diagonal(matrix.diagonal()))
            for move in rng.normal(size=(3, SIZE)):
                metric = metric.updated(move, matrix @ move)
        gradient = rng.normal(size=SIZE)
        step = proximal_step(gradient, metric, rest, x)
        slope = gradient + metric.times(step.x - x)
        assert step.error == 0
        assert_allclose(rest.prox(step.x - slope, 1.0), step.x, atol=1e-10)


@pytest.mark.parametrize("case", CASES)
def test_smooth_nonsmooth_and_constrained_problems_match_cvxpy(case):
    ours, theirs = CASES[case]
    result = dc.solve(dc.Problem([RESIDUALS, SQUARES], SIZE, ours))
    assert_optimal(result.objective, result.x, squares, theirs)
    normal = result.x - ours.sized(SIZE).project(np.zeros(SIZE))
    limit = normal @ result.x - 0.3 * normal @ normal
    cut = dc.level(lambda x: normal @ x - limit, lambda x: normal)
    for last, smooth in (
        (SQUARES, squares),
        (dc.outers.l1_norm(), lambda y: cp.norm1(MATRIX @ y - TARGET)),
    ):
        result = dc.solve(dc.Problem([RESIDUALS, last], SIZE, ours, constraints=[cut]))
        assert_optimal(result.objective, result.x, smooth, theirs, lambda y: [normal @ y <= limit])


@pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")
@pytest.mark.parametrize("method", [k for k in METHODS if k not in ("band", "adaptive")])
def test_every_method_takes_blocks(method):
    ours = r.simplex().on(slice(3)) + r.ball(0.3).on([3, 4]) + OWN.on([-1]) + r.l2(0.1)

    def theirs(y):
        penalty = 0.3 * cp.abs(y[-1]) + 0.05 * cp.sum_squares(y)
        return penalty, [*simplex(y[:3]), cp.norm(y[3:5]) <= 0.3]

    slack = [dc.level(lambda x: x[0] - 2, lambda x: np.eye(SIZE)[0])]
    constraints = slack * (method == "augmented-lagrangian")
    problem = dc.Problem([RESIDUALS, SQUARES], SIZE, ours, constraints=constraints)
    result = dc.solve(problem, method, tol=1e-3)
    assert_optimal(result.objective, result.x, squares, theirs, rel=5e-3)


def test_the_entropy_step_normalises_each_simplex_by_itself():
    x, slope = np.array([0.2, 0.8, 3.0, 0.5, 1.5]), np.array([1.0, -1.0, 0.5, 2.0, 0.0])
    blocks = (r.box(0) + r.budget().on([0, 1]) + r.budget(2).on([3, 4])).sized(5)
    y = x * np.exp(-0.4 * slope)
    expected = np.hstack([y[:2] / y[:2].sum(), y[2], 2 * y[3:] / y[3:].sum()])
    assert_allclose(dc.geometry.entropy(1.0).step(x, slope, 0.4, blocks), expected, rtol=1e-12)


def test_weights_and_bounds_for_each_entry_are_the_same_regulariser():
    vectors = r.l1([0.1] * 7 + [0]) + r.box([0] + [-np.inf] * 7)
    blocks = r.l1(0.1).on(slice(-1)) + r.box(0).on(0)
    first, second = (
        dc.solve(dc.Problem([RESIDUALS, SQUARES], SIZE, each)) for each in (vectors, blocks)
    )
    assert_array_equal(first.x, second.x)


@pytest.mark.parametrize("case", ["simplices", "balls", "own prox and a ball"])
def test_a_checkpoint_knows_its_blocks_and_workers_agree(case, tmp_path, two_workers):
    def solve(regularizer, **options):
        return dc.solve(dc.Problem([RESIDUALS, SQUARES], SIZE, regularizer, x0=first), **options)

    ours, path = CASES[case][0], tmp_path / "checkpoint"
    first = np.zeros(SIZE)
    result = solve(ours, checkpoint=path)
    assert_array_equal(solve(ours, checkpoint=path).x, result.x)
    assert_allclose(solve(ours, cluster=two_workers).x, result.x, atol=1e-6)
    with pytest.raises(dc.InputError, match="regulariser"):
        solve(ours.on(slice(None, None, -1)), checkpoint=path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: r.ball(1).on([0, 1]) + r.ball(1).on([1, 2]), "overlap at entry 1"),
        (lambda: r.l1(1) + OWN.on([4, 5]), "overlap at entry 4"),
        (lambda: r.ball(1).on([2, 3]) + r.budget().on([3, 4]), "overlap at entry 3"),
        (lambda: r.ball(1).on([2, 3]) + r.l2(1).on([3, 4]), "overlap at entry 3"),
        (lambda: r.simplex().on([0, 1]) + r.simplex().on([1, 2]), "budgets share entry 1"),
        (lambda: r.budget(1).on([0, 1]) + r.budget(2).on([1, 0]), "cannot both hold"),
        (lambda: r.simplex().on([0, 1]) + r.box(0, 0.4), "2 upper bounds sum to 0.8"),
        (lambda: r.l1([1, 2, 3]).on([0, 1]), r"l1 has shape \(3,\) for 2 variables"),
        (lambda: r.l1(1).on([8]), "entry 8 of 8 variables"),
        (lambda: r.l1(1).on([7, -1]), "entry 7 twice"),
        (lambda: r.l1(1).on([True, False]), "mask has 2 entries for 8"),
        (lambda: r.l1(1).on([]), "none of the 8"),
        (lambda: r.l1(1).on(slice(9, 12)), "none of the 8"),
        (lambda: r.l1(1).on([0.5]), "must be a slice"),
        (lambda: r.l1(1).on(slice(0.5)), "must be a slice"),
        (lambda: r.l1(1).on("bias"), "must be a slice"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(dc.InputError, match=message):
        dc.Problem([RESIDUALS, SQUARES], SIZE, make())
