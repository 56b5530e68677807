"""What users stored with the first release keeps opening."""

import json
import pickle
import shutil
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

import distcomp as dc
from distcomp.cli import main
from tests.storage.release_1 import ESTIMATORS, FOLDER, PROBLEMS, SOLVES, X, write_rows

pytestmark = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")


def stored(path, name):
    """The fields of each object of this class, read without distcomp."""
    objects = json.loads(path.read_bytes().split(b"\n")[1])["objects"]
    return [each["fields"] for each in objects if each.get("class") == name]


@pytest.mark.parametrize("name", SOLVES)
def test_a_checkpoint_goes_on_as_an_unbroken_solve_would(name, tmp_path):
    (problem, method), path = SOLVES[name], tmp_path / "checkpoint"
    shutil.copy(FOLDER / f"{name}.checkpoint", path)
    history, (counters,), seen = stored(path, "Record"), stored(path, "Tally"), []
    result = dc.solve(PROBLEMS[problem](), method, checkpoint=path, callback=seen.append)
    assert [vars(each) for each in result.history[:2]] == history
    assert result.history[2:] == seen and result.passes >= history[-1]["passes"]
    assert result.oracle_calls.total >= sum(counters["values"] + counters["jacobians"])

    unbroken = dc.solve(PROBLEMS[problem](), method)
    assert result.status == unbroken.status
    assert result.objective == pytest.approx(unbroken.objective, rel=1e-8)


def test_a_finished_checkpoint_gives_its_result(tmp_path):
    saved, seen = dc.Result.load(FOLDER / "fair.result"), []
    path = shutil.copy(FOLDER / "finished.checkpoint", tmp_path)
    result = dc.solve(PROBLEMS["fair"](), checkpoint=path, callback=seen.append)
    assert result.converged and not seen
    assert (result.history, result.passes) == (saved.history, saved.passes)
    assert result.oracle_calls == saved.oracle_calls
    assert (result.x == saved.x).all() and (result.multipliers == saved.multipliers).all()


def test_a_result_opens_whole():
    saved, now = dc.Result.load(FOLDER / "fair.result"), dc.solve(PROBLEMS["fair"]())
    assert [vars(each) for each in saved.history] == stored(FOLDER / "fair.result", "Record")
    assert saved.converged and saved.oracle_calls.levels == now.oracle_calls.levels
    assert_allclose([*saved.x, *saved.multipliers], [*now.x, *now.multipliers], atol=1e-6)
    assert saved.report["positive_rates"] == now.report["positive_rates"]


@pytest.mark.parametrize("name", ["huber", "logistic"])
def test_a_saved_model_predicts_what_it_did(name, tmp_path, capsys):
    write_rows(tmp_path / "rows.csv")
    assert (
        main(["predict", str(FOLDER / f"{name}.json"), str(tmp_path / "rows.csv"), "--json"]) == 0
    )
    now = json.loads(capsys.readouterr().out)
    for field, then in json.loads((FOLDER / f"{name}-predicted.json").read_text()).items():
        assert now[field] == then or np.allclose(now[field], then, rtol=1e-9, atol=0), field


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_predicts_and_fits_again(name):
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        old = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    template, data = ESTIMATORS[name]
    assert old.get_params() == template.get_params() and repr(old) == repr(template)
    assert old.result_.converged and "converged" in repr(old.result_)
    new = clone(old).fit(*data)
    for answer in ("predict_proba", "decision_function") if name != "regressor" else ("predict",):
        assert_allclose(getattr(old, answer)(X), getattr(new, answer)(X), atol=1e-6)
    assert np.allclose(old.fit(*data).coef_, new.coef_, atol=1e-12)
