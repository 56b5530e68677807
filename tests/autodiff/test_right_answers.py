"""Users' functions that a solver could get wrong without a word."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import distcomp as dc

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 3))
Y = X @ [1.0, 2.0, 3.0] + RNG.standard_t(3, 300)


def solved(losses, name, rows=(X, Y), start=(0.0,) * 3, **given):
    return dc.solve(dc.models.from_losses(losses, rows, np.array(start), autodiff=name, **given))


# Each has its abscissae, true parameters and noise, and a start that leads Newton's steps astray.
CURVES = {
    "a narrow valley": (
        lambda b, t, xp: b[0] * (b[1] + t) ** (-1 / b[2]),
        (np.linspace(7, 13, 60), [-2500, 47, 0.93], 0.002, [-1500, 45, 0.85]),
    ),
    "rates that can run off": (
        lambda b, t, xp: b[0] + b[1] * xp.exp(-t * b[3]) + b[2] * xp.exp(-t * b[4]),
        (10.0 * np.arange(33), [0.4, 1.9, -1.5, 0.013, 0.022], 0.001, [50, 150, -100, 1, 2]),
    ),
    "rates that can merge": (
        lambda b, t, xp: sum(b[k] * xp.exp(-t * b[k + 1]) for k in (0, 2, 4)),
        (np.arange(24) / 20, [0.1, 1, 0.9, 3, 1.6, 5], 1e-6, [0.5, 0.7, 3.6, 4.2, 4, 6.3]),
    ),
}


@pytest.mark.parametrize("curve", CURVES)
def test_a_curve_is_fitted_from_a_far_start(curve):
    jnp = pytest.importorskip("jax.numpy")
    model, (t, true, noise, start) = CURVES[curve]
    y = model(true, t, np) + noise * np.random.default_rng(0).normal(size=len(t))
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    peer = optimize.least_squares(lambda b: model(b, t, np) - y, true, x_scale="jac", **tight)
    result = solved(
        lambda b, rows: (model(b, rows[0], jnp) - rows[1]) ** 2,
        "jax",
        (t, y),
        start,
        risk_aversion=0,
    )
    assert result.objective == pytest.approx(np.mean(peer.fun**2), rel=1e-6)


def test_a_plateau_is_not_called_a_minimum(library):
    """Once the rate is large, the fit is a constant."""
    t = np.arange(1.0, 9.0)

    def losses(b, rows):
        return (b[0] + library.xp.exp(-b[1] * rows[0]) - rows[1]) ** 2

    # The first row lies below the others, so each rate does worse than a larger one.
    rows = t, 1 - 0.1 * (t == 1)
    with pytest.warns(dc.ConvergenceWarning, match="variables 1 have run off to a plateau"):
        solved(losses, library.name, rows, [1.0, 0.5], risk_aversion=0)


def test_parameters_that_run_off_together_are_not_called_a_minimum():
    jnp = pytest.importorskip("jax.numpy")
    t = np.linspace(40, 130, 19)
    y = 0.006 * np.exp(6100 / (t + 340)) + np.random.default_rng(0).normal(size=19)

    def losses(b, rows):
        return (b[0] * jnp.exp(b[1] / (rows[0] + b[2])) - rows[1]) ** 2

    with warnings.catch_warnings(action="ignore", category=dc.ConvergenceWarning):
        result = solved(losses, "jax", (t, y), [2.0, 400_000, 25_000], risk_aversion=0)
    assert not result.converged or result.objective < 1


@pytest.mark.parametrize("risk", ["cvar", "0.5 * cvar(50%) + 0.5 * worst"])
def test_a_saddle_under_a_tail_risk_is_left(library, risk):
    def product(x, rows):
        return (x[0] * x[1] * rows[0][:, 2] - rows[1]) ** 2 / 2

    plain = dc.solve(dc.models.risk_averse(X[:, 2:], Y, "squared", risk, intercept=False))
    result = solved(product, library.name, start=[0.0, 0.0], risk=risk)
    assert result.objective == pytest.approx(plain.objective, rel=1e-8)


def test_a_level_that_couples_its_rows_is_refused_once_they_are_cut(library):
    def partial_likelihood(x, rows):
        xp = library.xp
        return (xp.log(xp.cumsum(xp.exp(rows @ x), 0)) - rows @ x).mean()

    rows = np.random.default_rng(0).normal(size=(9000, 2))
    with pytest.raises(dc.OracleError, match="not a mean over its batch"):
        dc.solve(dc.Problem([dc.level(partial_likelihood, library.name, rows)], 2))
    whole = dc.solve(dc.Problem([dc.level(partial_likelihood, library.name, rows[:200])], 2))
    peer = optimize.minimize(
        lambda x: np.mean(np.log(np.cumsum(np.exp(rows[:200] @ x))) - rows[:200] @ x), [0, 0]
    )
    assert whole.objective == pytest.approx(peer.fun, rel=1e-9)


def test_a_variance_of_the_batch_is_refused_though_it_starts_at_zero():
    rows = np.sort(np.random.default_rng(0).normal(1, 1, (300_000, 1)), axis=0)
    level = dc.level(
        lambda x, b: np.var(b @ x) - np.mean(b @ x), lambda x, b: 2 * x * b.var() - b.mean(0), rows
    )
    with pytest.raises(dc.OracleError, match="not a mean over its batch"):
        dc.solve(dc.Problem([level], 1))


def test_what_was_compiled_does_not_follow_a_closure_that_changes():
    pytest.importorskip("jax")
    for penalty in (0.01, 10.0):

        def swept(x, batch):
            return (batch[0] @ x - batch[1]) ** 2 / 2 + penalty * (x @ x) / 2  # noqa: B023

        problem = dc.models.from_losses(swept, (X, Y), np.zeros(3), autodiff="jax", risk_aversion=0)
        dc.solve(problem, "agd")

    def chosen(x, batch):
        return (batch[0] @ x - batch[1]) ** 2 / 2 + 0.01 * (x @ x) / 2

    ready = dc.models.risk_averse(X, Y, "squared", "cvar", l2=0.02, intercept=False)
    assert solved(chosen, "jax", risk="cvar").objective == pytest.approx(dc.solve(ready).objective)


def test_a_corrected_rule_for_a_derivative_is_compiled_again():
    jax = pytest.importorskip("jax")

    def problem(factor):
        square = jax.custom_vjp(lambda r: r * r)
        square.defvjp(lambda r: (r * r, r), lambda r, cotangent: (factor * r * cotangent,))
        level = dc.level(lambda x, b: square(b[0] @ x - b[1]).mean(), "jax", (X, Y))
        return dc.Problem([level], 3)

    with pytest.raises(dc.OracleError):
        dc.check_derivatives(problem(3.0))
    dc.check_derivatives(problem(2.0))


@pytest.mark.parametrize("risk", ["variance", "cvar"])
@pytest.mark.parametrize("operation", ["once_differentiable", "cdist", "attention"])
def test_torch_operations_with_no_second_derivative(operation, risk):
    torch = pytest.importorskip("torch")

    class Square(torch.autograd.Function):
        @staticmethod
        def forward(context, residual):
            context.save_for_backward(residual)
            return residual * residual

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, cotangent):
            return 2 * context.saved_tensors[0] * cotangent

    def attended(attend):
        def losses(x, rows):
            tokens = (rows[0][:, None, :, None] * torch.ones(2)).contiguous()
            mixed = attend(tokens * x[0], tokens, tokens)[:, 0, :, 0]
            return (x[1] * mixed[:, 2] + x[2] * rows[0][:, 1] - rows[1]) ** 2 + x @ x

        return losses

    fused, plain = {
        "once_differentiable": (
            lambda x, rows: Square.apply(rows[0] @ x - rows[1]),
            lambda x, rows: (rows[0] @ x - rows[1]) ** 2,
        ),
        "cdist": (
            lambda x, rows: torch.cdist(rows[0], x[None], p=3.0)[:, 0],
            lambda x, rows: ((rows[0] - x).abs() ** 3).sum(1) ** (1 / 3),
        ),
        "attention": (
            attended(torch.nn.functional.scaled_dot_product_attention),
            attended(lambda q, k, v: torch.softmax(q @ k.mT / 2**0.5, -1) @ v),
        ),
    }[operation]
    given = {"start": [0.5] * 3, "risk": risk, "risk_aversion": 0.05}
    found, expected = (solved(each, "torch", **given).objective for each in (fused, plain))
    assert found == pytest.approx(expected, rel=1e-8)
