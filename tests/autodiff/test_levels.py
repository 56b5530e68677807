"""Levels that JAX or torch differentiates, against the same levels with Jacobians by hand."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import distcomp as dc
from distcomp.core.batch import Batch
from distcomp.core.tasks import TYPICAL_ROWS
from distcomp.methods.choice import method_names
from distcomp.runtime.autodiff import function
from tests.storage.interrupting import interrupt

RNG = np.random.default_rng(0)
MATRICES = RNG.normal(size=(3, 5)) + RNG.normal(size=(500, 3, 5))
TARGETS = RNG.normal(1.0, 0.5, size=(200, 3))
RIDGE = dc.regularizers.l2(0.1)


def levels(library):
    """Without a library, by hand."""
    xp = library.xp if library else np
    values = (
        lambda x, batch: (batch @ x).mean(0),
        lambda u, batch: xp.log(xp.cosh(u - batch)).sum(1).mean(),
        lambda x, batch: ((batch @ x) ** 2).mean() - 0.25,
    )
    jacobians = (
        lambda x, batch: batch.mean(0),
        lambda u, batch: np.tanh(u - batch).mean(0),
        lambda x, batch: 2 * np.einsum("ij,ijk->k", batch @ x, batch) / (3 * len(batch)),
    )
    parts = zip(values, jacobians, (MATRICES, TARGETS, MATRICES), strict=True)
    return [dc.level(value, library.name if library else own, rows) for value, own, rows in parts]


def smooth(library):
    return dc.Problem(levels(library)[:2], 5, RIDGE)


@pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")
@pytest.mark.parametrize("method", sorted(set(method_names()) - {"band", "augmented-lagrangian"}))
def test_every_method_solves_as_it_does_by_hand(library, method):
    by_hand, found = (dc.solve(smooth(each), method, max_passes=10) for each in (None, library))
    least = dc.solve(smooth(None)).objective
    assert found.objective - least <= max(2 * (by_hand.objective - least), 1e-9 * least)


@pytest.mark.parametrize("method", ["auto", "augmented-lagrangian", "prox-linear"])
def test_constraints(library, method):
    def solved(library):
        *chain, constraint = levels(library)
        return dc.solve(dc.Problem(chain, 5, RIDGE, constraints=[constraint]), method)

    found, expected = solved(library), solved(None)
    assert_allclose(found.x, expected.x, atol=1e-4)
    assert_allclose(found.multipliers, expected.multipliers, rtol=1e-3)


def test_an_outer_function(library):
    level = dc.level(lambda x, b: library.xp.tanh(b @ x).mean(0) - 0.1, library.name, MATRICES)
    x = dc.solve(dc.Problem([level, dc.outers.l1_norm()], 5)).x
    assert_allclose(np.tanh(MATRICES @ x).mean(0), 0.1, atol=1e-9)


def test_workers_and_a_checkpoint(library, two_workers, tmp_path):
    dc.check_derivatives(smooth(library))
    interrupt(smooth(library), tmp_path / "saved", 1)
    found = dc.solve(smooth(library), checkpoint=tmp_path / "saved", cluster=two_workers)
    assert_allclose(found.x, dc.solve(smooth(None)).x, atol=1e-8)


def test_rows_on_a_gpu_are_handed_over_there(library, cupy):
    found = dc.solve(smooth(library), device="cuda")
    assert_allclose(found.x, dc.solve(smooth(None)).x, atol=1e-8)
    # The level is checked on a few rows at the start, and at the end.
    checked = 2 * TYPICAL_ROWS * (MATRICES[0].nbytes + TARGETS[0].nbytes)
    assert cupy.calls["dlpack"] and cupy.transfers["to host"] - checked < TARGETS.nbytes


@pytest.mark.parametrize("form", [np.float32, sparse.csr_array])
def test_products_in_pieces_of_many_sizes(library, monkeypatch, form):
    monkeypatch.setattr(function, "MOST_ROWS", 64)
    monkeypatch.setattr(function, "MOST_SIZES", 1)
    monkeypatch.setattr(function, "MOST_PRODUCTS", 4)
    rows = np.float32(MATRICES[:, 0])
    level = dc.level(lambda x, u, b: ((b @ x) ** 2).mean() * u**2, library.name, rows, sees_x=True)
    x, u, v, tangents = (RNG.normal(size=size) for size in (5, 2, 2, (7, 7)))
    for count in (70, 137):
        batch, gram = (
            Batch((form(rows[:count]),)),
            np.float64(rows[:count]).T @ rows[:count] / count,
        )
        size, slope = x @ gram @ x, 2 * gram @ x
        jacobian = np.hstack([np.outer(u**2, slope), np.diag(2 * size * u)])
        mixed = np.outer(slope, 2 * v * u)
        hessian = np.block([[2 * gram * (v @ u**2), mixed], [mixed.T, np.diag(2 * size * v)]])
        assert_allclose(level.value(x, u, batch), size * u**2, rtol=1e-13)
        assert_allclose(level.jacobian(x, u, batch), jacobian, rtol=1e-12)
        assert_allclose(level.jvp(x, u, batch, tangents), tangents @ jacobian.T, rtol=1e-11)
        assert_allclose(level.hvp(x, u, batch, v, tangents), tangents @ hessian, rtol=1e-11)


def test_what_a_function_closes_over_is_read_anew_in_each_solve(library):
    centre = np.ones(2)
    problem = dc.Problem(
        [dc.level(lambda x: ((x - library.xp.asarray(centre)) ** 2).sum(), library.name)], 2
    )
    for value in (1.0, 3.0):
        centre[:] = value
        assert_allclose(dc.solve(problem).x, value)


def test_jaxs_own_precision_is_left_alone():
    jnp = pytest.importorskip("jax.numpy")
    x = dc.solve(dc.Problem([dc.level(lambda x: (x[0] - 1 - 1e-12) ** 2, "jax")], 1)).x
    assert x[0] - 1 == pytest.approx(1e-12, rel=1e-3) and jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda x, batch: np.exp(np.asarray(batch @ x)).mean(), "cannot be differentiated by"),
        (lambda x, batch: float((batch @ x).mean().item()), "cannot be differentiated by"),
        (lambda x, batch: None, "cannot be differentiated by"),
        (lambda x, batch: batch @ x, r"shape \(500, 3\).*expected a number or a vector"),
        (lambda x, batch: batch[:, 0] @ x, "must return one number, not 500"),
    ],
)
def test_a_bad_function_is_named(library, value, message):
    with pytest.raises(dc.OracleError, match=rf"'mine'.*{message}") as caught:
        dc.solve(dc.Problem([dc.level(value, library.name, MATRICES, name="mine")], 5))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_missing_library_says_what_to_install(monkeypatch, name):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"distcomp.runtime.autodiff.with_{name}", raising=False)
    with pytest.raises(dc.InputError, match=rf"pip install 'distcomp\[{name}\]'"):
        dc.level(sum, name)


def test_a_level_needs_one_way_to_its_derivatives():
    for given in ({}, {"jacobian": "jax", "vjp": sum}, {"jacobian": TARGETS}):
        with pytest.raises(dc.InputError, match="one way to its derivatives"):
            dc.level(sum, **given)
    with pytest.raises(dc.InputError, match="did you mean 'torch'"):
        dc.level(sum, "pytorch")
