"""What every engine must do, and what Ray's must do besides."""

import os
import threading

import numpy as np
import psutil
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info

import distcomp as dc
from distcomp.core.arrays import entries
from distcomp.data.source import ArraySource
from distcomp.runtime.engines.cluster import open_engine
from distcomp.runtime.engines.parcel import Parcel
from distcomp.runtime.engines.tree import FAN_OUT, branches
from tests.engines.probes import RETURNS, Ask, ask, rounds, same, weights, worker_pids

TABLE = np.random.default_rng(0).normal(size=(20_001, 12))
LAYOUTS = {
    "float64": TABLE,
    "float32": TABLE.astype(np.float32),
    "fortran": np.asfortranarray(TABLE),
    "strided": TABLE[::-1, ::2],
    "read-only": np.broadcast_to(TABLE, TABLE.shape),
    "csr": sparse.csr_array(np.maximum(TABLE, 0)),
}


def dense(array):
    return array.toarray() if sparse.issparse(array) else array


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_are_reduced_in_row_order_and_gathered_in_the_order_asked(cluster, layout):
    array = LAYOUTS[layout]
    source = ArraySource(array, np.arange(len(TABLE)))
    indices = np.random.default_rng(1).integers(len(TABLE), size=5000)
    with open_engine(cluster=cluster) as engine:
        blocks = engine.reduce(source, Ask(lambda rows: dense(rows[0])))
        sampled = engine.reduce(source, Ask(lambda rows: rows[1]), np.sort(indices))
        gathered, numbers = engine.gather(source, indices).arrays
    np.testing.assert_array_equal(np.vstack(blocks), dense(array), strict=True)
    np.testing.assert_array_equal(np.concatenate(sampled), np.sort(indices))
    np.testing.assert_array_equal(dense(gathered), dense(array)[indices], strict=True)
    np.testing.assert_array_equal(numbers, indices)
    assert sparse.issparse(gathered) == sparse.issparse(array)
    assert entries(gathered).flags.writeable and sampled[0].flags.writeable


@pytest.mark.parametrize("indices", [[], [0], [20_000, 20_000]])
def test_a_gather_may_leave_workers_out(cluster, indices):
    indices = np.array(indices, dtype=np.int64)
    with open_engine(cluster=cluster) as engine:
        np.testing.assert_array_equal(
            engine.gather(ArraySource(TABLE), indices).arrays[0], TABLE[indices]
        )


def test_there_may_be_fewer_rows_than_workers(cluster):
    assert ask(cluster, ArraySource(np.array([7.0])), lambda rows: rows[0].tolist()) == [[7.0]]


def test_a_reduce_and_a_gather_are_one_round_each(cluster):
    with open_engine(cluster=cluster) as engine:
        before = dict(engine.usage.rounds)
        source = ArraySource(np.random.default_rng().normal(size=(100, 2)))
        engine.reduce(source, Ask(len))
        engine.gather(source, np.arange(100))
        assert engine.usage.rounds == {name: count + 1 for name, count in before.items()}


@pytest.mark.parametrize("method", ["auto", "scvrg"])
def test_the_number_of_workers_does_not_change_the_solution(two_workers, three_in_a_tree, method):
    options = {"method": method, "tol": 1e-6}
    expected = weights(**options)
    assert same(weights(cluster=two_workers, **options), expected)
    assert same(weights(cluster=three_in_a_tree, **options), expected)


def test_a_solve_with_its_own_worker_agrees_and_leaves_an_open_cluster_alone(two_workers):
    pids = worker_pids(two_workers)
    assert same(weights(workers=1), weights())
    assert worker_pids(two_workers) == pids


def test_shards_are_balanced_over_other_processes(three_in_a_tree):
    shards = ask(three_in_a_tree, ArraySource(TABLE[:1001]), lambda r: (os.getpid(), len(r[0])))
    assert [rows for _, rows in shards] == [333, 334, 334]
    assert len({pid for pid, _ in shards} - {os.getpid()}) == 3


@pytest.mark.skipif(not psutil.LINUX, reason="reads /proc")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_workers_read_arrays_in_the_object_store(two_workers, layout):
    def mapping(rows):
        address = entries(rows[0]).ctypes.data
        for each in psutil.Process().memory_maps(grouped=False):
            start, stop = (int(end, 16) for end in each.addr.split("-"))
            if start <= address < stop:
                return each.path
        return None

    assert all("plasma" in path for path in ask(two_workers, ArraySource(LAYOUTS[layout]), mapping))


def test_a_worker_of_one_cpu_computes_on_one_thread(two_workers):
    def threads(rows):
        blas = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
        return blas, threading.current_thread() is threading.main_thread()

    assert ask(two_workers, ArraySource(np.zeros((10**6, 2))), threads) == [({1}, True)] * 2


def test_a_tree_reaches_each_of_many_workers_once_with_few_calls_from_any(monkeypatch):
    monkeypatch.setattr("distcomp.runtime.engines.tree.FAN_OUT", FAN_OUT)

    def walk(members, depth):
        below = branches(range(1024), members)
        assert len(below) <= FAN_OUT and (depth <= 3 or not below)
        return [n for each in below for n in [each.leader, *walk(each.members[1:], depth + 1)]]

    assert walk(range(1024), 1) == list(range(1024))


def test_rounds_do_not_grow_with_the_inner_steps(two_workers):
    before = rounds(two_workers, "reduce") + rounds(two_workers, "gather")
    result = dc.solve(dc.models.portfolio(RETURNS), "scvrg", tol=1e-6, cluster=two_workers)
    made = rounds(two_workers, "reduce") + rounds(two_workers, "gather") - before
    assert 0 < made <= 3 * result.passes


def least_squares(value):
    def jacobian(x, batch):
        return (batch[:, 1:] @ x - batch[:, 0]) @ batch[:, 1:] / len(batch)

    return dc.Problem([dc.level(value, jacobian, TABLE)], TABLE.shape[1] - 1)


def test_callables_that_cannot_be_imported_reach_the_workers(two_workers):
    half = 0.5
    problem = least_squares(lambda x, rows: half * np.mean((rows[:, 1:] @ x - rows[:, 0]) ** 2))
    expected = np.linalg.lstsq(TABLE[:, 1:], TABLE[:, 0])[0]
    result = dc.solve(problem, tol=1e-13, cluster=two_workers)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


def test_a_callable_that_cannot_be_pickled_is_refused(two_workers):
    lock = threading.Lock()
    with pytest.raises(dc.InputError, match=r"picklable.*lock"):
        dc.solve(least_squares(lambda x, rows: float(lock.locked())), cluster=two_workers)


def test_a_module_that_workers_lack_is_named(two_workers, tmp_path, monkeypatch):
    (tmp_path / "only_on_the_driver.py").write_text("def value(x, rows):\n    return 0.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(dc.InputError, match=r"cannot import.*only_on_the_driver"):
        dc.solve(least_squares(__import__("only_on_the_driver").value), cluster=two_workers)


def test_a_level_travels_without_its_rows():
    level = dc.models.portfolio(TABLE).levels[0]
    assert Parcel(level).open().source is None and level.source is not None
