"""Kernels against their definitions, and their steps against the conditions of optimality."""

import numpy as np
import pytest

import distcomp as dc
from distcomp import geometry, regularizers
from distcomp.solver.steps.bregman import Distance, bregman_step

# Each with `h` and its gradient.
KERNELS = {
    "euclidean": (geometry.euclidean(2.0), lambda x: x @ x, lambda x: 2 * x),
    "quartic": (
        geometry.polynomial(0.5, 3.0),
        lambda x: x @ x / 4 + 0.75 * (x @ x) ** 2,
        lambda x: (0.5 + 3 * x @ x) * x,
    ),
    "cubic": (
        geometry.polynomial(degree=3),
        lambda x: x @ x / 2 + (x @ x) ** 1.5 / 3,
        lambda x: (1 + (x @ x) ** 0.5) * x,
    ),
    "burg": (geometry.burg(2.0), lambda x: -2 * np.log(x).sum(), lambda x: -2 / x),
    "stiff burg": (
        geometry.burg(1.0, 0.5),
        lambda x: x @ x / 4 - np.log(x).sum(),
        lambda x: x / 2 - 1 / x,
    ),
    "entropy": (geometry.entropy(2.0), lambda x: 2 * x @ (np.log(x) - 1), lambda x: 2 * np.log(x)),
    "stiff entropy": (
        geometry.entropy(1.0, 0.5),
        lambda x: x @ x / 4 + x @ (np.log(x) - 1),
        lambda x: x / 2 + np.log(x),
    ),
}
SETS = {
    "orthant": regularizers.box(0.0),
    "penalised box": regularizers.box(0.09, 0.4) + regularizers.elastic_net(0.1, 0.7),
    "simplex": regularizers.simplex(),
    "capped simplex": regularizers.simplex() + regularizers.box(None, 0.4) + regularizers.l2(0.3),
}
X, SLOPE = np.array([0.1, 0.2, 0.3, 0.4]), np.array([2.0, -1.5, 0.3, -0.8])


@pytest.mark.parametrize("name", KERNELS)
def test_distance_and_hessian_follow_from_the_kernel(name):
    kernel, h, gradient = KERNELS[name]
    for y in (X[::-1] * 3, X * 1.05):
        assert kernel.distance(y, X) == pytest.approx(h(y) - h(X) - gradient(X) @ (y - X))
    differences = [(gradient(X + step) - gradient(X - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(kernel.pulled_back(X, np.eye(4)), differences, atol=1e-6)


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("name", KERNELS)
def test_a_step_is_optimal_and_newtons_method_agrees(name, kind):
    (kernel, _, gradient), regularizer = KERNELS[name], SETS[kind].sized(4)
    y = kernel.step(X, SLOPE, 0.7, regularizer)
    slope = SLOPE + (gradient(y) - gradient(X)) / 0.7
    np.testing.assert_allclose(regularizer.prox(y - slope, 1.0), y, atol=1e-13)
    newton = bregman_step(SLOPE, [Distance(kernel, X, np.eye(4), 0.7)], regularizer, X)
    np.testing.assert_allclose(newton, y, atol=1e-12)


def test_a_burg_step_with_no_minimum_is_not_finite():
    kernel, orthant = geometry.burg(), SETS["orthant"].sized(4)
    assert not np.isfinite(kernel.step(X, SLOPE, 10.0, orthant)).all()
    with np.errstate(all="ignore"):
        newton = bregman_step(SLOPE, [Distance(kernel, X, np.eye(4), 10.0)], orthant, X)
    assert not np.isfinite(newton).all()


@pytest.mark.parametrize("kernel", [geometry.burg(), geometry.entropy()])
def test_a_huge_step_stays_inside_the_simplex(kernel):
    y = kernel.step(X, SLOPE, 1e6, SETS["simplex"].sized(4))
    assert (y > 0).all()
    np.testing.assert_allclose(y, [0, 1, 0, 0], atol=1e-5)
    assert y.sum() == pytest.approx(1, abs=1e-15)


def test_bad_kernels_are_refused():
    with pytest.raises(dc.InputError, match="degree must be more than 2"):
        geometry.polynomial(degree=2)
    with pytest.raises(dc.InputError, match="weight must be more than zero"):
        geometry.burg(0.0)
