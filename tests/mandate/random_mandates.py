"""Random mandates on awkward rows, and what is wrong with their solutions."""

import warnings

import numpy as np
from scipy.optimize import LinearConstraint

import distcomp as dc
from tests.mandate.peers import RISKS, Peer
from tests.tail import peers as tail

ROWS = ("plain",) * 5 + ("rounded", "cash", "idle cash", "twins", "mostly zero", "crashes last")


def drawn(seed, rows=None):
    rng = np.random.default_rng(seed)
    assets, risk = int(rng.choice([3, 8, 20])), str(rng.choice(RISKS))
    kind, unit = str(rng.choice(ROWS)), rng.choice([1.0, 0.01])
    count = int(rng.choice([60, 300, 900]))
    returns = unit * tail.AWKWARD[kind](tail.returns(rows or count, assets, seed) + 0.03)

    def often(chance=0.35):
        return rng.random() < chance

    goals = ["utility"] * 2 + ["max-return"] + ["min-risk", "max-ratio"] * (risk != "entropic")
    given = {"risk": risk, "objective": str(rng.choice(goals))}
    if given["objective"] == "utility":
        given["risk_aversion"] = 10 ** rng.uniform(-1.5, 0.7)
    if given["objective"] == "max-ratio":
        given["risk_free_rate"] = unit * rng.choice([0.0, 0.02, 0.08])
    elif often(0.2):
        given |= {"l1": 0.01 * unit * often(0.5), "l2": 0.1 * unit * often(0.5)}
    given["bounds"] = [(0.0, None), (0.0, 2.5 / assets), (-0.3, 0.8), None][rng.integers(4)]
    if often(0.15):
        given["sample_weight"] = rng.exponential(size=len(returns)) * (
            rng.random(len(returns)) > 0.1
        )
    held = rng.dirichlet(np.full(assets, 5.0))
    if often(0.6):
        members = 1.0 * (rng.random((rng.integers(1, 5), assets)) < 0.4)
        now, room = members @ held, rng.choice([0.0, 0.03, 0.15], (2, len(members)))
        given["constraints"] = [LinearConstraint(members, now - room[0], now + room[1])]
    if often(0.5):
        given["previous_weights"] = held if often(0.6) else rng.dirichlet(np.full(assets, 0.5))
        if often(0.6):
            given["max_turnover"] = rng.choice([0.0, 0.1, 0.3, 0.6, 1.0], p=[0.04] + [0.24] * 4)
        if often(0.6):
            given["transaction_costs"] = (
                unit * rng.uniform(0, 0.05, assets) * (rng.random(assets) < 0.9)
            )
    if often(0.6 if given["bounds"] is None else 0.2):
        given["max_leverage"] = rng.choice([1.0, 1.3, 2.0])
    peer = Peer(returns, risk, sample_weight=given.get("sample_weight"))
    if often(0.3):
        noise = 0.1 * unit * rng.normal(size=len(returns))
        name = "benchmark_weights" if often(0.5) else "benchmark_returns"
        given[name] = held if name == "benchmark_weights" else returns @ held + noise
        given["max_tracking_error"] = unit * rng.choice([0.11, 0.2, 0.5])
    if often(0.25) or len(given) <= 4:
        given["min_return"] = float(np.quantile(peer.mean, rng.uniform(0.3, 0.9)))
    if risk != "entropic" and often(0.8 if given["objective"] == "max-return" else 0.3):
        given["max_risk"] = peer.term(held) * rng.choice([0.7, 0.9, 1.0, 1.2, 5.0])
    return kind, returns, given


def faults(returns, given, must_compare=False):
    """With the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.ConvergenceWarning)
        result = dc.solve(dc.models.portfolio(returns, **given))
    peer = Peer(returns, **given)
    status, x = peer.solve()
    found, size = [], np.abs(returns).mean()
    if result.converged:
        if peer.violation(result.x) > 1e-8:
            found.append(f"violation {peer.violation(result.x):.1e}")
        if abs(peer.value(result.x) - result.objective) > 1e-9 * (size + abs(result.objective)):
            found.append(f"objective {result.objective} for {peer.value(result.x)}")
    if x is None or peer.violation(x) > 1e-7 * size:
        if result.status != status and status in ("infeasible", "unbounded"):
            found.append(f"{result.status} for {status}")
        return found + ["the peer failed"] * must_compare, result
    least = peer.value(x)
    # The peer's own violation can gain it this much.
    allowed = 1e-8 * abs(least) + 1e-10 * size + 100 * peer.violation(x)
    if given.get("objective") == "max-ratio" and (not 0 > least > -1e4 or np.abs(x).sum() > 1e4):
        return found + ["a ratio without a maximum"] * (
            result.converged and least < result.objective
        ), result
    if not result.converged:
        found.append(f"{result.status} for {status}")
    elif result.objective > least + allowed:
        found.append(f"{(result.objective - least) / abs(least):.1e} above the optimum")
    if result.gap_bound is not None and result.objective - result.gap_bound > least + allowed:
        found.append("false bound")
    return found, result
