"""Every method shows its points to a callback, which can stop it."""

import numpy as np
import pytest

import distcomp as dc
from tests.core import peers

RETURNS = peers.returns(2000, 6, np.random.default_rng(0))


@pytest.mark.parametrize("method", ["auto", *dc.methods.METHODS])
def test_a_callback_sees_each_point_and_stops_at_one(method, tmp_path):
    records = []

    def watch(record):
        records.append(record)
        if len(records) == 2:
            raise dc.Stop

    if method == "adaptive":
        problem = dc.models.risk_averse(RETURNS[:, 1:], RETURNS[:, 0], "squared")
    elif method in ("prox-linear", "augmented-lagrangian"):
        problem = dc.models.neyman_pearson(RETURNS, RETURNS[:, 0] > RETURNS[:, 1] / 2, 0.1)
    else:
        problem = dc.models.portfolio(RETURNS, risk="cvar" if method == "band" else "variance")
    result = dc.solve(problem, method, callback=watch, tol=0.0)
    assert result.status == "stopped" and not result.converged and len(records) == 2
    assert np.array_equal(result.x, records[1].x)
    assert result.objective == pytest.approx(records[1].objective, rel=1e-14)
    assert not np.array_equal(records[0].x, records[1].x)
    assert [each.x for each in result.history] == [None, None]
    result.save(tmp_path / "result")
    assert dc.Result.load(tmp_path / "result").status == "stopped"
