"""Mandates on many rows, on workers and from checkpoints."""

import numpy as np
import pytest

import distcomp as dc
from tests.mandate.peers import Peer
from tests.tail.peers import returns

ROWS, HELD = returns(40_000, 8) + np.linspace(0, 0.1, 8), np.full(8, 1 / 8)
GIVEN = {
    "previous_weights": HELD,
    "max_turnover": 0.4,
    "transaction_costs": 0.005,
    "benchmark_returns": ROWS[:, :6].mean(axis=1),
    "max_tracking_error": 0.4,
}


def problem(risk, **changes):
    return dc.models.portfolio(ROWS, risk, **GIVEN | changes)


@pytest.mark.parametrize("objective", ["utility", "max-ratio"])
@pytest.mark.parametrize("risk", ["semideviation", "entropic", "cvar"])
def test_workers_change_nothing_and_the_optimum_is_proven(risk, objective, two_workers):
    if risk == "entropic":
        objective = {"max-ratio": "max-return"}.get(objective, objective)
    here = dc.solve(problem(risk, objective=objective), certify=True)
    there = dc.solve(problem(risk, objective=objective), cluster=two_workers)
    peer = Peer(ROWS, risk, objective=objective, **GIVEN)
    assert here.converged and there.converged and peer.violation(there.x) <= 1e-8
    assert peer.value(there.x) == pytest.approx(here.objective, rel=1e-8)


@pytest.mark.parametrize("risk", ["semideviation", "cvar"])
def test_a_checkpoint_resumes_on_the_same_path_and_only_under_its_mandate(risk, tmp_path):
    def interrupt(record):
        if record.epoch == 1:
            raise KeyboardInterrupt

    path = tmp_path / "saved"
    with pytest.raises(KeyboardInterrupt):
        dc.solve(problem(risk), checkpoint=path, callback=interrupt)
    with pytest.raises(dc.InputError, match="mandate"):
        dc.solve(problem(risk, max_turnover=0.3), checkpoint=path)
    resumed, whole = dc.solve(problem(risk), checkpoint=path), dc.solve(problem(risk))
    assert resumed.x.tolist() == whole.x.tolist()
    resumed.save(tmp_path / "result.json")
    assert dc.Result.load(tmp_path / "result.json").report == whole.report
