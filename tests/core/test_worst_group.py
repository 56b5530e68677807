"""The largest of the groups' mean losses, against CVXPY."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import distcomp as dc
from distcomp.losses import linear
from distcomp.solver.curvature import measuring as curvature
from distcomp.solver.curvature.costs import Choice
from tests.core import peers
from tests.core.test_softmax import cvxpy_losses
from tests.storage.kept import interrupt

FORMULAS = {
    "logistic": lambda z, y: cp.logistic(-cp.multiply(2 * y - 1, z)),
    "squared-hinge": lambda z, y: cp.square(cp.pos(1 - cp.multiply(2 * y - 1, z))),
    "squared": lambda z, y: cp.square(z - y) / 2,
    "huber": lambda z, y: cp.huber(z - y, 0.5) / 2,
    "poisson": lambda z, y: cp.exp(z) - cp.multiply(y, z),
}
RNG = np.random.default_rng(0)
X, LABELS, MEASURED = peers.labelled(240, 5)
GROUPS = RNG.choice(["large", "middling", "s", "tiny"], 240, p=[0.5, 0.25, 0.15, 0.1])
# Each small group needs weights of its own.
X[GROUPS == "s", 0] *= -1
X[GROUPS == "tiny", 1] += 2
WEIGHTS = RNG.integers(4, size=240)


def optimum(losses, weights, l1, l2, shares=None):
    members = np.array([each == GROUPS for each in np.unique(GROUPS)])
    members = members * (1.0 if shares is None else shares)
    means = members / members.sum(axis=1, keepdims=True) @ losses
    penalty = l1 * cp.sum(cp.abs(weights)) + l2 / 2 * cp.sum_squares(weights)
    return peers.minimum(cp.max(means) + penalty), means.value


def linear_optimum(X, y, loss, l1, l2, shares=None):
    weights = cp.Variable(X.shape[1])
    return optimum(FORMULAS[loss](X @ weights + cp.Variable(), y), weights, l1, l2, shares)


@pytest.mark.parametrize("loss", FORMULAS)
@pytest.mark.parametrize(
    ("form", "l1", "l2", "shares"),
    [(np.asarray, 0, 0, None), (sparse.csr_array, 0.02, 0, WEIGHTS), (np.asarray, 0, 0.1, WEIGHTS)],
)
def test_every_loss_matches_cvxpy(loss, form, l1, l2, shares):
    y = peers.targets_for(loss, LABELS, MEASURED)
    options = {"sample_weight": shares, "huber_delta": 0.5 if loss == "huber" else None}
    problem = dc.models.worst_group(form(X), y, GROUPS, loss, l1, l2, **options)
    result = dc.solve(problem, certify=bool(l2))
    expected, means = linear_optimum(X, y, loss, l1, l2, shares)
    assert result.objective == pytest.approx(expected, rel=1e-8)
    assert list(result.report["group_losses"]) == ["large", "middling", "s", "tiny"]
    assert_allclose(list(result.report["group_losses"].values()), means, atol=1e-4)
    if l1 or l2:
        with pytest.warns(dc.ConvergenceWarning):
            early = dc.solve(problem, max_passes=3)
        assert 0 < early.objective - expected <= early.gap_bound


def test_more_classes_match_cvxpy():
    y = np.digitize(MEASURED, [-0.5, 0.7])
    result = dc.solve(dc.models.worst_group(X, y, GROUPS, l1=0.01, l2=0.01))
    assert result.objective == pytest.approx(optimum(*cvxpy_losses(X, y), 0.01, 0.01)[0], rel=1e-8)


def test_repeated_columns_and_groups_change_nothing():
    rows, groups = np.tile(X, (2, 2)), np.append(GROUPS, np.char.add(GROUPS, " again"))
    result = dc.solve(dc.models.worst_group(rows, np.tile(LABELS, 2), groups))
    assert result.objective == pytest.approx(linear_optimum(X, LABELS, "logistic", 0, 0)[0], 1e-8)


@pytest.mark.parametrize(("l1", "l2"), [(0, 1e-3), (3e-3, 0), (2e-3, 1e-3)])
@pytest.mark.slow
def test_wide_sparse_rows_need_no_matrix(l1, l2, monkeypatch):
    rows = sparse.hstack([X, sparse.random_array((240, 3000), density=0.003, rng=0)], "csr")
    expected = linear_optimum(rows, LABELS, "logistic", l1, l2)[0]
    problem = dc.models.worst_group(rows, LABELS, GROUPS, l1=l1, l2=l2)
    assert dc.solve(problem).objective == pytest.approx(expected, rel=1e-7)
    monkeypatch.setattr(curvature, "best_buy", lambda *_: Choice("diagonal", 0, 240, 1.0))
    monkeypatch.setattr(linear, "FUSED_BYTES", 0)
    assert dc.solve(problem).objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.usefixtures("large")
def test_files_on_workers_resume_from_a_checkpoint(loss, tmp_path, two_workers):
    y = peers.targets_for(loss, LABELS, MEASURED)
    frame = pd.DataFrame(X, columns=list("abcde")).assign(y=y, size=GROUPS).sort_values("size")
    frame[:100].to_parquet(tmp_path / "0.parquet", index=False)
    frame[100:].to_parquet(tmp_path / "1.parquet", index=False)
    rows = dc.data.from_files(str(tmp_path / "*.parquet"), target="y", groups="size")
    problem = dc.models.worst_group(rows, None, None, loss, l2=0.01)
    interrupt(problem, tmp_path / "saved", 1)
    result = dc.solve(problem, cluster=two_workers, checkpoint=tmp_path / "saved")
    assert result.objective == pytest.approx(linear_optimum(X, y, loss, 0, 0.01)[0], rel=1e-8)


def test_separable_classes_have_no_minimum():
    with pytest.warns(dc.ConvergenceWarning, match="separable"):
        dc.solve(dc.models.worst_group(X, X[:, 2] > 0, GROUPS))


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        (np.zeros(240), "2 to 50 values, not one"),
        (MEASURED, "2 to 50 values, not more"),
        (GROUPS[1:], "groups has 239"),
        (None, "groups is needed"),
    ],
)
def test_bad_groups_are_refused(groups, cause):
    with pytest.raises(dc.InputError, match=cause):
        dc.models.worst_group(X, MEASURED, groups, "squared")
