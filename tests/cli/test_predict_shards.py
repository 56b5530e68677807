import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cli.fitting import answer, command, loans, refusal

LOANS = loans(600).assign(id=np.arange(600), day=pd.date_range("2020", periods=600))
PREDICT = ("predict", "model.json", "shards", "--output", "scored")


@pytest.fixture(autouse=True)
def whole(tmp_path, monkeypatch):
    """The predictions for one file, by a model with categories."""
    monkeypatch.chdir(tmp_path)
    LOANS.drop(columns=["id", "day"]).to_csv("loans.csv", index=False)
    answer("fit", "loans.csv", "--target", "repaid", "--output", "model.json")
    write(LOANS)
    return answer("predict", "model.json", "loans.csv")


def write(frame):
    Path("shards").mkdir(exist_ok=True)
    for start in (0, 200, 400):
        frame[start : start + 200].to_parquet(f"shards/{start}.parquet", row_group_size=70)


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.slow
def test_shards_give_the_predictions_and_scores_of_one_file(whole, workers, request):
    if workers:
        request.getfixturevalue("two_workers")
    fields = answer(*PREDICT, "--keep", "id,day", "--keep", "region", "--workers", workers)
    assert (fields["rows"], fields["files"]) == (600, 3)
    assert [fields[k] for k in ("loss", "accuracy")] == pytest.approx(
        [whole["loss"], whole["accuracy"]]
    )
    assert sorted(each.name for each in Path("scored").iterdir()) == [
        f"{k}.parquet" for k in (0, 200, 400)
    ]
    scored, kept = pd.read_parquet("scored"), ["id", "day", "region"]
    assert_allclose(scored.probability, whole["probability"])
    assert scored.prediction.tolist() == whole["prediction"]
    assert scored.row.tolist() == [*range(200)] * 3
    pd.testing.assert_frame_equal(scored[kept], LOANS[kept])


def test_keys_serve_as_categories_and_targets_and_stay_in_the_paths(whole):
    LOANS.to_parquet("hive", partition_cols=["region", "repaid"])
    fields = answer("predict", "model.json", "hive", "--output", "scored", "--keep", "id")
    scored = pd.read_parquet("scored").sort_values("id")
    assert fields["loss"] == pytest.approx(whole["loss"])
    assert_allclose(scored.probability, whole["probability"])
    assert scored.region.tolist() == LOANS.region.tolist()
    fair = ("--target", "repaid", "--groups", "region", "--max-disparity", "0.02", "--l2=1e-3")
    sharded = answer("fit", "hive", *fair, "--exclude", "id")
    assert sharded["weights"] == pytest.approx(answer("fit", "loans.csv", *fair)["weights"])


@pytest.mark.parametrize("kind", ["lists", "npy"])
def test_lists_and_unnamed_columns_are_fitted_and_predicted(kind):
    rows, positive = LOANS[["income", "debt"]].to_numpy(), 1.0 * (LOANS.repaid == "yes")
    Path("new").mkdir()
    if kind == "lists":
        pd.DataFrame({"id": LOANS.id, "e": list(rows), "y": positive}).to_parquet("new/a.parquet")
    else:
        np.save("new/a.npy", np.column_stack([LOANS.id, rows, positive]))
    fitted = answer("fit", "new", "--target=-1", "--exclude=0", "--output", "model.json")
    assert answer(*PREDICT[:2], "new", *PREDICT[3:])["loss"] == pytest.approx(fitted["loss"])
    *weights, intercept = fitted["weights"].values()
    assert_allclose(
        pd.read_parquet("scored").probability, 1 / (1 + np.exp(-rows @ weights - intercept))
    )
    pd.DataFrame({"e": [[1.0] * 3]}).to_parquet("longer.parquet")
    message = "not as long as the model's" if kind == "lists" else "the model needs '1', '2'"
    assert message in refusal("predict", "model.json", "longer*", "--output", "other")


@pytest.mark.parametrize("target", [LOANS.repaid.mask(LOANS.id == 500), None, np.nan, "maybe"])
def test_unusable_targets_cost_only_the_scores(whole, target):
    write(LOANS.assign(repaid=target))
    code, out, err = command(*PREDICT, "--json")
    assert code == 0 and "warning: no scores" in err and "loss" not in json.loads(out)
    assert_allclose(pd.read_parquet("scored").probability, whole["probability"])


def test_unseen_categories_and_codes_are_warned_of():
    write(LOANS.assign(region="east", debt=LOANS.debt.mask(LOANS.id == 500, -999)))
    unseen, code = sorted(answer(*PREDICT)["warnings"], reverse=True)
    assert "unseen in 'region'" in unseen and "-999 in 'debt'" in code


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (LOANS.assign(debt=LOANS.debt.mask(LOANS.id == 500)), "400.parquet: the values of row 100"),
        (LOANS.assign(region=LOANS.region.mask(LOANS.id == 500)), "no value at row 100"),
        (
            LOANS.assign(region=np.where(LOANS.id == 500, np.nan, 1)),
            "row 100, counting from 0, has no",
        ),
        (LOANS.drop(columns="debt"), "the model needs 'debt'"),
    ],
)
def test_a_failure_leaves_no_output(frame, message):
    write(frame)
    assert message in refusal(*PREDICT)
    assert not Path("scored").exists()


def test_outputs_and_flags_that_cannot_work_are_refused():
    assert "name a folder with --output" in refusal(*PREDICT[:3])
    assert "a folder of Parquet files" in refusal(*PREDICT[:4], "scored.csv")
    assert "must be a new or empty folder" in refusal(*PREDICT[:4], "shards")
    assert len(list(Path("shards").iterdir())) == 3
    assert "'idd' (did you mean 'id'" in refusal(*PREDICT, "--keep", "idd")
    assert "applies to shards" in refusal("predict", "model.json", "loans.csv", "--keep", "id")


def test_a_model_of_three_classes_gives_each_ones_probability():
    fitted = answer(
        "fit", "shards", "--target=region", "--columns=income,debt", "--output=model.json"
    )
    assert answer(*PREDICT)["loss"] == pytest.approx(fitted["loss"])
    probabilities = pd.read_parquet("scored").filter(like="probability:")
    assert probabilities.shape == (600, 3)
    assert_allclose(probabilities.sum(axis=1), 1)
