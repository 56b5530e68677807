"""`fit` and `predict` with more than two classes, and `fit --worst-group`."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import distcomp as dc
from tests.cli.fitting import answer, command, loans, refusal, tail_mean

FRAME = loans()
FRAME["grade"] = pd.cut(FRAME.income + np.sin(np.arange(400) ** 2), 3, labels=["c", "bb", "a"])
FRAME = FRAME.astype({"grade": str})
X = FRAME[["income", "debt"]]
PLAIN = "--target grade --columns income,debt --risk-aversion 0 --l2 0.01".split()  # noqa: SIM905


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("loans.csv", index=False)
    (tmp_path / "shards").mkdir()
    FRAME[:150].to_parquet("shards/0.parquet")
    FRAME[150:].to_parquet("shards/1.parquet")


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("rows", ["loans.csv", "shards"])
def test_a_saved_model_predicts_as_scikit_learns(rows, intercept):
    theirs = LogisticRegression(
        C=0.25, fit_intercept=intercept, solver="newton-cholesky", tol=1e-12
    )
    chances = theirs.fit(X, FRAME.grade).predict_proba(X)
    losses = -np.log(chances[np.arange(400), theirs.classes_.searchsorted(FRAME.grade)])
    scores = {"loss": losses.mean(), "accuracy": theirs.score(X, FRAME.grade)}
    flags = [] if intercept else ["--no-intercept"]
    fit = answer("fit", rows, *PLAIN, *flags, "--output", "model.json")
    assert fit["classes"] == ["a", "bb", "c"]
    assert fit["weights"]["bb:debt"] == pytest.approx(theirs.coef_[1, 1], abs=1e-7)
    assert fit["tail_loss"] == pytest.approx(tail_mean(losses))
    output = "scored" if rows == "shards" else "scored.csv"
    for fields in (fit, answer("predict", "model.json", rows, "--output", output)):
        assert {name: fields[name] for name in scores} == pytest.approx(scores)
    scored = pd.read_parquet(output) if rows == "shards" else pd.read_csv(output)
    assert scored.prediction.tolist() == theirs.predict(X).tolist()
    assert_allclose(scored[[f"probability:{each}" for each in fit["classes"]]], chances, atol=1e-7)


def test_the_tables_name_the_classes():
    code, out, _ = command("fit", "loans.csv", *PLAIN[:4], "--risk", "cvar", "--risk-aversion", 0.1)
    assert code == 0 and "classes: a, bb, c" in out and "a:income" in out


@pytest.mark.parametrize(
    ("name", "value", "blamed"),
    [
        ("weights", [[1.0, 2.0]] * 2, "weights"),
        ("weights", [1.0, 2.0], "weights"),
        ("intercept", 1.0, "intercept"),
        ("classes", ["a", "a", "c"], "classes"),
        ("loss", {"name": "squared-hinge"}, "classes"),
    ],
)
def test_a_damaged_model_is_refused(name, value, blamed, tmp_path):
    answer("fit", "loans.csv", *PLAIN, "--output", "model.json")
    saved = tmp_path / "model.json"
    saved.write_text(json.dumps(json.loads(saved.read_text()) | {name: value}))
    assert f"{blamed!r} is not valid" in refusal("predict", "model.json", "loans.csv")


@pytest.mark.parametrize("rows", ["loans.csv", "shards"])
def test_the_worst_groups_losses_are_those_of_the_predictions(rows):
    flags = "--target repaid --columns income,debt --groups region --worst-group --l1 0.01".split()  # noqa: SIM905
    fit = answer("fit", rows, *flags, "--output", "model.json")
    expected = dc.solve(dc.models.worst_group(X, FRAME.repaid, FRAME.region, l1=0.01))
    assert fit["objective"] == pytest.approx(expected.objective)
    scored = FRAME.assign(p=answer("predict", "model.json", "loans.csv")["probability"])
    losses = {name: log_loss(each.repaid, each.p) for name, each in scored.groupby("region")}
    assert fit["group_losses"] == pytest.approx(losses)
    assert f"{losses['west']:.6g}" in command("fit", rows, *flags)[1]


def test_the_worst_group_of_a_regression():
    flags = "--target income --columns debt --loss huber --groups region --worst-group".split()  # noqa: SIM905
    expected = dc.solve(dc.models.worst_group(FRAME.debt, FRAME.income, FRAME.region, "huber"))
    assert answer("fit", "loans.csv", *flags)["objective"] == pytest.approx(expected.objective)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "need each other"),
        ("--groups region --risk cvar", "--risk does not apply"),
        ("--groups region --max-disparity 0.1", "--max-disparity does not apply"),
        ("--groups region --max-negative-loss 0.1", "--max-negative-loss does not apply"),
    ],
)
def test_another_models_option_is_refused(flags, cause):
    assert cause in refusal(
        "fit", "loans.csv", "--target", "repaid", "--worst-group", *flags.split()
    )
