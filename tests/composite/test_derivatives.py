"""`check_derivatives` finds planted mistakes, and nothing in correct oracles."""

import math

import numpy as np
import pytest
from scipy.special import expit

import distcomp as dc

ROWS = np.random.default_rng(0).normal(size=(300, 4))
# Each function of a row's product with x, and its derivative.
SHAPES = {
    "softplus": (lambda z: np.logaddexp(0, z), expit),
    "sine": (np.sin, np.cos),
    "offset": (lambda z: 1e6 + z**2, lambda z: 2 * z),
    "cancelling": (lambda z: (1e6 + z**2) - 1e6, lambda z: 2 * z),
    "hinge": (lambda z: np.maximum(z, 0), lambda z: 1.0 * (z > 0)),
    "exponential": (np.exp, np.exp),
}


def mean_of(shape, rows, scale=1.0, slip=1.0, kind=np.float64):
    function, derivative = SHAPES[shape]
    return dc.level(
        lambda x, r: scale * function(r @ x.astype(kind)).mean(),
        lambda x, r: scale * slip * (derivative(r @ x.astype(kind)) @ r) / len(r),
        rows.astype(kind),
        name=shape,
    )


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("sizes", [1e-8, 1.0, 1e6, [1e-4, 1.0, 1e4, 0.0]])
@pytest.mark.parametrize("shape", SHAPES)
def test_correct_oracles_pass_at_any_scale(shape, sizes, scale):
    assert dc.check_derivatives(dc.Problem([mean_of(shape, ROWS * sizes, scale)], 4)) is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", ["softplus", "sine", "hinge", "exponential"])
def test_correct_oracles_pass_in_single_precision(shape, seed):
    problem = dc.Problem([mean_of(shape, ROWS, kind=np.float32)], 4)
    assert dc.check_derivatives(problem, seed=seed) is None


@pytest.mark.parametrize("slip", [0.0, -1.0, 1.002])
@pytest.mark.parametrize(("sizes", "scale"), [(1e-4, 1e12), (1.0, 1.0), (1e5, 1e-12)])
@pytest.mark.parametrize("shape", ["softplus", "sine", "hinge"])
def test_a_wrong_entry_is_named_at_any_scale(shape, sizes, scale, slip):
    wrong = mean_of(shape, ROWS * sizes, scale, np.array([1, 1, slip, 1]))
    with pytest.raises(
        dc.OracleError, match=rf"level '{shape}' is wrong at output 0, input x\[2\]"
    ):
        dc.check_derivatives(dc.Problem([wrong], 4))


def test_later_levels_and_constraints_are_checked():
    first = dc.level(lambda x: x[:2] ** 2, lambda x: np.eye(2, 4) * 2 * x)
    outer = dc.level(lambda u: u[0] + 3 * u[1], lambda u: [1.0, 2.0])
    message = r"'level 2' is wrong at output 0, input u\[1\]: it gives 2, but .* give 3$"
    with pytest.raises(dc.OracleError, match=message):
        dc.check_derivatives(dc.Problem([first, outer], 4))
    limit = dc.level(lambda x: x[:2], lambda x: np.eye(2, 4) + np.eye(2, 4, 3)[::-1])
    with pytest.raises(dc.OracleError, match=r"'constraint 1' is wrong at output 1, input x\[3\]"):
        dc.check_derivatives(dc.Problem([mean_of("sine", ROWS)], 4, constraints=[limit]))


def test_one_wrong_entry_among_thousands_is_found():
    slips = np.where(np.arange(3000) == 1234, 1.5, 1.0)
    level = dc.level(lambda x: x @ x, lambda x: 2 * slips * x)
    with pytest.raises(dc.OracleError, match=r"input x\[1234\]"):
        dc.check_derivatives(dc.Problem([level], 3000))


def test_kinks_and_the_edge_of_a_domain_are_passed_over():
    kink = dc.level(lambda x: np.maximum(x, 0).sum(), lambda x: 1.0 * (x > 0))
    assert dc.check_derivatives(dc.Problem([kink], 2), x=[0.0, 1.0]) is None
    edge = dc.level(lambda x: math.log(x[0] - 1), lambda x: 1 / (x[0] - 1))
    assert dc.check_derivatives(dc.Problem([edge], 1), x=[1 + 1e-6]) is None


def test_a_sum_over_the_batch_and_a_level_that_is_never_finite_are_reported():
    total = dc.level(lambda x, r: (r @ x).sum(), lambda x, r: r.sum(axis=0), ROWS)
    with pytest.raises(dc.OracleError, match="'level 1' sums over its batch"):
        dc.check_derivatives(dc.Problem([total], 4))
    broken = dc.level(lambda x: np.nan, lambda x: x)
    with pytest.raises(dc.OracleError, match="'level 1' is not finite at any of the points"):
        dc.check_derivatives(dc.Problem([broken], 4))


@pytest.mark.parametrize("risk", ["variance", "deviation", "semideviation", "entropic"])
def test_the_built_in_risks_pass(risk):
    assert dc.check_derivatives(dc.models.portfolio(ROWS.astype(np.float32), risk)) is None
