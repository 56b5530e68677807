"""Every argument with every risk, against CVXPY."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import distcomp as dc
from tests.mandate.peers import RISKS, Peer
from tests.mandate.random_mandates import drawn, faults

ARGUMENTS = (
    "constraints", "max_turnover", "transaction_costs", "max_leverage", "benchmark_weights",
    "benchmark_returns", "min_return", "max_risk", "max-return", "max-ratio", "all", "all, ratio",
)  # fmt: skip
NEED_A_TERM = ("max_risk", "max-ratio", "all, ratio")


@cache
def industries(folder):
    path = next((folder / "returns").rglob("49_Industry*"))
    return dc.read_returns(path, missing="drop-rows").to_numpy()[-400:, :12]


def mandate(argument, risk, returns):
    """Each limit cuts off the optimum without it."""
    peer, held = Peer(returns, risk), np.full(12, 1 / 12)
    free = dc.solve(dc.models.portfolio(returns, risk)).x
    largest = np.argsort(-free)
    members = np.array([np.isin(np.arange(12), each) for each in (largest[:3], largest[2:8])])
    rows = np.array([members[0], members[0] - 2.0 * members[1]])
    tracking = {"max_tracking_error": 0.6 * np.std(returns @ (free - held))}
    cap = {} if risk == "entropic" else {"max_risk": peer.term(held)}
    cases = {
        "constraints": {"constraints": [LinearConstraint(rows, [0.1, -np.inf], [0.35, 0])]},
        "max_turnover": {"previous_weights": held, "max_turnover": 0.3},
        "transaction_costs": {
            "previous_weights": held,
            "transaction_costs": np.linspace(0, 0.5, 12) * returns.std(),
        },
        "max_leverage": {"bounds": None, "max_leverage": 1.05},
        "benchmark_weights": {"benchmark_weights": held, **tracking},
        "benchmark_returns": {"benchmark_returns": returns[:, 1:].mean(axis=1), **tracking},
        "min_return": {"min_return": (peer.mean @ free + peer.mean.max()) / 2},
        "max_risk": {"risk_aversion": 1e-4, **cap},
        "max-return": {"objective": "max-return", "bounds": (0, 0.3), **cap},
        "max-ratio": {"objective": "max-ratio", "risk_free_rate": peer.mean.mean() / 4},
    }
    cases["all"] = {"min_return": peer.mean.mean(), **cap, "bounds": (-0.1, 0.5)}
    for each in ("constraints", "max_turnover", "transaction_costs", "benchmark_weights"):
        cases["all"] |= cases[each]
    cases["all"] |= {"max_leverage": 1.05}
    cases["all, ratio"] = cases["all"] | cases["max-ratio"]
    return {"risk": risk, **cases[argument]}, free


@pytest.mark.parametrize(
    ("argument", "risk"),
    [(a, r) for a in ARGUMENTS for r in RISKS if r != "entropic" or a not in NEED_A_TERM],
)
def test_on_real_returns(argument, risk, real_data):
    returns = industries(real_data)
    given, free = mandate(argument, risk, returns)
    found, result = faults(returns, given, must_compare=True)
    assert result.converged and not found
    proven = dc.solve(dc.models.portfolio(returns, **given), certify=True)
    assert proven.converged and proven.gap_bound <= 1e-9 * abs(proven.objective)
    assert np.abs(result.x - free).sum() > 1e-3
    lower = (given.get("bounds", (0,)) or (-np.inf,))[0]
    assert not ((result.x != lower) & (np.abs(result.x - lower) < 1e-9)).any()


# Seeds past the first ones drew limits with no interior, sums whose steps lost their digits, or a
# ratio whose first steps follow a ray.
@pytest.mark.parametrize("seed", [*range(30), 42, 46, 59, 72, 451])
def test_random_mandates(seed):
    assert not faults(*drawn(seed)[1:])[0]
