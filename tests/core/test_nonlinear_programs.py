"""Problems from Hock and Schittkowski's "Test Examples for Nonlinear Programming Codes"."""

import numpy as np
import pytest
from numpy import cos, inf, sin

import distcomp as dc


def level(function):
    """With derivatives by complex steps, which are exact."""

    def jacobian(x):
        return np.array([np.imag(function(*(x + 1e-30j * k))) for k in np.eye(len(x))]).T * 1e30

    return dc.level(lambda x: np.array(function(*x)), jacobian)


def program(objective, x0, below=None, zero=None, bounds=None, two_sided=False):
    constraints, equalities = [level(below)] if below else [], [level(zero)] if zero else []
    if zero and two_sided:
        constraints.append(level(lambda *x: np.append(zero(*x), np.negative(zero(*x)))))
    return dc.Problem(
        [level(objective)],
        len(x0),
        bounds and dc.regularizers.box(*bounds),
        x0=x0,
        constraints=constraints,
        equalities=[] if two_sided else equalities,
    )


def flows(x1, x2, x3, x4, x5, x6, x7, x8, x9):
    a, b, c, d = 50.176, sin(0.25), cos(0.25), 0.7533e-3
    first, second, third, e = x5 * x6, x5 * x7, x6 * x7, d * a - 2 * c
    return [
        first * sin(-x3 - 0.25) + second * sin(-x4 - 0.25) + 2 * b * x5**2 - a * x1 + 400 * a,
        first * sin(x3 - 0.25) + third * sin(x3 - x4 - 0.25) + 2 * b * x6**2 - a * x2 + 400 * a,
        second * sin(x4 - 0.25) + third * sin(x4 - x3 - 0.25) + 2 * b * x7**2 + 881.779 * a,
        first * cos(-x3 - 0.25) + second * cos(-x4 - 0.25) + e * x5**2 + a * (x8 - 200),
        first * cos(x3 - 0.25) + third * cos(x3 - x4 - 0.25) + e * x6**2 + a * (x9 - 200),
        second * cos(x4 - 0.25) + third * cos(x4 - x3 - 0.25) + e * x7**2 - 22.938 * a,
    ]  # fmt: skip


PROGRAMS = {
    39: (-1, {
        "objective": lambda a, b, c, d: -a,
        "zero": lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
        "x0": [2] * 4,
    }),
    46: (0, {
        "objective": lambda a, b, c, d, e: (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
        "zero": lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2],
        "x0": [0.5**0.5, 1.75, 0.5, 2, 2],
    }),
    # The feasible set is a segment, and this is the local minimum at the end nearer to the start.
    55: (20 / 3, {
        "objective": lambda a, b, c, d, e, f: a + 2 * b + 4 * e + np.exp(a * d),
        "zero": lambda a, b, c, d, e, f: [
            a + 2 * b + 5 * e - 6, a + b + c - 3, d + e + f - 2, a + d - 1, b + e - 2, c + f - 2
        ],
        "bounds": (0, [1, inf, inf, 1, inf, inf]),
        "x0": [1, 2, 0, 0, 0, 2],
    }),
    74: (5126.4981, {
        "objective": lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        "below": lambda a, b, c, d: [c - d - 0.55, d - c - 0.55],
        "zero": lambda a, b, c, d: [
            1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
            1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
            1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8,
        ],
        "bounds": ([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
        "x0": [0] * 4,
    }),
    100: (680.6300573, {
        "objective": lambda a, b, c, d, e, f, g: (a - 10)**2 + 5 * (b - 12)**2 + c**4
        + 3 * (d - 11)**2 + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        "below": lambda a, b, c, d, e, f, g: [
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * f**2 - 8 * g - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
        ],
        "x0": [1, 2, 0, 4, 0, 1, 1],
    }),
    109: (5362.06928, {
        "objective": lambda a, b, *_: 3 * a + 1e-6 * a**3 + 2 * b + 0.522074e-6 * b**3,
        "below": lambda a, b, c, d, e, f, g, h, i: [
            c - d - 0.55, d - c - 0.55, a**2 + h**2 - 1500**2, b**2 + i**2 - 1500**2
        ],
        "zero": flows,
        "bounds": (
            [0, 0, -0.55, -0.55, 196, 196, 196, -400, -400],
            [inf, inf, 0.55, 0.55, 252, 252, 252, 800, 800],
        ),
        "x0": [0] * 9,
    }),
}  # fmt: skip


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("number", PROGRAMS)
def test_the_published_optimum_is_reached(number, two_sided):
    least, given = PROGRAMS[number]
    result = dc.solve(program(**given, two_sided=two_sided))
    assert result.objective == pytest.approx(least, rel=1e-7, abs=1e-15)
    assert result.violation < 1e-8


def test_an_equations_multiplier_has_its_sign():
    result = dc.solve(program(**PROGRAMS[39][1]))
    assert result.multipliers == pytest.approx([-1, -1])


def test_at_a_cusp_no_multipliers_exist_and_the_solve_says_that_it_stalled():
    """Their problem 13."""
    given = {"below": lambda a, b: [b - (1 - a) ** 3], "bounds": (0, inf), "x0": [-2, -2]}
    with pytest.warns(dc.ConvergenceWarning, match="stalled: No step"):
        result = dc.solve(program(lambda a, b: (a - 2) ** 2 + b**2, **given))
    assert result.objective == pytest.approx(1, rel=1e-4)


def test_constraints_that_are_not_convex_are_never_called_infeasible():
    """The feasible points lie beyond a hill, and further off than any probe."""
    given = {"below": lambda a: [2 - np.exp(-(a**2)) - 3 * np.exp(-((a - 40) ** 2))], "x0": [0.3]}
    with pytest.warns(dc.ConvergenceWarning, match="stalled: No feasible point was found"):
        dc.solve(program(lambda a: a**2, **given))
