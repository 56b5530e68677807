"""The band on workers, in files, from checkpoints and through the commands."""

import json

import numpy as np
import pandas as pd
import pytest

import distcomp as dc
from distcomp.cli import main
from distcomp.risks import ENVELOPE_RISKS
from distcomp.runtime.engines.distributed import RayEngine
from tests.tail.peers import AWKWARD, returns, term


@pytest.fixture(scope="module")
def cluster():
    with dc.Cluster(workers=2) as opened:
        yield opened


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
@pytest.mark.usefixtures("large")
@pytest.mark.slow
def test_workers_and_files_change_nothing(risk, cluster, tmp_path):
    rows, weights = AWKWARD["crashes last"](returns(30_000, 6)), np.arange(30_000.0) % 3
    for number, part in enumerate(np.array_split(rows, 3)):
        np.save(tmp_path / f"{number}.npy", part)
    here = dc.solve(dc.models.portfolio(rows, risk, sample_weight=weights))
    files = dc.data.from_files(str(tmp_path / "*.npy"))
    there = dc.solve(dc.models.portfolio(files, risk, sample_weight=weights), cluster=cluster)
    assert there.converged and there.objective == pytest.approx(here.objective, rel=1e-9)
    assert there.history[0].objective == pytest.approx(here.history[0].objective, rel=1e-6)


@pytest.mark.parametrize("kind", ["plain", "cash", "repeats"])
@pytest.mark.slow
def test_the_driver_gathers_about_the_root_of_the_rows(kind, cluster, monkeypatch):
    gathered, gather = [], RayEngine.gather

    def counted(self, source, indices):
        gathered.append(len(indices))
        return gather(self, source, indices)

    monkeypatch.setattr(RayEngine, "gather", counted)
    rows = AWKWARD[kind](returns(1_000_000, 8))
    assert dc.solve(dc.models.portfolio(rows, "cvar"), cluster=cluster).converged
    assert 0 < max(gathered) <= 4 * np.sqrt(rows.size) and sum(gathered) < len(rows) / 10


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
def test_a_checkpoint_resumes_on_the_same_path(risk, tmp_path):
    problem, path = dc.models.portfolio(returns(20_000, 12), risk, bounds=None), tmp_path / "saved"

    def interrupt(record):
        if record.epoch == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dc.solve(problem, checkpoint=path, callback=interrupt)
    with pytest.raises(dc.InputError, match="differs in its model parameters"):
        other = dc.models.portfolio(returns(20_000, 12), risk, bounds=None, objective="min-risk")
        dc.solve(other, checkpoint=path)
    resumed, whole = dc.solve(problem, checkpoint=path), dc.solve(problem)
    assert resumed.x.tolist() == whole.x.tolist()
    assert (resumed.passes, resumed.gap_bound) == (whole.passes, whole.gap_bound)


@pytest.fixture
def table(tmp_path):
    frame = pd.DataFrame(returns(2000, 4) / 100, columns=list("abcd"))
    frame.to_csv(tmp_path / "returns.csv", index=False)
    return frame.to_numpy(), str(tmp_path / "returns.csv")


@pytest.mark.parametrize("risk", ["cvar", "variance"])
@pytest.mark.slow
def test_the_command_tells_the_tail_and_draws_it(risk, table, tmp_path, capsys):
    rows, path = table
    flags = ["portfolio", path, "--risk", risk, "--confidence", "0.9", "--objective", "min-risk"]
    assert main([*flags, "--json", "--plot", str(tmp_path / "losses.svg")]) == 0
    fields = json.loads(capsys.readouterr().out)
    losses = -rows @ list(fields["weights"].values())
    assert fields["cvar"] == pytest.approx(term("cvar", losses, 0.9))
    assert fields["risk"] == pytest.approx(fields["cvar"] if risk == "cvar" else losses.var())
    assert f"CVaR 90%: {fields['cvar']:.4g}" in (tmp_path / "losses.svg").read_text()
    assert main(flags) == 0
    assert f"VaR 90% {np.sort(losses)[1799]:.6g}" in capsys.readouterr().out


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
def test_the_frontier_trades_return_for_the_risk(risk, table, capsys):
    rows, path = table
    assert main(["frontier", path, "--risk", risk, "--points", "5", "--json"]) == 0
    points = json.loads(capsys.readouterr().out)["points"]
    risks = [term(risk, -rows @ list(each["weights"].values())) for each in points]
    assert [each[risk] for each in points] == pytest.approx(risks)
    assert (np.diff(risks) >= -1e-12).all() and risks[-1] > 1.05 * risks[0]


def test_fit_takes_the_tail_risks(table, capsys):
    flags = ["fit", table[1], "--target", "d", "--loss", "squared", "--risk", "cvar"]
    assert main([*flags, "--objective", "min-risk", "--json"]) == 0
    fields = json.loads(capsys.readouterr().out)
    assert fields["objective"] == pytest.approx(fields["tail_loss"]) == fields["cvar"]
    assert main([*flags, "--confidence", "0.5"]) == 0
    assert "CVaR 50%" in capsys.readouterr().out
