"""Each method against a plain transcription of its paper, on the same sampled rows."""

import numpy as np
import pytest

from distcomp.methods import AGD, ASCPG, CSAGA, SCGD, SCVRG, VRSCPG, GoCK, NoCK, SoCK
from tests.methods.transcribing import X0, assert_same, chain, follow, soft

SIZES = {"value_batch": 2, "jacobian_batch": 3, "outer_batch": 4}


def inner_estimates(g, x, snapshot, a, b):
    """Equations (2) and (3) of SCVRG."""
    value = g.value(snapshot) + g.value(x, a) - g.value(snapshot, a)
    return value, g.jacobian(snapshot) + g.jacobian(x, b) - g.jacobian(snapshot, b)


def two_level_estimate(parts, x, snapshot, batches):
    """Equation (4) of SCVRG, which is also Katyusha's Option II."""
    (g, f), (a, b, c) = parts, batches
    value, jacobian = inner_estimates(g, x, snapshot, a, b)
    exact = f.jacobian(g.value(snapshot)) @ g.jacobian(snapshot)
    then = f.jacobian(g.value(snapshot), c) @ g.jacobian(snapshot)
    return (exact + f.jacobian(value, c) @ jacobian - then)[0]


def option_one(parts, x, snapshot, batches):
    value, jacobian = inner_estimates(parts[0], x, snapshot, *batches)
    return (parts[1].jacobian(value) @ jacobian)[0]


def multi_level_estimate(parts, x, snapshot, batches):
    """Equations (B.7) to (B.9). A last level without a batch is read whole."""
    a_sets, b_sets = batches[0:4:2], [batches[1], batches[3], (*batches, None)[4]]
    u, v, phi, phi_prime = x, np.eye(3), snapshot, np.eye(3)
    for f, a, b in zip(parts, [*a_sets, None], b_sets, strict=True):
        following = f.jacobian(phi) @ phi_prime
        v = f.jacobian(u, b) @ v - f.jacobian(phi, b) @ phi_prime + following
        u = f.value(u, a) - f.value(phi, a) + f.value(phi)
        phi, phi_prime = f.value(phi), following
    return v[0]


def test_scvrg_follows_algorithm_1():
    problem, parts = chain()
    points, run = follow(problem, SCVRG(step=0.2, first_epoch=2, epochs=3, **SIZES), 3)
    assert [len(each) for each in run.steps[0]] == [2, 3, 4]

    draws, planned, taken = iter(run.steps), 4 + 8 + 16, 0
    x, snapshot, expected = X0, X0, []
    for s in range(3):
        iterates = []
        for _ in range(2 * 2 ** (s + 1)):
            iterates.append(x)
            v = two_level_estimate(parts, x, snapshot, next(draws))
            taken += 1
            step = 0.2 * np.sqrt(planned) / np.sqrt(2 * planned - taken)
            x = soft(x - step * v, step)
        snapshot = np.mean(iterates, axis=0)
        expected.append(snapshot)
    assert_same(points, expected)
    # Three snapshots, and two evaluations of each sampled row.
    assert run.tally.values == [3 * 7 + planned * 2 * 2, 3 * 5]
    assert run.tally.jacobians == [3 * 7 + planned * 2 * 3, 3 * 5 + planned * 2 * 4]


def test_vrsc_pg_follows_its_equations():
    problem, parts = chain()
    points, run = follow(problem, VRSCPG(step=0.2, epoch_length=4, **SIZES), 3)

    draws, x, expected = iter(run.steps), X0, []
    for _ in range(3):
        snapshot = x
        for _ in range(4):
            x = soft(x - 0.2 * two_level_estimate(parts, x, snapshot, next(draws)), 0.2)
        expected.append(x)
    assert_same(points, expected)


def katyusha(gradient, prox, start, lipschitz, m, tau1, tau2, theta, alpha):
    """The snapshots of Algorithm 1, with `prox` that of the strongly convex h."""
    y = z = snapshot = start
    while True:
        ys = []
        for _ in range(m):
            x = tau1 * z + tau2 * snapshot + (1 - tau1 - tau2) * y
            estimate = gradient(x, snapshot)
            z = prox(z - alpha * estimate, alpha)
            y = prox(x - estimate / (3 * lipschitz), 1 / (3 * lipschitz))
            ys.append(y)
        snapshot = np.average(ys, axis=0, weights=theta ** np.arange(m))
        yield snapshot


@pytest.mark.parametrize(
    ("kind", "levels", "estimate"),
    [
        (SoCK, 2, option_one),
        (GoCK, 2, two_level_estimate),
        (SoCK, 3, multi_level_estimate),
        (GoCK, 3, multi_level_estimate),
    ],
)
def test_sock_and_gock_follow_algorithms_1_and_3(kind, levels, estimate):
    problem, parts = chain(levels, l2=0.1)
    sizes = {"value_batch": [2, 1][: levels - 1], "jacobian_batch": 3}
    sizes |= {"outer_batch": 4} if kind is GoCK else {}
    momentum = {"tau1": 0.2, "tau2": 0.3, "theta": 1.1, "alpha": 0.5}
    method = kind(smoothness=2.0, convexity=0.3, epoch_length=4, **momentum, **sizes)
    points, run = follow(problem, method, 3)
    draws = iter(run.steps)

    # The regulariser has 0.1 of the convexity, and the other 0.2 moves there.
    snapshots = katyusha(
        lambda x, snapshot: estimate(parts, x, snapshot, next(draws)) - 0.2 * x,
        lambda v, step: soft(v, step) / (1 + 0.3 * step),
        *(X0, 2.0, 4),
        **momentum,
    )
    assert_same(points, [next(snapshots) for _ in range(3)])
    assert len(run.steps[0][2 * levels - 4]) == sizes["value_batch"][-1]
    outer_rows = len(parts[-1].slopes)
    each_step = outer_rows if kind is SoCK else 2 * 4
    assert run.tally.jacobians[-1] == 3 * outer_rows + 12 * each_step


@pytest.mark.parametrize(
    ("levels", "estimate"), [(2, two_level_estimate), (3, multi_level_estimate)]
)
def test_nock_follows_algorithm_2(levels, estimate):
    problem, parts = chain(levels)
    method = NoCK(smoothness=2.0, first_convexity=0.5, epochs=2, epoch_length=3, **SIZES)
    points, run = follow(problem, method, 6)

    draws, expected = iter(run.steps), [X0]
    for mu in (0.5, 0.25, 0.125):
        snapshots = katyusha(
            lambda x, snapshot: estimate(parts, x, snapshot, next(draws)),
            lambda v, step, mu=mu: soft(v + step * mu * X0, step) / (1 + step * mu),
            *(expected[-1], 2.0, 3),
            # Section 7.1's settings for m = 3.
            *(1 / 6, 1 / 6, 1 + 1 / 12, 2 * 3 / (3 * 2.0)),
        )
        expected += [next(snapshots), next(snapshots)]
    assert_same(points, expected[1:])


def test_agd_follows_fista():
    problem, (g, f) = chain()
    points, _ = follow(problem, AGD(step=0.2, epoch_length=2), 3)

    x, y, t, iterates = X0, X0, 1.0, []
    for _ in range(6):
        previous, x = x, soft(y - 0.2 * (f.jacobian(g.value(y)) @ g.jacobian(y))[0], 0.2)
        following = (1 + np.sqrt(1 + 4 * t**2)) / 2
        y, t = x + (t - 1) / following * (x - previous), following
        iterates.append(x)
    assert_same(points, iterates[1::2])


def weighted_means(iterates):
    return [np.average(iterates[:t], axis=0, weights=np.arange(1, t + 1)) for t in (3, 6, 9)]


def test_scgd_follows_its_equations():
    problem, (g, f) = chain()
    points, run = follow(problem, SCGD(step=0.2, weight=0.8, delay=1, epoch_length=3, **SIZES), 3)

    x, y, iterates = X0, g.value(X0), []
    for k, (a, b, c) in enumerate(run.steps, start=1):
        alpha, beta = 0.2 * k ** (-3 / 4), 0.8 * k ** (-1 / 2)
        y = (1 - beta) * y + beta * g.value(x, a)
        x = soft(x - alpha * (f.jacobian(y, c) @ g.jacobian(x, b))[0], alpha)
        iterates.append(x)
    assert_same(points, weighted_means(iterates))


def test_asc_pg_follows_its_equations():
    problem, (g, f) = chain()
    points, run = follow(problem, ASCPG(step=0.2, weight=0.8, delay=1, epoch_length=3, **SIZES), 3)

    x, y, iterates = X0, g.value(X0), []
    for k, (a, b, c) in enumerate(run.steps, start=1):
        alpha, beta = 0.2 * k ** (-5 / 9), 0.8 * k ** (-4 / 9)
        following = soft(x - alpha * (f.jacobian(y, c) @ g.jacobian(x, b))[0], alpha)
        z = (1 - 1 / beta) * x + following / beta
        x, y = following, (1 - beta) * y + beta * g.value(z, a)
        iterates.append(x)
    assert_same(points, weighted_means(iterates))


def saga(oracle, points, point, sample):
    """SAGA's estimate, from the point at which each component was last seen."""
    table = [oracle(each, [j]) for j, each in enumerate(points)]
    return np.mean(table, axis=0) + np.mean([oracle(point, [j]) - table[j] for j in sample], axis=0)


def test_generalised_c_saga_follows_its_algorithm():
    problem, (g, f) = chain()
    points, run = follow(problem, CSAGA(step=0.2, block=1, batch=3, epoch_length=4), 3)
    # The first two gathers fill the tables.
    inner, outer = (np.reshape(run.gathers[first::2], (12, 3)) for first in (2, 3))

    x, alphas, betas, iterates = X0, [X0] * 7, [g.value(X0)] * 5, []
    for s, b in zip(inner, outer, strict=True):
        y, z = saga(g.value, alphas, x, s), saga(g.jacobian, alphas, x, s)
        w = saga(f.jacobian, betas, y, b)
        alphas = [x if j in s else each for j, each in enumerate(alphas)]
        betas = [y if i in b else each for i, each in enumerate(betas)]
        x = soft(x - 0.2 * (w @ z)[0], 0.2)
        iterates.append(x)
    assert_same(points, iterates[3::4])


def test_c_saga_with_one_block_and_a_plain_outer_function_is_gradient_descent():
    problem, (g, f) = chain()
    problem.levels[1].source = None
    points, _ = follow(problem, CSAGA(step=0.2, block=7, epoch_length=1), 3)

    expected = [X0]
    for _ in range(3):
        x = expected[-1]
        expected.append(soft(x - 0.2 * (f.jacobian(g.value(x)) @ g.jacobian(x))[0], 0.2))
    assert_same(points, expected[1:])
