import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from tests.cli.fitting import answer, assert_classifier_scores, command, loans, refusal, scores_of

# Users keep such files for good: never change this one to suit the code.
KEPT = Path(__file__).with_name("model_version_1.json")
LOANS = loans()
REGIONS = LOANS.region.map({"north": 0.5, "south": -0.25, "west": 0.0})
SCORES = (1.5 * LOANS.income - 2 * LOANS.debt + REGIONS + 0.125).to_numpy()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOANS.to_csv("loans.csv", index=False)
    return tmp_path


def predictions(model, frame, *flags):
    frame.to_csv("new.csv", index=False)
    code, out, err = command("predict", model, "new.csv", *flags)
    assert code == 0, err
    return pd.read_csv(io.StringIO(out), dtype={"prediction": str}), err


def fitted(frame, *flags):
    frame.to_csv("train.csv", index=False)
    return answer("fit", "train.csv", "--output", "model.json", *flags)


def test_a_version_1_model_matches_columns_by_name():
    new = LOANS[["region", "debt", "income"]].rename(columns=str.upper).assign(other=7)
    table, err = predictions(KEPT, new)
    assert list(table) == ["row", "prediction", "probability"]
    np.testing.assert_allclose(table.probability, expit(SCORES))
    assert table.prediction.tolist() == np.where(SCORES > 0, "yes", "no").tolist()
    assert "accuracy" not in err


def test_a_target_column_brings_scores_whatever_its_letter_case():
    LOANS.assign(repaid=LOANS.repaid.str.upper()).to_csv("new.csv", index=False)
    fields = answer("predict", KEPT, "new.csv")
    assert_classifier_scores(fields, SCORES, (LOANS.repaid == "yes").to_numpy())


def test_rows_of_one_class_are_scored():
    LOANS[LOANS.repaid == "yes"].to_csv("new.csv", index=False)
    fields = answer("predict", KEPT, "new.csv")
    assert fields["accuracy"] == pytest.approx(np.mean(SCORES[LOANS.repaid == "yes"] > 0))
    assert "false_positive_rate" not in fields


def test_an_unknown_label_costs_only_the_scores():
    table, err = predictions(KEPT, LOANS.replace("yes", "late"))
    assert len(table) == len(LOANS)
    assert "no scores, as the target 'late' is not one of" in err


def test_dropped_rows_show_in_the_row_numbers():
    gapped = LOANS.assign(debt=LOANS.debt.mask(LOANS.index == 1))
    table, _ = predictions(KEPT, gapped, "--missing", "drop-rows")
    assert table.row.tolist() == [0, *range(2, len(LOANS))]
    np.testing.assert_allclose(table.probability, expit(SCORES[table.row]))


@pytest.mark.parametrize(
    ("labels", "written"),
    [((-1, 1), ("-1", "1")), ((0.5, 2), ("0.5", "2")), (("=a()", "@b"), ("'=a()", "'@b"))],
)
def test_labels_come_back_as_they_were_and_never_as_formulas(labels, written):
    frame = LOANS.assign(repaid=LOANS.repaid.map(dict(zip(("no", "yes"), labels, strict=True))))
    scores = scores_of(LOANS, fitted(frame, "--target", "repaid")["weights"])
    table, _ = predictions("model.json", frame)
    assert table.prediction.tolist() == [written[each] for each in (scores > 0).tolist()]


def test_a_regression_predicts_numbers():
    fields = fitted(LOANS, "--target", "debt", "--loss", "huber", "--no-intercept")
    new = answer("predict", "model.json", "loans.csv")
    np.testing.assert_allclose(new["prediction"], scores_of(LOANS, fields["weights"]))
    assert new["rmse"] == pytest.approx(fields["rmse"])
    assert "probability" not in new


def test_a_classifier_with_another_loss_gives_labels_alone():
    fields = fitted(LOANS, "--target", "-1", "--max-negative-loss", "0.2", "--loss", "squared")
    table, _ = predictions("model.json", LOANS)
    assert list(table) == ["row", "prediction"]
    assert np.mean(table.prediction == LOANS.repaid) == pytest.approx(fields["accuracy"])


def test_percent_signs_are_read_as_they_were_for_the_fit():
    frame = LOANS.assign(debt=LOANS.debt.map("{:.1%}".format))
    fields = fitted(frame, "--target", "repaid", "--percent", "fraction")
    assert answer("predict", "model.json", "train.csv")["loss"] == pytest.approx(fields["loss"])


@pytest.mark.parametrize(("name", "flags"), [("out.csv", []), ("out.json", ["--json"])])
def test_the_output_file_holds_what_would_be_printed(folder, name, flags):
    assert command("predict", KEPT, "loans.csv", "--output", name)[:2] == (0, "")
    assert (folder / name).read_text() == command("predict", KEPT, "loans.csv", *flags)[1]


def test_unusable_rows_are_refused(folder):
    LOANS.drop(columns="debt").to_csv("narrow.csv", index=False)
    LOANS.assign(debt=1e308).to_csv("huge.csv", index=False)
    assert "needs 'debt'" in refusal("predict", KEPT, "narrow.csv")
    assert "too large" in refusal("predict", KEPT, "huge.csv")
    assert "name a folder with --output" in refusal("predict", KEPT, folder)
    assert "would overwrite" in refusal("predict", KEPT, "loans.csv", "--output", "loans.csv")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 99, "trees": []}, "upgrade distcomp"),
        ({"version": "1"}, "'version'"),
        ({"format": "other"}, "is not a model"),
        ({"weights": [1.0]}, "'weights'"),
        ({"weights": [1, 2, 3, 4, float("nan")]}, "'weights'"),
        ({"intercept": 10**400}, "'intercept'"),
        ({"classes": None}, "'classes'"),
        ({"classes": ["no", 1]}, "'classes'"),
        ({"loss": ["logistic"]}, "'loss'"),
        ({"encoder": {"columns": 3}}, "columns is damaged"),
        ({"extra": 1}, "must hold just"),
    ],
)
def test_a_changed_model_is_refused(folder, change, cause):
    (folder / "model.json").write_text(json.dumps(json.loads(KEPT.read_text()) | change))
    assert cause in refusal("predict", "model.json", "loans.csv")


@pytest.mark.parametrize(
    "content",
    [b"", KEPT.read_bytes()[:200], b"[{}]", b'{"a":' * 10**5, pickle.dumps({"a": "{"})],
    ids=["empty", "cut", "list", "deep", "pickle"],
)
def test_a_foreign_or_cut_file_is_refused(folder, content):
    (folder / "model.json").write_bytes(content)
    assert "is not a model" in refusal("predict", "model.json", "loans.csv")


def test_a_missing_model_is_refused():
    assert "cannot read model absent.json" in refusal("predict", "absent.json", "loans.csv")
