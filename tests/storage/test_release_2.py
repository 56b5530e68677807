"""What users stored with the second release keeps opening."""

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
from tests.storage import release_2
from tests.storage.release_2 import ESTIMATORS, FOLDER, MODELS, PROBLEMS, RESULTS, SOLVES, TABLE

pytestmark = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")


def stored(path):
    """The file's own fields, read without distcomp."""
    return json.loads(path.read_bytes().split(b"\n")[1])["root"]["fields"]


def assert_begins_with(history, path):
    then = [each["fields"] for each in stored(path)["history"]]
    for record, fields in zip(history, then, strict=False):
        assert all(getattr(record, k) == v for k, v in fields.items() if not isinstance(v, dict))
    assert len(history) >= len(then)
    return len(then)


@pytest.mark.parametrize("name", SOLVES)
def test_a_checkpoint_goes_on_as_an_unbroken_solve_would(name, tmp_path):
    if "jax" in name:
        pytest.importorskip("jax")
    (problem, method), seen = SOLVES[name], []
    path = shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path)
    result = dc.solve(PROBLEMS[problem](), method, checkpoint=path, callback=seen.append)
    assert (
        result.history[assert_begins_with(result.history, FOLDER / f"{name}.checkpoint") :] == seen
    )

    unbroken = dc.solve(PROBLEMS[problem](), method)
    assert result.status == unbroken.status
    # Passes are counted otherwise than in that release, so a budget runs out at another epoch.
    left = max(result.stationarity, unbroken.stationarity) * (result.status == "max_passes")
    assert result.objective == pytest.approx(unbroken.objective, rel=max(1e-8, left))


@pytest.mark.parametrize(
    ("name", "other"),
    [
        (
            "limits",
            release_2.portfolio("semideviation", **release_2.LIMITS | {"max_turnover": 0.4}),
        ),
        ("limits", release_2.portfolio("semideviation", l2=0.1, **release_2.LIMITS)),
        ("limits", release_2.portfolio("deviation", **release_2.LIMITS)),
        ("limits", release_2.portfolio("semideviation", risk_aversion=2, **release_2.LIMITS)),
        ("limits", release_2.portfolio("semideviation", bounds=(0, 0.9), **release_2.LIMITS)),
        ("only-groups", release_2.portfolio("semideviation", max_leverage=1.0)),
        ("tail-cap", release_2.portfolio("cvar", objective="max-return", max_risk=1.3)),
        ("tail-cap", release_2.portfolio("evar", objective="max-return", max_risk=1.2)),
        ("cvar", release_2.portfolio("cvar", l2=0.01, confidence=0.9)),
        ("cvar", release_2.portfolio("cvar", l2=0.01, max_leverage=1.0)),
    ],
)
def test_a_checkpoint_of_another_solve_is_still_refused(name, other, tmp_path):
    path = shutil.copy(FOLDER / f"auto-{name}.checkpoint", tmp_path)
    with pytest.raises(dc.InputError, match="differs in its"):
        dc.solve(other(), checkpoint=path)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole_and_its_finished_checkpoint_gives_it_again(name, tmp_path):
    saved = dc.Result.load(FOLDER / f"{name}.result")
    assert assert_begins_with(saved.history, FOLDER / f"{name}.result") == len(saved.history)
    assert saved.report.keys() == stored(FOLDER / f"{name}.result")["report"]["fields"].keys()
    path = shutil.copy(FOLDER / f"finished-{name}.checkpoint", tmp_path)
    for now in (dc.solve(PROBLEMS[name]()), dc.solve(PROBLEMS[name](), checkpoint=path)):
        assert saved.converged and now.converged and saved.report.keys() <= now.report.keys()
        assert now.objective == pytest.approx(saved.objective, rel=1e-9)
        assert_allclose(now.x, saved.x, atol=1e-5)
        assert (saved.gap_bound is None) == (now.gap_bound is None)


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_predicts_what_it_did(name, tmp_path, capsys):
    release_2.write_rows(rows := tmp_path / "rows.csv")
    assert main(["predict", str(FOLDER / f"{name}.json"), str(rows), "--json"]) == 0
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
    if name == "portfolio":
        assert_allclose(old.predict(TABLE).returns, new.predict(TABLE).returns, atol=1e-6)
    else:
        answer = "decision_function" if hasattr(old, "classes_") else "predict"
        assert_allclose(*(getattr(each, answer)(data[0]) for each in (old, new)), atol=1e-5)
    assert_allclose(old.fit(*data).result_.x, new.result_.x, atol=1e-12)
