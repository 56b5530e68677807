"""Each method against a plain transcription of its paper, on the same sampled rows."""

from itertools import product

import numpy as np
import pytest

import distcomp as dc
from distcomp.methods import NASA, SCSC, ProxLinear, RoR, RoSVR, SoR
from tests.methods.transcribing import X0, assert_same, chain, follow, soft

SIZES = {"value_batch": 2, "jacobian_batch": 3, "outer_batch": 4}
LARGE = {"snapshot_value_batch": 6, "snapshot_jacobian_batch": 5}


def with_levels(levels, regularizer=None):
    return dc.Problem(levels, 3, regularizer, x0=X0)


def squared_step(value, jacobian, weight):
    return -np.linalg.solve(jacobian.T @ jacobian + weight * np.eye(3), value @ jacobian)


def l1_step(value, jacobian, weight):
    """The best of the steps that hold each output positive, negative or zero."""
    steps = []
    for signs in map(np.array, product((-1.0, 0.0, 1.0), repeat=2)):
        free, zero = -signs @ jacobian / weight, signs == 0
        steps.append(free - np.linalg.pinv(jacobian[zero]) @ (value + jacobian @ free)[zero])
    return min(steps, key=lambda s: np.abs(value + jacobian @ s).sum() + weight * s @ s / 2)


@pytest.mark.parametrize("random_epochs", [False, True])
@pytest.mark.parametrize("estimator", range(5))
@pytest.mark.parametrize(
    ("outer", "solver", "step"),
    [
        (dc.outers.squared(), {"solver": "linear"}, squared_step),
        (dc.outers.squared(), {"solver": "accelerated", "accuracy": 1e-28}, squared_step),
        (dc.outers.l1_norm(), {"solver": "qp"}, l1_step),
    ],
)
def test_prox_linear_follows_algorithm_1(outer, solver, step, estimator, random_epochs):
    problem, (g, _) = chain()
    method = ProxLinear(
        estimator=estimator,
        proximal_weight=6.0,
        value_batch=2,
        jacobian_batch=3,
        epoch_length=4,
        random_epochs=random_epochs,
        **solver,
        **(LARGE if estimator in (1, 2) else {}),
    )
    composite = with_levels([problem.levels[0], outer])
    drawn = [len(follow(composite, method, epochs)[1].steps) for epochs in (1, 2)]
    points, run = follow(composite, method, 3)
    lengths = np.diff([0, *drawn, len(run.steps)]) + (estimator >= 3)
    assert set(lengths) <= {1, 2, 3, 4}
    assert (set(lengths) == {4}) != random_epochs

    draws, x, expected = iter(run.steps), X0, []
    for length in lengths:
        start = x
        for i in range(length):
            a, b = (None, None) if i == 0 and estimator >= 3 else next(draws)
            if a is not None:
                assert (len(a), len(b)) == ((6, 5) if i == 0 and estimator else (2, 3))
            if i == 0 or estimator == 0:
                value, jacobian = first_value, first_jacobian = g.value(x, a), g.jacobian(x, b)
            else:
                value = g.value(x, a) - g.value(start, a) + first_value
                jacobian = g.jacobian(x, b) - g.jacobian(start, b) + first_jacobian
                if estimator in (2, 4):
                    value += (first_jacobian - g.jacobian(start, a)) @ (x - start)
            x = x + step(value, jacobian, 6.0)
        expected.append(x)
    assert_same(points, expected)


def quartic_step(x, w, tau):
    """Step (14) for `h = |x|^2 + |x|^4 / 8` in the unit ball: the real root of a cubic."""
    target = (2 + x @ x / 2) * x - tau * w
    roots = np.roots([0.5, 0, 2, -np.linalg.norm(target)])
    return min(roots[np.argmin(np.abs(roots.imag))].real, 1.0) * target / np.linalg.norm(target)


def scsc_iterates(parts, draws, step):
    (g, f), x, u = parts, X0, parts[0].value(X0)
    for a, b, c in draws:
        following = step(x, (f.jacobian(u, c) @ g.jacobian(x, b))[0])
        u = 0.7 * (u + g.value(following, a) - g.value(x, a)) + 0.3 * g.value(following, a)
        x = following
        yield x


def test_sor_follows_algorithm_1():
    problem, parts = chain()
    method = SoR(
        step=0.9, weight=0.3, kernel=dc.geometry.polynomial(2, 0.5), epoch_length=3, **SIZES
    )
    points, run = follow(with_levels(problem.levels, dc.regularizers.ball(1)), method, 3)
    assert [len(each) for each in run.steps[0]] == [2, 3, 4]
    expected = list(scsc_iterates(parts, run.steps, lambda x, w: quartic_step(x, w, 0.9)))
    assert_same(points, expected[2::3])


def test_scsc_follows_its_update():
    problem, parts = chain()
    points, run = follow(problem, SCSC(step=0.2, weight=0.3, epoch_length=3, **SIZES), 3)
    expected = list(scsc_iterates(parts, run.steps, lambda x, w: soft(x - 0.2 * w, 0.2)))
    assert_same(points, expected[2::3])


def test_nasa_follows_its_update():
    problem, (g, f) = chain()
    method = NASA(step=0.25, weight=0.4, gradient_rate=2, value_rate=0.5, epoch_length=3, **SIZES)
    points, run = follow(problem, method, 3)
    x, u, expected = X0, g.value(X0), []
    w = (f.jacobian(u) @ g.jacobian(x))[0]
    for a, b, c in run.steps:
        x = x + 0.4 * (soft(x - w / 4, 1 / 4) - x)
        w = 0.2 * w + 0.8 * (f.jacobian(u, c) @ g.jacobian(x, b))[0]
        u = 0.8 * u + 0.2 * g.value(x, a)
        expected.append(x)
    assert_same(points, expected[2::3])


def two_kernel_step(x, u, v, w, tau, inner):
    """Step (24) for `L_f h_f = |u|^2 / 2 + |u|^4 / 4` and `lambda h_g = inner |x|^2 / 2`."""
    s = np.zeros(3)
    for _ in range(50):
        z = u + v @ s
        slope = tau * w + ((1 + z @ z) * z - (1 + u @ u) * u) @ v + inner * s
        hessian = v.T @ ((1 + z @ z) * np.eye(2) + 2 * np.outer(z, z)) @ v + inner * np.eye(3)
        s -= np.linalg.solve(hessian, slope)
    return x + s


TWO_KERNELS = {"step": 0.6, "outer_kernel": dc.geometry.polynomial(), "epoch_length": 3, **SIZES}


def test_ror_follows_algorithm_2():
    problem, (g, f) = chain()
    method = RoR(kernel=dc.geometry.euclidean(2.0), **TWO_KERNELS)
    points, run = follow(with_levels(problem.levels), method, 3)
    x, expected = X0, []
    for a, b, c in run.steps:
        u, v = g.value(x, a), g.jacobian(x, b)
        x = two_kernel_step(x, u, v, (f.jacobian(u, c) @ v)[0], 0.6, 2.0)
        expected.append(x)
    assert_same(points, expected[2::3])


@pytest.mark.parametrize("large", [LARGE, {}])
def test_ros_vr_follows_algorithm_3(large):
    problem, (g, f) = chain()
    points, run = follow(with_levels(problem.levels), RoSVR(**TWO_KERNELS, **large), 3)
    assert [len(each) for each in run.steps[0]] == ([6, 5, 4] if large else [4])
    x, previous, expected = X0, X0, []
    for number, batches in enumerate(run.steps):
        a, b, c = [None, None, *batches][-3:]
        if number % 3 == 0:
            u, v = g.value(x, a), g.jacobian(x, b)
        else:
            u = u + g.value(x, a) - g.value(previous, a)
            v = v + g.jacobian(x, b) - g.jacobian(previous, b)
        previous, x = x, two_kernel_step(x, u, v, (f.jacobian(u, c) @ v)[0], 0.6, 1.0)
        expected.append(x)
    assert_same(points, expected[2::3])


@pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")
def test_the_papers_measures_of_stationarity_are_reported():
    problem, (g, f) = chain()
    u, v = g.value(X0), g.jacobian(X0)
    w = (f.jacobian(u) @ v)[0]

    def reported(levels, method, regularizer=None):
        return dc.solve(with_levels(levels, regularizer), method, max_passes=1).paper_stationarity

    composite = [problem.levels[0], dc.outers.l1_norm()]
    generalised = 6 * np.linalg.norm(l1_step(u, v, 6.0))
    assert reported(composite, ProxLinear(proximal_weight=6.0)) == pytest.approx(generalised)

    y = quartic_step(X0, w, 0.9)
    distance = y @ y + (y @ y) ** 2 / 8 - X0 @ X0 - (X0 @ X0) ** 2 / 8
    distance -= (2 + X0 @ X0 / 2) * X0 @ (y - X0)
    sor = SoR(step=0.9, kernel=dc.geometry.polynomial(2, 0.5), **SIZES)
    assert reported(problem.levels, sor, dc.regularizers.ball(1)) == pytest.approx(distance / 0.81)

    move = two_kernel_step(X0, u, v, w, 0.6, 1.0) - X0
    for method in (RoR(**TWO_KERNELS), RoSVR(**TWO_KERNELS)):
        assert reported(problem.levels, method) == pytest.approx(move @ move / 0.36)
