"""A user's own losses, against the ready-made models that have the same ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import distcomp as dc
from distcomp.risks import risk_names
from tests.storage.interrupting import interrupt

RNG = np.random.default_rng(0)
X = RNG.normal(size=(3000, 4)) * [1.0, 3.0, 0.3, 1.0]
Y = X @ [1.0, -0.3, 2.0, 0.0] + RNG.standard_t(8, 3000)
WEIGHTS = RNG.integers(4, size=3000)


def squared(x, batch):
    return (batch[0] @ x - batch[1]) ** 2 / 2


def both(name, rows=(X, Y), **given):
    start = np.zeros(rows[0].shape[1])
    own = dc.models.from_losses(squared, rows, start, autodiff=name, **given)
    return own, dc.models.risk_averse(*rows, "squared", intercept=False, **given)


def assert_agree(own, ready, method="auto", **where):
    found, expected = dc.solve(own, method, **where), dc.solve(ready, tol=1e-12)
    assert found.objective == pytest.approx(expected.objective, rel=1e-8)
    assert_allclose(found.x, expected.x, atol=1e-3)
    assert found.gap_bound is None
    return found, expected


@pytest.mark.parametrize("risk", risk_names())
def test_every_risk_with_weights_and_penalties(library, risk):
    given = {"risk": risk, "risk_aversion": 0.1, "l1": 0.1, "l2": 0.01, "sample_weight": WEIGHTS}
    found, expected = assert_agree(*both(library.name, **given))
    assert (found.x == 0).tolist() == (expected.x == 0).tolist()
    assert found.report == pytest.approx(expected.report, rel=1e-3)


@pytest.mark.parametrize("risk", ["semideviation", "cvar"])
def test_the_risk_alone_on_workers_from_a_checkpoint(library, risk, two_workers, tmp_path):
    own, ready = both(library.name, risk=risk, objective="min-risk")
    interrupt(own, tmp_path / "saved", 1)
    assert_agree(own, ready, cluster=two_workers, checkpoint=tmp_path / "saved")


@pytest.mark.parametrize("risk", ["variance", "cvar"])
def test_on_a_gpu(library, cupy, risk):
    assert_agree(*both(library.name, risk=risk, sample_weight=WEIGHTS), device="cuda")
    assert cupy.calls["dlpack"]


@pytest.mark.parametrize("risk", ["semideviation", "evar"])
def test_a_papers_method(library, risk):
    problems = both(library.name, (X[:500], Y[:500]), risk=risk, risk_aversion=0.1)
    assert_agree(*problems, dc.methods.SCVRG(precondition=True))


@pytest.mark.parametrize("risk", ["variance", "deviation"])
def test_many_variables(library, risk):
    wide = np.random.default_rng(1).normal(size=(900, 300))
    assert_agree(*both(library.name, (wide, Y[:900]), risk=risk, risk_aversion=0.1, l2=0.1))


@pytest.mark.parametrize("risk", ["semivariance", "cvar"])
def test_a_linear_loss_on_a_simplex(library, risk):
    options = {"autodiff": library.name, "risk": risk, "regularizer": dc.regularizers.simplex()}
    own = dc.models.from_losses(lambda x, batch: -batch @ x, X, [1, 0, 0, 0], **options)
    assert_agree(own, dc.models.portfolio(X, risk))


def test_a_tree_of_parameters(library):
    def losses(tree, batch):
        return squared(tree["layer"][0].reshape(-1), (batch[0], batch[1] - tree["bias"]))

    start = {"layer": (np.zeros((2, 2)),), "bias": 0.0}
    problem = dc.models.from_losses(losses, (X, Y), start, autodiff=library.name, risk_aversion=0)
    result, expected = dc.solve(problem), np.linalg.lstsq(np.column_stack([X, 0 * Y + 1]), Y)[0]
    tree = problem.unflatten(result)
    assert_allclose(
        np.append(np.asarray(tree["layer"][0]), float(tree["bias"])), expected, atol=1e-9
    )
    assert result.weights["layer.0[1, 0]"] == pytest.approx(expected[2])
    for again in (tree, result.x, result.weights):
        assert len(dc.solve(problem, x0=again).history) == 1
    with pytest.raises(dc.InputError, match="the form that the model was built with"):
        dc.solve(problem, x0={"bias": 0.0})


def test_a_function_that_works_in_place_leaves_the_rows_alone():
    pytest.importorskip("torch")
    rows = X.copy(), Y.copy()

    def losses(x, batch):
        return squared(x, (batch[0], batch[1].mul_(2)))

    result = dc.solve(
        dc.models.from_losses(losses, rows, [0] * 4, autodiff="torch", risk_aversion=0)
    )
    assert_allclose(result.x, np.linalg.lstsq(X, 2 * Y)[0], atol=1e-9)
    assert np.array_equal(rows[1], Y)


def test_a_module_on_workers(two_workers):
    torch = pytest.importorskip("torch")
    module = torch.nn.Linear(4, 1)
    module.bias.requires_grad_(False)
    before, bias = module.weight.detach().clone(), float(module.bias)

    def losses(model, batch):
        return (model(batch[0]) - batch[1][:, None]) ** 2

    problem = dc.models.from_losses(losses, (X, Y), module, autodiff="torch", risk_aversion=0)
    fitted = problem.unflatten(dc.solve(problem, cluster=two_workers))
    assert_allclose(fitted.weight.detach()[0], np.linalg.lstsq(X, Y - bias)[0], rtol=1e-6)
    assert float(fitted.bias) == bias and torch.equal(module.weight, before)


@pytest.mark.parametrize(
    ("losses", "message"),
    [
        (lambda x, batch: squared(x, batch).mean(), r"shape \(\).*one loss for each row"),
        (lambda x, batch: squared(x, batch) / batch[1].std(), "depend on its own row alone"),
        (lambda x, batch: np.asarray(squared(x, batch)), "cannot be differentiated"),
    ],
)
def test_bad_losses_are_explained(library, losses, message):
    with pytest.raises(dc.OracleError, match=message):
        dc.solve(dc.models.from_losses(losses, (X, Y), np.zeros(4), autodiff=library.name))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x0": "start"}, "x0 must be an array"),
        ({"x0": [np.nan] * 4}, "x0 is not finite"),
        ({"rows": (X, Y * np.nan)}, "array 1 of the rows has NaN at row 0"),
        ({"risk": "cvar", "regularizer": dc.regularizers.ball(1.0)}, "takes no regularizer but"),
    ],
)
def test_bad_arguments_are_refused(library, given, message):
    arguments = {"rows": (X, Y), "x0": np.zeros(4), "autodiff": library.name} | given
    with pytest.raises(dc.InputError, match=message):
        dc.models.from_losses(squared, **arguments)
