"""Policy evaluation against LSTD, the Bellman equation and CVXPY."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import distcomp as dc
from distcomp.models import policy_evaluation
from tests.composite.convex import OUTERS, least

LOSSES = ["squared", "l1", "l2", "max"]
METHODS = ["auto", "prox-linear"]


def draw(rng, rows):
    features = rng.normal(size=(rows, 6))
    following = 0.5 * features + rng.normal(size=(rows, 6))
    return features, following, features[:, 0] + rng.normal(size=rows)


FEATURES, FOLLOWING, REWARDS = draw(np.random.default_rng(0), 1000)


def system(features, following, rewards):
    features, following = features.astype(float), following.astype(float)
    return features.T @ (features - 0.9 * following) / len(rewards), rewards @ features / len(
        rewards
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("form", ["plain", "scaled", "float32", "sparse", "half sparse"])
def test_it_matches_lstd(form, loss, method):
    sizes = np.logspace(-1.5, 1.5, 6) if form == "scaled" else 1
    kind = np.float32 if form == "float32" else np.float64
    arrays = [each.astype(kind) for each in (FEATURES * sizes, FOLLOWING * sizes, REWARDS)]
    expected = np.linalg.solve(*system(*arrays))
    for position in {"sparse": [0, 1], "half sparse": [1]}.get(form, []):
        arrays[position] = sparse.csr_matrix(arrays[position])
    result = dc.solve(policy_evaluation(*arrays, 0.9, loss), method)
    np.testing.assert_allclose(result.x, expected, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", LOSSES)
def test_one_hot_features_solve_the_bellman_equation(loss, method):
    rng = np.random.default_rng(1)
    states, following = rng.integers(8, size=(2, 1000))
    counts = np.histogram2d(states, following, bins=8)[0]
    rewards = np.bincount(states, REWARDS + 1) / counts.sum(axis=1)
    values = np.linalg.solve(np.eye(8) - 0.99 * counts / counts.sum(axis=1)[:, None], rewards)
    # The ninth state is never visited, which makes the system singular.
    one_hot = np.eye(9, dtype=bool)
    problem = policy_evaluation(one_hot[states], one_hot[following], REWARDS + 1, 0.99, loss)
    np.testing.assert_allclose(dc.solve(problem, method).x, [*values, 0], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_repeated_column_shares_its_weight(loss, method):
    repeated = [0, 1, 2, 3, 4, 5, 0]
    problem = policy_evaluation(FEATURES[:, repeated], FOLLOWING[:, repeated], REWARDS, 0.9, loss)
    merged = np.bincount(repeated, dc.solve(problem, method).x)
    np.testing.assert_allclose(merged, np.linalg.solve(*system(FEATURES, FOLLOWING, REWARDS)), 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", LOSSES)
def test_penalties_match_cvxpy(loss, method):
    (matrix, vector), y = system(FEATURES, FOLLOWING, REWARDS), cp.Variable(6)
    objective = OUTERS[loss][1](vector - matrix @ y) + 0.1 * cp.norm1(y) + 0.2 * cp.sum_squares(y)
    problem = policy_evaluation(FEATURES, FOLLOWING, REWARDS, 0.9, loss, l1=0.1, l2=0.4)
    assert dc.solve(problem, method).objective == pytest.approx(least(objective), rel=1e-6)


def test_a_large_source_is_read_once_and_on_workers_too(two_workers):
    source = dc.data.generated(draw, 60_000)
    expected = np.linalg.solve(*system(*source.read(0, 60_000)))
    for engine in ({}, {"cluster": two_workers}):
        result = dc.solve(policy_evaluation(source, discount=0.9), **engine)
        np.testing.assert_allclose(result.x, expected, rtol=1e-9)
        assert result.passes < 1.1


def test_the_oracles_agree_and_names_are_kept():
    frames = [pd.DataFrame(each, columns=list("abcdef")) for each in (FEATURES, FOLLOWING)]
    problem = policy_evaluation(*frames, pd.Series(REWARDS), 0.9)
    dc.check_derivatives(problem)
    assert list(dc.solve(problem).weights) == list("abcdef")
    with pytest.raises(dc.InputError, match="columns in different orders"):
        policy_evaluation(frames[0], frames[1].iloc[:, ::-1], REWARDS, 0.9)


WIDE = sparse.eye_array(1000, 50_000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"discount": 1.5}, "discount must be between 0 and 1"),
        ({"discount": None}, "discount must be a finite number"),
        ({"loss": "huber"}, "unknown loss 'huber'"),
        ({"l1": -1}, "l1 must be zero or more"),
        ({"rewards": REWARDS[1:]}, "rewards has 999"),
        ({"rewards": None}, "next_features and rewards are needed"),
        ({"rewards": np.where(np.arange(1000) == 7, np.nan, 0)}, "rewards has NaN at row 7"),
        ({"next_features": FOLLOWING[:, 1:]}, "features has 6 columns, but next_features has 5"),
        ({"features": WIDE, "next_features": WIDE}, "at most 5000 of them, not 50000"),
        ({"features": dc.data.generated(draw, 10)}, "pass it alone"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = {"features": FEATURES, "next_features": FOLLOWING, "rewards": REWARDS, "discount": 0.9}
    with pytest.raises(dc.InputError, match=message):
        policy_evaluation(**(given | change))
