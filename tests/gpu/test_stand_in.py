import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distcomp as dc
from distcomp.data import shards, source
from distcomp.runtime.engines.device import on_device
from tests.gpu.cases import FORMS, GROUPS, MODELS, STAND_IN, TEXT, X, Y, assert_matches_the_cpu
from tests.ray_support import ROOT, run_python
from tests.storage.kept import interrupt

CUDA = {"device": "cuda"}


def test_the_stand_in_refuses_to_mix_host_and_device(cupy):
    from cupyx.scipy.sparse import csr_array

    host, device, matrix = X[0], cupy.asarray(X[0]), csr_array(FORMS["csr"](X))
    for mixed in (
        lambda: device + host,
        lambda: host @ device,
        lambda: matrix @ host,
        lambda: np.asarray(device),
        lambda: np.stack([device]),
        lambda: cupy.stack([device, host]),
    ):
        with pytest.raises(TypeError):
            mixed()
    assert float(device.sum()) == host.sum()
    assert cupy.transfers["to host"] == 8


def test_every_model_has_a_case():
    assert {name.split()[0] for name in MODELS} | {"from_losses"} == set(dc.models.__all__)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("model", MODELS)
def test_models_match_the_cpu(model, form, cupy):
    assert_matches_the_cpu(MODELS[model](FORMS[form]), CUDA)
    assert cupy.transfers["to device"] > 0


@pytest.mark.parametrize("form", ["dense", "csr"])
def test_sampled_rows_come_back_to_the_host(form, cupy):
    problem = MODELS["portfolio variance"](FORMS[form])
    assert_matches_the_cpu(problem, CUDA, method="scvrg", tol=1e-6)


@pytest.mark.parametrize("form", ["dense", "csr"])
@pytest.mark.parametrize("model", ["portfolio", "risk_averse", "fair_classifier"])
def test_rows_go_to_the_device_once_and_only_small_results_come_back(model, form, cupy, tmp_path):
    rows, y, groups = FORMS[form](np.tile(X, (100, 1))), np.tile(Y, 100), np.tile(GROUPS, 100)
    arguments = {"portfolio": (), "risk_averse": (y,), "fair_classifier": (y, groups, 0.05)}
    problem = getattr(dc.models, model)(rows, *arguments[model])
    size = problem.sources[0].row_bytes * problem.n_rows
    assert dc.solve(problem, checkpoint=tmp_path / "saved", **CUDA).passes > 3
    # The indices of sampled rows go there too.
    assert size <= cupy.transfers["to device"] < size + 8 * problem.n_rows
    assert cupy.transfers["to host"] < 0.05 * size


@pytest.mark.parametrize("form", FORMS)
def test_a_checkpoint_moves_between_devices(form, cupy, tmp_path):
    problem = MODELS["risk_averse variance"](FORMS[form])
    interrupt(problem, tmp_path / "saved", 1, **CUDA)
    resumed = dc.solve(problem, checkpoint=tmp_path / "saved")
    assert_allclose(resumed.x, dc.solve(problem).x, atol=1e-10)


@pytest.mark.usefixtures("large")
def test_files_are_copied_block_by_block_and_text_stays_on_the_host(cupy, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 4000)
    monkeypatch.setattr(shards, "IN_MEMORY_BYTES", 0)
    frame = pd.DataFrame(X, columns=list("abcde")).assign(y=TEXT[1 * Y], g=TEXT[GROUPS])
    frame.to_parquet(tmp_path / "rows.parquet")
    rows = dc.data.from_files(tmp_path, "y", groups="g")
    features, labels, _ = on_device(rows, "cuda").arrays
    assert_array_equal(features.get(), X)
    assert_array_equal(labels, TEXT[1 * Y])
    assert_matches_the_cpu(dc.models.fair_classifier(rows, None, None, 0.05), CUDA)


def test_a_users_callables_get_host_arrays(cupy):
    level = dc.level(
        lambda x, rows: ((rows - x) ** 2).mean(), lambda x, r: 0.4 * (x - r).mean(0), X
    )
    assert_allclose(dc.solve(dc.Problem([level], 5), **CUDA).x, X.mean(0), atol=1e-8)


@pytest.mark.parametrize("form", ["dense", "csr"])
def test_nan_is_reported_by_row_and_column(form, cupy):
    rows = X.copy()
    rows[400, 3] = np.nan
    with pytest.raises(dc.InputError, match="NaN at row 400, column 3"):
        dc.solve(dc.models.portfolio(source.ArraySource(FORMS[form](rows))), **CUDA)


def test_without_cupy_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(dc.InputError, match=r"needs CuPy.*\[cuda12\] or \[cuda13\]"):
        dc.solve(dc.models.portfolio(X), **CUDA)


def test_without_a_gpu_nothing_falls_back(cupy, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(dc.InputError, match=r"found no GPU .cudaErrorNoDevice.*NVIDIA driver"):
        dc.solve(dc.models.portfolio(X), **CUDA)


def test_missing_cuda_libraries_are_explained(cupy, monkeypatch):
    def missing(*_):
        raise ImportError("No such file:\nlibcublasLt.so.12")

    monkeypatch.setattr(cupy.ndarray, "__matmul__", missing)
    with pytest.raises(dc.InputError, match=r"file: libcublasLt.*install the CUDA Toolkit"):
        dc.solve(dc.models.portfolio(X), **CUDA)


def test_a_shard_that_does_not_fit_is_explained(cupy, monkeypatch):
    def full(*_):
        raise cupy.OutOfMemoryError

    monkeypatch.setattr(cupy, "empty", full)
    with pytest.raises(dc.InputError, match="does not fit on its GPU; use more workers"):
        dc.solve(dc.models.portfolio(X), **CUDA)


def test_models_match_the_cpu_through_ray_actors():
    run_python(f"""
        import os, sys
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        sys.path.insert(0, {str(STAND_IN)!r})
        import distcomp as dc
        from distcomp.runtime.engines.cluster import open_engine
        from distcomp.runtime.engines.private import private_ray
        from distcomp.core.tasks import Task
        from tests.gpu.cases import FORMS, MODELS, assert_matches_the_cpu

        class Where(Task):
            def compute(self, batch):
                return {{(type(batch.arrays[0]).__module__, os.environ["CUDA_VISIBLE_DEVICES"])}}
            def merge(self, earlier, later):
                return earlier | later

        with private_ray(2, num_gpus=2), dc.Cluster(2, device="cuda") as cluster:
            for form, module in (("dense", "cupy"), ("csr", "cupyx.scipy.sparse")):
                for model in MODELS.values():
                    assert_matches_the_cpu(model(FORMS[form]), dict(cluster=cluster))
                problem = MODELS["portfolio variance"](FORMS[form])
                assert_matches_the_cpu(problem, dict(cluster=cluster), method="scvrg", tol=1e-6)
                with open_engine(cluster=cluster) as engine:
                    places = engine.reduce(problem.source, Where())
                assert places == {{(module, "0"), (module, "1")}}, places
    """)


def test_the_benchmark_runs(cupy, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["gpu.py", "--rows=300", "--columns=4", "--repeats=1"])
    runpy.run_path(str(ROOT / "scripts/benchmarks/gpu.py"), run_name="__main__")
    assert capsys.readouterr().out.count("| entropic |") == 3
