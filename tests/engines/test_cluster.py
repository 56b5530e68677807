"""The arguments of a Cluster, and what it keeps from one solve to the next."""

import gc
import threading
import weakref
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import distcomp as dc
from distcomp.data.source import ArraySource
from distcomp.runtime.engines import inventory
from distcomp.runtime.engines.digest import content_digest
from distcomp.runtime.engines.shard import Shard
from tests.engines.probes import RETURNS, ask, rounds, same, weights, worker_pids
from tests.ray_support import run_python


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": -1}, "workers must be a whole number"),
        ({"workers": 1.5}, "workers must be a whole number"),
        ({"device": "gpu"}, "unknown device 'gpu'"),
        ({"address": ""}, "address must be"),
        ({"workers": 1, "cpus_per_worker": 0}, "cpus_per_worker must be"),
        ({"cpus_per_worker": 2}, "cpus_per_worker needs workers"),
        ({"start_timeout": 0}, "start_timeout must be"),
        ({"call_timeout": float("nan")}, "call_timeout must be"),
    ],
)
def test_bad_settings_are_refused(options, cause):
    with pytest.raises(dc.InputError, match=cause):
        dc.Cluster(**options)


@pytest.mark.parametrize("option", [{"workers": 2}, {"address": "auto"}, {"device": "cuda"}])
def test_a_solve_may_not_contradict_its_cluster(option):
    with dc.Cluster() as cluster, pytest.raises(dc.InputError, match="conflicts with the cluster"):
        weights(cluster=cluster, **option)


def test_a_cluster_is_used_only_while_it_is_open():
    with dc.Cluster() as cluster, pytest.raises(dc.InputError, match="open already"):
        cluster.__enter__()
    with pytest.raises(dc.InputError, match="not open"):
        weights(cluster=cluster)
    with pytest.raises(dc.InputError, match=r"must be a distcomp\.Cluster"):
        weights(cluster=2)


def test_an_address_is_not_ignored_while_a_private_ray_runs(two_workers):
    with pytest.raises(dc.InputError, match="already connected"):
        weights(address="auto")


def test_no_workers_means_no_ray():
    run_python("""
        import sys
        import distcomp as dc
        with dc.Cluster() as cluster:
            dc.solve(dc.models.portfolio(dc.data.factor_returns(500, 3)), cluster=cluster)
        assert "ray" not in sys.modules
    """)


def test_an_equal_generated_source_is_loaded_once(cluster):
    before = rounds(cluster, "load")
    for seed in (11, 11, 12, 11):
        returns = dc.data.factor_returns(3000, 4, seed)
        assert same(weights(returns, cluster=cluster), weights(returns))
    assert rounds(cluster, "load") == before + 2


@pytest.mark.usefixtures("large")
def test_equal_files_are_loaded_once_until_they_are_rewritten(cluster, tmp_path):
    path, before = tmp_path / "returns.npy", rounds(cluster, "load")
    for loads, rows in enumerate((2000, 2001), start=1):
        returns = RETURNS.read(0, rows)[0]
        np.save(path, returns)
        for _ in range(2):
            assert same(weights(dc.data.from_files(path), cluster=cluster), weights(returns))
        assert rounds(cluster, "load") == before + loads


def test_a_frontier_loads_its_table_once_on_the_same_workers(two_workers):
    table = pd.DataFrame(RETURNS.read(0, 4000)[0])
    pids, before = worker_pids(two_workers), rounds(two_workers, "load")
    for aversion in (0.5, 1.0, 2.0):
        dc.solve(dc.models.portfolio(table, risk_aversion=aversion), cluster=two_workers)
    assert rounds(two_workers, "load") == before + 1
    assert worker_pids(two_workers) == pids


def test_an_edit_in_place_is_seen_by_the_next_solve(cluster):
    returns = RETURNS.read(0, 5000)[0]
    problem = dc.models.portfolio(returns)
    before = dc.solve(problem, cluster=cluster).x
    returns[3210, np.argmax(before)] = -100.0
    after = dc.solve(problem, cluster=cluster).x
    assert same(after, dc.solve(problem).x) and not same(after, before)


def test_a_generator_whose_captured_values_change_is_loaded_again(cluster):
    scale = [1.0]
    source = dc.data.generated(lambda rng, n: np.full(n, scale[0]), rows=10)
    assert set(ask(cluster, source, lambda rows: rows[0].max())) == {1.0}
    scale[0] = 2.0
    assert set(ask(cluster, source, lambda rows: rows[0].max())) == {2.0}


def test_a_source_that_cannot_be_pickled_still_works_in_process():
    lock = threading.Lock()
    source = dc.data.generated(lambda rng, n: np.full(n, float(lock.locked())), rows=10)
    with dc.Cluster() as cluster:
        assert ask(cluster, source, lambda rows: rows[0].max()) == [0.0]
        with lock:
            assert ask(cluster, source, lambda rows: rows[0].max()) == [1.0]


def shards_held(rows):
    return sum(type(each) is Shard for each in gc.get_objects())


def test_workers_keep_only_a_few_idle_sources(two_workers, monkeypatch):
    for number in range(10):
        held = ask(two_workers, ArraySource(np.full(10, float(number))), shards_held)
    assert held == [inventory.IDLE_SOURCES + 1] * 2
    monkeypatch.setattr(inventory, "IDLE_BYTES_PER_WORKER", 10)
    assert ask(two_workers, ArraySource(np.full(10, -1.0)), shards_held) == [1, 1]


def test_a_cluster_lets_go_of_earlier_arrays(cluster):
    array = np.arange(10.0)
    ask(cluster, ArraySource(array), len)
    reference = weakref.ref(array)
    del array
    ask(cluster, ArraySource(np.arange(11.0)), len)
    assert reference() is None


@pytest.mark.parametrize(
    "layout", [np.array, np.asfortranarray, lambda array: array[:, ::2], sparse.csr_array]
)
def test_a_digest_depends_on_every_entry_and_on_nothing_else(layout, monkeypatch):
    monkeypatch.setattr("distcomp.runtime.engines.digest.CHUNK_BYTES", 64)
    table = np.arange(1.0, 61.0).reshape(10, 6)
    digests = {content_digest(ArraySource(layout(table.copy()))) for _ in range(2)}
    assert len(digests) == 1
    for entry in range(0, table.size, 2):
        edited = table.copy()
        edited.flat[entry] += 1e-9
        digests.add(content_digest(ArraySource(layout(edited))))
    assert len(digests) == 1 + table.size // 2


def test_a_sparse_matrix_with_repeated_entries_is_read_right_and_left_alone(cluster):
    rng = np.random.default_rng(0)
    parts = rng.normal(size=3000), rng.integers(4, size=3000), np.arange(0, 3001, 3)
    rows = sparse.csr_array(tuple(map(np.copy, parts)), shape=(1000, 4))
    expected = (rows.toarray() ** 2).mean(axis=0)
    level = dc.level(
        lambda x, batch: x @ x / 2 - batch.power(2).mean(axis=0) @ x,
        lambda x, batch: x - batch.power(2).mean(axis=0),
        rows,
    )
    assert same(dc.solve(dc.Problem([level], 4), cluster=cluster).x, expected)
    assert all(map(np.array_equal, (rows.data, rows.indices, rows.indptr), parts))


@pytest.mark.parametrize(
    "model", [dc.models.risk_averse, partial(dc.models.neyman_pearson, max_negative_loss=0.3)]
)
def test_labels_edited_after_the_problem_was_built_are_counted_again(model):
    features = RETURNS.read(0, 500)[0]
    labels = np.where(features[:, 0] > 0, 1, -1)
    problem = model(features, labels, l2=0.01)
    labels[:] = features[:, 1] > 1
    assert same(dc.solve(problem).x, dc.solve(model(features, labels, l2=0.01)).x)


EDITABLE = """
def draw(rng, n): return {mean} + rng.normal(size=(n, 1))
def value(x, batch): return ((x - {mean} - batch) ** 2).mean()
def jacobian(x, batch): return 2 * (x - {mean} - batch).mean(axis=0)
"""


def test_code_that_was_edited_and_reloaded_never_gives_the_old_answer(tmp_path):
    done = run_python(f"""
        import importlib, os, pathlib, sys
        import numpy as np
        import distcomp as dc
        sys.dont_write_bytecode = True
        sys.path.insert(0, {str(tmp_path)!r})
        os.environ["PYTHONPATH"] = {str(tmp_path)!r}
        file = pathlib.Path({str(tmp_path)!r}, "edited.py")
        file.write_text({EDITABLE.format(mean=1)!r})
        import edited

        def solve_both(cluster):
            distance = lambda x, b: ((x - b) ** 2).mean(), lambda x, b: 2 * (x - b).mean(axis=0)
            for level in (
                dc.level(*distance, dc.data.generated(edited.draw, 5000)),
                dc.level(edited.value, edited.jacobian, np.zeros((100, 1))),
            ):
                try:
                    print(round(dc.solve(dc.Problem([level], 1), cluster=cluster).x[0]))
                except dc.InputError as error:
                    print("refused" if "start new workers" in str(error) else error)

        with dc.Cluster() as here, dc.Cluster(workers=1) as there:
            solve_both(here), solve_both(there)
            file.write_text({EDITABLE.format(mean=50)!r})
            importlib.reload(edited)
            solve_both(here), solve_both(there)
    """)
    assert done.stdout.split() == [*["1"] * 4, "50", "50", "refused", "refused"]
