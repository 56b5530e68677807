"""Every prox and every step in a metric meets its optimality condition."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcomp import regularizers as r
from distcomp.solver.linalg.metric import DenseMetric, LimitedMetric
from distcomp.solver.linalg.preconditioners import LowRank
from distcomp.solver.steps.proximal import proximal_step
from tests.core.peers import minimum

SIZE = 6
GROUPS = [[0, 1, 2], [3, 4]]
# Each with its penalty and its constraints, as CVXPY states them.
REGULARIZERS = {
    "l1": (r.l1(0.3), lambda x: (0.3 * cp.norm1(x), [])),
    "elastic net": (r.elastic_net(0.3, 2), lambda x: (0.3 * cp.norm1(x) + cp.sum_squares(x), [])),
    "box": (r.box(-0.2, 0.5), lambda x: (0, [x >= -0.2, x <= 0.5])),
    "simplex": (r.simplex(2), lambda x: (0, [x >= 0, cp.sum(x) == 2])),
    "budget": (r.budget(-1) + r.l2(2), lambda x: (cp.sum_squares(x), [cp.sum(x) == -1])),
    "all": (
        r.l1(0.3) + r.box(-0.2, 0.5) + r.budget(1),
        lambda x: (0.3 * cp.norm1(x), [x >= -0.2, x <= 0.5, cp.sum(x) == 1]),
    ),
    "ball": (r.ball(0.7), lambda x: (0, [cp.norm(x) <= 0.7])),
    "groups": (
        r.group_lasso(GROUPS, 0.8),
        lambda x: (0.8 * sum(cp.norm(x[g]) for g in GROUPS), []),
    ),
}
vectors = st.lists(st.floats(-50, 50), min_size=SIZE, max_size=SIZE).map(np.array)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.sampled_from(list(REGULARIZERS)), vectors, vectors, st.floats(1e-3, 1e2))
def test_a_prox_leaves_a_subgradient(name, x, other, step):
    regularizer, stated = REGULARIZERS[name][0].sized(SIZE), REGULARIZERS[name][1]
    point, other = regularizer.prox(x, step), regularizer.project(other)
    assert all(each.violation().max() < 1e-10 for each in stated(cp.Constant(point))[1])
    for rival in (other, point + 1e-3 * (other - point)):
        rise = step * (regularizer.value(rival) - regularizer.value(point))
        assert rise >= (x - point) @ (rival - point) - 1e-9


@pytest.mark.parametrize(
    "name", [name for name in REGULARIZERS if name not in ("elastic net", "budget")]
)
@pytest.mark.parametrize("kind", ["dense", "singular", "limited"])
def test_a_step_in_a_metric_matches_a_conic_solver(name, kind):
    regularizer, stated = REGULARIZERS[name][0].sized(SIZE), REGULARIZERS[name][1]
    for seed in range(4):
        rng = np.random.default_rng(seed)
        root = rng.normal(size=(3 if kind == "singular" else 9, SIZE))
        hessian, x = root.T @ root, regularizer.project(rng.normal(size=SIZE))
        gradient = rng.normal(size=len(root)) @ root
        metric = DenseMetric(hessian, hessian.diagonal())
        if kind == "limited":
            metric = LimitedMetric(LowRank.of_diagonal(hessian.diagonal()))
            for move in rng.normal(size=(3, SIZE)):
                metric = metric.updated(move, hessian @ move)
            np.testing.assert_allclose(metric.times(move), hessian @ move)
            np.testing.assert_allclose(metric.solve(metric.times(gradient)), gradient)
            root = np.linalg.cholesky([metric.times(each) for each in np.eye(SIZE)]).T
        step, y = proximal_step(gradient, metric, regularizer, x), cp.Variable(SIZE)
        penalty, limits = stated(y)
        least = minimum(gradient @ (y - x) + cp.sum_squares(root @ (y - x)) / 2 + penalty, limits)
        fall = regularizer.value(x) - least
        assert step.decrease - 1e-8 <= fall <= step.decrease + step.error + 1e-8
        assert step.error <= (0.05 if kind == "limited" else 1e-3) * fall + 1e-12
