"""Workers that die, hang or raise."""

import re
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest

import distcomp as dc
from distcomp.cli import main
from distcomp.data.source import ArraySource
from distcomp.runtime.engines import pool, tree
from tests.engines.probes import (
    RETURNS,
    Trap,
    Trapped,
    ask,
    die,
    freeze,
    hang,
    impatient,
    rounds,
    same,
    weights,
    worker_pids,
)

NUMBERS = ArraySource(np.arange(3.0))
# Short, but more than a healthy worker lags on a busy machine.
GRACE = 2.0


@pytest.mark.parametrize(
    ("team", "during"),
    [("two_workers", "load"), ("three_in_a_tree", "over_block"), ("two_workers", "gather")],
)
def test_a_killed_worker_is_replaced_and_the_solution_is_the_same(request, tmp_path, team, during):
    cluster, trap = request.getfixturevalue(team), Trap(tmp_path / "record", during)
    *survivors, victim = worker_pids(cluster)
    options = {"cluster": cluster, "method": "scvrg", "tol": 1e-6}
    undisturbed = weights(**options)
    np.testing.assert_array_equal(weights(Trapped(RETURNS, trap), **options), undisturbed)
    *kept, recruit = worker_pids(cluster)
    assert trap.sprung == 1 and kept == survivors and recruit != victim


def test_a_leader_killed_between_solves_is_replaced(three_in_a_tree):
    first, leader, last = worker_pids(three_in_a_tree)
    psutil.Process(leader).kill()
    assert same(weights(cluster=three_in_a_tree), weights())
    assert worker_pids(three_in_a_tree)[::2] == [first, last]


def test_retries_are_bounded(two_workers, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "RETRIES", 1)
    trap = Trap(tmp_path / "record", "load", die, times=100)
    with pytest.raises(dc.ClusterError, match="gave up after losing a worker 2 times"):
        weights(Trapped(RETURNS, trap), cluster=two_workers)
    assert trap.sprung == 2
    assert same(weights(cluster=two_workers), weights())


@pytest.mark.parametrize(
    ("victim", "during", "harm"),
    [(2, "over_block", hang), (1, "over_block", freeze), (0, "load", hang), (2, "gather", hang)],
    ids=["under a leader", "a stopped leader", "in loading", "in a gather"],
)
def test_a_hung_worker_is_replaced_alone_and_the_solution_is_the_same(
    three_in_a_tree, tmp_path, monkeypatch, caplog, victim, during, harm
):
    options = {"cluster": three_in_a_tree, "method": "scvrg", "tol": 1e-6}
    undisturbed, before = weights(**options), worker_pids(three_in_a_tree)
    trap = Trap(tmp_path / "record", during, harm, row=victim * RETURNS.n_rows // 3)
    process = psutil.Process(before[victim])
    monkeypatch.setattr(pool, "GRACE_SECONDS", GRACE)
    impatient(three_in_a_tree)
    try:
        np.testing.assert_array_equal(weights(Trapped(RETURNS, trap), **options), undisturbed)
    finally:
        # A stopped process cannot hear Ray's request to exit.
        with suppress(psutil.NoSuchProcess):
            process.resume()
    after = worker_pids(three_in_a_tree)
    assert trap.sprung == 1 and [k for k in range(3) if before[k] != after[k]] == [victim]
    assert f"no answer from worker {victim} of 3" in caplog.text
    process.wait(60)


def test_a_slow_shard_finishes_and_is_not_taken_for_hung_again(two_workers, monkeypatch, caplog):
    def question(rows):
        time.sleep(2 * GRACE * (rows[0][0] > 0))
        return rows[0].sum()

    ask(two_workers, NUMBERS, len)
    # Far less than the sleep, since the other worker's time is added four times over.
    monkeypatch.setattr(pool, "GRACE_SECONDS", GRACE / 4)
    impatient(two_workers)
    assert [ask(two_workers, NUMBERS, question) for _ in range(2)] == [[0, 3]] * 2
    assert caplog.text.count("replacing it") == 1


def test_a_commands_call_timeout_reaches_its_workers(two_workers, monkeypatch, capsys):
    monkeypatch.setattr(tree, "POLL_SECONDS", 0)
    assert main(["demo", "--workers", "1", "--call-timeout", "1e-6"]) == 2
    assert "raise call_timeout (--call-timeout)" in capsys.readouterr().err


def test_a_lone_worker_that_hangs_is_named_and_killed(two_workers):
    with dc.Cluster(workers=1, call_timeout=5) as cluster:
        worker = psutil.Process(*worker_pids(cluster))
        with pytest.raises(dc.ClusterError, match=r"no answer from worker 0 of 1 in 5 s"):
            ask(cluster, NUMBERS, lambda rows: hang())
        worker.wait(60)


def test_an_error_in_a_callable_is_raised_as_itself_and_not_retried(three_in_a_tree):
    def value(x, batch):
        return 1 / int(batch.max() < 2)

    problem = dc.Problem([dc.level(value, lambda x, batch: x, NUMBERS, name="mine")], 1)
    pids, before = worker_pids(three_in_a_tree), rounds(three_in_a_tree, "reduce")
    with pytest.raises(dc.OracleError, match="level 'mine' raised ZeroDivisionError") as caught:
        dc.solve(problem, cluster=three_in_a_tree)
    assert type(caught.value) is dc.OracleError and "\n" not in str(caught.value)
    # Whether the source line is shown depends on cloudpickle's version.
    assert re.search(r"in value\n(    .*\n)*ZeroDivisionError", str(caught.value.__cause__))
    assert rounds(three_in_a_tree, "reduce") == before + 1
    assert worker_pids(three_in_a_tree) == pids


def test_an_error_in_loading_is_raised_as_itself(two_workers, tmp_path):
    def refuse():
        raise dc.InputError("this file is damaged")

    trap = Trap(tmp_path / "record", "load", refuse, times=100)
    with pytest.raises(dc.InputError, match=r"^this file is damaged$"):
        weights(Trapped(RETURNS, trap), cluster=two_workers)
    assert trap.sprung == 1


def test_an_error_does_not_wait_for_the_other_workers(two_workers, tmp_path):
    release = tmp_path / "release"

    def question(rows):
        if rows[0][0] > 0:
            raise KeyError("mine")
        while not release.exists():
            time.sleep(0.02)

    try:
        with pytest.raises(KeyError, match="mine"):
            ask(two_workers, NUMBERS, question)
    finally:
        release.touch()


def test_an_error_that_cannot_travel_is_described(two_workers):
    class Awkward(Exception):
        def __init__(self, code, reason):
            super().__init__(f"{code}: {reason}")

    def question(rows):
        raise Awkward(7, "no luck")

    with pytest.raises(dc.ClusterError, match="a worker raised Awkward: 7: no luck"):
        ask(two_workers, NUMBERS, question)
