"""The adaptive loop: near the exact methods' answers on convex models, and truthful on networks."""

import itertools

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distcomp as dc
from distcomp.core.batch import Batch
from distcomp.methods.adaptive import steps
from distcomp.methods.adaptive.adaptive import PLATEAU
from distcomp.solver.stream import fetched_ahead, shuffled
from tests.engines.probes import worker_pids

pytestmark = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")

rng = np.random.default_rng(0)
FEATURES = rng.normal(size=(8000, 6))
LINEAR = FEATURES @ [1, -1, 0.5, 0, 0, 0.02] + 0.3 * (rng.exponential(size=8000) - 1)
CURVED = np.sin(2 * FEATURES[:, 0]) * FEATURES[:, 1] + 0.1 * rng.normal(size=8000)
START = [rng.normal(size=(6, 24)) / 2, np.zeros(24), rng.normal(size=(24, 2)) / 5]
SMALL = {"risk_aversion": 0.3}


def linear(order=slice(None), **options):
    pytest.importorskip("jax")

    def losses(x, batch):
        return (batch[0] @ x - batch[1]) ** 2

    return dc.models.from_losses(
        losses, (FEATURES[order], LINEAR[order]), np.zeros(6), autodiff="jax", **options
    )


def errors(layers, batch):
    hidden = batch[0] @ layers[0] + layers[1]
    return abs(((hidden * (hidden > 0)) @ layers[2]).sum(1) - batch[1])


def network(library="jax", rows=(FEATURES, CURVED), losses=errors, start=START, **options):
    pytest.importorskip(library)
    options = {"risk": "cvar", "confidence": 0.9, "objective": "min-risk"} | options
    return dc.models.from_losses(losses, rows, start, autodiff=library, **options)


def tail_of(problem, x, rows=(FEATURES, CURVED)):
    layers = [np.asarray(each, float) for each in problem.unflatten(x)]
    return np.sort(errors(layers, rows))[-len(rows[1]) // 10 :].mean()


CONVEX = {
    **{name: {"risk": name} | SMALL for name in ("variance", "deviation", "semivariance")},
    **{name: {"risk": name} | SMALL for name in ("semideviation", "mad", "entropic")},
    **{name: {"risk": name, "confidence": 0.8} for name in ("cvar", "evar")},
    "worst": {"risk": "worst", "risk_aversion": 0.01},
    "mixture": {"risk": 0.5 * dc.risk("cvar", 0.9) + 0.5 * dc.risk("semideviation")},
    "penalties": {"l1": 0.05, "l2": 0.1} | SMALL,
    "bounds": {"bounds": (-0.9, 0.9)} | SMALL,
    "weights": {"sample_weight": np.exp(FEATURES[:, 3] * (LINEAR - FEATURES[:, 0]).clip(-1, 1))},
    "cap": {"risk_aversion": 0.0, "l2": 1.0, "constraints": [dc.risk("cvar", 0.9) <= 0.8]},
}


@pytest.mark.parametrize("name", CONVEX)
def test_each_risk_and_term_comes_near_the_exact_optimum(name):
    problem = linear(**CONVEX[name])
    exact, result = dc.solve(problem), dc.solve(problem, "adaptive", max_passes=30)
    assert exact.converged and result.status == "max_passes" and result.history[-1].passes <= 30
    assert result.violation == 0
    assert result.objective == pytest.approx(exact.objective, rel=0.02)
    if name in ("penalties", "bounds"):
        held = (exact.x == 0) | (np.abs(exact.x) == 0.9)
        assert held.any() and np.array_equal(result.x[held], exact.x[held])


def test_a_network_with_kinks_takes_the_loop_and_tells_the_truth(library):
    problem, records = network(library.name), []
    result = dc.solve(problem, max_passes=12, callback=records.append)
    assert (result.method, result.status) == ("adaptive", "max_passes")
    assert "still improving by" in result.message
    assert result.passes <= 12 and records[0].passes <= 1.01
    assert result.objective == pytest.approx(tail_of(problem, result), rel=1e-12)
    assert result.objective == min(each.objective for each in records) < records[0].objective / 3
    for each in records:
        assert each.objective == pytest.approx(tail_of(problem, each.x), rel=1e-12)
    assert all(each.x is None for each in result.history)


def test_a_float32_module_is_stepped_in_float32_and_left_as_it_was():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    nn, kinds = torch.nn, []
    start = nn.Sequential(nn.Linear(6, 24), nn.ReLU(), nn.Linear(24, 1))
    before = start[0].weight.clone()

    def losses(module, batch):
        kinds.append(batch[0].dtype)
        return (module(batch[0])[:, 0] - batch[1]).abs()

    rows = FEATURES.astype(np.float32), CURVED.astype(np.float32)
    problem = network("torch", rows, losses, start)
    result = dc.solve(problem, max_passes=12)
    assert kinds.count(torch.float32) > 0.8 * len(kinds) and torch.equal(start[0].weight, before)
    with torch.no_grad():
        found = losses(problem.unflatten(result).float(), tuple(map(torch.tensor, rows)))
    assert result.objective == pytest.approx(float(found.sort().values[-800:].mean()), rel=1e-5)
    assert result.objective < result.history[0].objective / 3


def test_jax_steps_in_float32():
    single = dc.solve(network(start=[each.astype(np.float32) for each in START]), max_passes=12)
    assert single.method == "adaptive" and single.objective < single.history[0].objective / 3


def test_without_a_budget_it_stops_at_a_plateau():
    result = dc.solve(linear(**SMALL), "adaptive")
    assert result.status == "stalled" and "plateau" in result.message and result.passes < 100
    assert result.objective == pytest.approx(dc.solve(linear(**SMALL)).objective, rel=PLATEAU)


def test_a_rate_that_diverges_is_lowered():
    method = dc.methods.Adaptive(rate=1e4, batch=32)
    result = dc.solve(linear(**SMALL), method, max_passes=20)
    assert result.objective == pytest.approx(dc.solve(linear(**SMALL)).objective, rel=0.02)


def test_the_correction_takes_a_long_run_past_the_noise_of_its_batches():
    result = dc.solve(linear(**SMALL), "adaptive", max_passes=80)
    assert result.objective == pytest.approx(dc.solve(linear(**SMALL)).objective, rel=1e-6)


@pytest.mark.parametrize("fault", ["loss", "gradient"])
def test_rows_that_give_nan_are_named(library, fault):
    scales = np.ones(8000)
    scales[[17, 6500]] = -1.0 if fault == "loss" else 0.0

    def losses(layers, batch):
        return library.xp.sqrt(batch[2] * (1 + errors(layers, batch)))

    with pytest.raises(dc.OracleError, match=r"rows? (17|6500)"):
        dc.solve(network(library.name, (FEATURES, CURVED, scales), losses), max_passes=12)


def test_own_levels_are_tracked(library):
    """A batch's own mean, squared, would add its variance and shrink the answer."""

    def means(x, batch):
        return batch[0].T @ (batch[0] @ x - batch[1]) / len(batch[1])

    level = dc.level(means, library.name, (FEATURES, LINEAR + 3 * FEATURES[:, 0] ** 3))
    problem = dc.Problem([level, dc.outers.squared()], 6)
    expected = np.linalg.lstsq(FEATURES, LINEAR + 3 * FEATURES[:, 0] ** 3)[0]
    assert_allclose(dc.solve(problem, "adaptive", max_passes=40).x, expected, atol=0.1)


def test_scoring_by_bands_agrees_with_scoring_from_all_losses(monkeypatch):
    monkeypatch.setattr("distcomp.problems.risk.problem.MOST_LOSSES", 1000)
    monkeypatch.setattr("distcomp.problems.risk.scoring.MOST_LOSSES", 1000)
    result = dc.solve(problem := network(), max_passes=20)
    assert result.objective == pytest.approx(tail_of(problem, result), rel=1e-12)
    assert result.objective < result.history[0].objective / 3


def test_a_checkpoint_resumes_the_run(tmp_path):
    def interrupt(record):
        if record.passes > 7:
            raise KeyboardInterrupt

    options = {"max_passes": 16, "checkpoint": tmp_path / "state"}
    with pytest.raises(KeyboardInterrupt):
        dc.solve(network(), callback=interrupt, **options)
    records = []
    resumed = dc.solve(network(), callback=records.append, **options)
    assert records[0].passes > 4
    assert_array_equal(resumed.x, dc.solve(network(), max_passes=16).x)


def test_sorted_shards_and_a_killed_worker_change_nothing(two_workers):
    order = np.argsort(CURVED)
    problem = network(rows=(FEATURES[order], CURVED[order]))
    here = dc.solve(problem, max_passes=12)

    def kill(record):
        if 2 < record.passes < 7:
            psutil.Process(worker_pids(two_workers)[1]).kill()

    there = dc.solve(problem, max_passes=12, cluster=two_workers, callback=kill)
    assert there.method == here.method == "adaptive"
    assert there.objective == pytest.approx(here.objective, rel=0.02)
    problem = linear(np.argsort(LINEAR), **CONVEX["cvar"])
    there = dc.solve(problem, "adaptive", max_passes=12, cluster=two_workers)
    assert there.objective == pytest.approx(dc.solve(problem).objective, rel=0.02)


def test_a_batch_of_any_size_gives_its_own_losses_and_gradient():
    losses, x = linear().row_losses, np.arange(6.0)
    for size in range(100, 130):
        rows, factors = (FEATURES[:size], LINEAR[:size]), CURVED[:size]
        found, pull = losses.linearized(Batch(rows), x)
        assert_allclose(found, (rows[0] @ x - rows[1]) ** 2)
        assert_allclose(pull(factors), 2 * factors * (rows[0] @ x - rows[1]) @ rows[0])


def test_workers_compute_costly_gradients(two_workers, monkeypatch):
    monkeypatch.setattr(steps, "CALL_WORK", 0)
    method = dc.methods.Adaptive(rate=0.1, batch=256)
    here = dc.solve(network(risk="variance"), method, max_passes=6)
    there = dc.solve(network(risk="variance"), method, max_passes=6, cluster=two_workers)
    assert there.objective == pytest.approx(here.objective, rel=0.02)
    assert there.objective < there.history[0].objective / 2


@pytest.mark.parametrize("rows", [1, 2, 7, 1000, 4097])
def test_each_sweep_has_every_row_once_in_its_own_order(rows):
    sweeps = shuffled(5, rows, 0, 3 * rows).reshape(3, rows)
    assert_array_equal(np.sort(sweeps), np.tile(np.arange(rows), (3, 1)))
    assert_array_equal(shuffled(5, rows, rows, rows), sweeps[1])
    assert rows < 100 or np.abs(np.corrcoef([*sweeps, range(rows)]) - np.eye(4)).max() < 0.15


def test_the_stream_is_at_most_one_block_ahead():
    made = itertools.count()
    stream = fetched_ahead((made.__next__ for _ in range(100)), overlaps=True)
    assert [next(stream) for _ in range(5)] == [0, 1, 2, 3, 4]
    stream.close()
    assert next(made) == 6


def test_a_network_keeps_a_cap_that_binds():
    plain = {"risk": "variance", "objective": "utility", "risk_aversion": 0.0, "l2": 0.02}
    free = dc.solve(problem := network(**plain), max_passes=30)
    cap = 0.7 * tail_of(problem, free)
    result = dc.solve(network(constraints=[dc.risk("cvar", 0.9) <= cap], **plain), max_passes=40)
    assert result.method == "adaptive" and result.violation == 0
    assert 0.9 * cap < tail_of(problem, result) <= cap
