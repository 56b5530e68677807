import numpy as np
import pytest

from distcomp.data.shards import TableSource
from tests.cli.fitting import answer, assert_classifier_scores, loans, refusal, scores_of

LOANS = loans(3000)
FAIR = ("--target", "repaid", "--groups", "region", "--max-disparity", "0.02")


@pytest.fixture(autouse=True)
def shards(tmp_path, monkeypatch, large):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shards").mkdir()
    LOANS.to_csv("loans.csv", index=False)
    for start in (0, 1000, 2000):
        LOANS[start : start + 1000].to_parquet(f"shards/{start}.parquet")


def test_a_folder_gives_the_fit_of_one_file_and_a_model_for_it():
    sharded = answer("fit", "shards", *FAIR, "--output", "model.json")
    whole = answer("fit", "loans.csv", *FAIR)
    for name in ("weights", "positive_rates", "tail_loss", "accuracy"):
        assert sharded[name] == pytest.approx(whole[name], rel=1e-6)
    assert answer("predict", "model.json", "loans.csv")["loss"] == pytest.approx(sharded["loss"])


def test_workers_fit_and_score_while_the_driver_reads_no_row(two_workers, monkeypatch, tmp_path):
    monkeypatch.setattr(TableSource, "pieces", lambda *_: pytest.fail("the driver read rows"))
    fields = answer("fit", tmp_path / "shards/*.parquet", *FAIR, "--workers", "2")
    positive = (LOANS.repaid == "yes").to_numpy()
    assert_classifier_scores(fields, scores_of(LOANS, fields["weights"]), positive)


def test_unnamed_columns_are_matched_by_position_with_or_without_the_target():
    rows = np.column_stack([LOANS.income, LOANS.repaid == "yes", LOANS.debt])
    np.save("part0.npy", rows[:1000])
    np.save("part1.npy", rows[1000:])
    np.save("all.npy", rows)
    np.save("unlabelled.npy", rows[:, ::2])
    fitted = answer("fit", "part*.npy", "--target", "1", "--output", "model.json")
    labelled = answer("predict", "model.json", "all.npy")
    assert labelled["loss"] == pytest.approx(fitted["loss"])
    assert answer("predict", "model.json", "unlabelled.npy")["probability"] == pytest.approx(
        labelled["probability"]
    )


def test_boolean_labels_are_kept_and_match_their_words_in_csv():
    frame = LOANS[["income", "debt"]].assign(repaid=LOANS.repaid == "yes")
    frame.to_parquet("truths.parquet")
    frame.to_csv("truths.csv", index=False)
    fitted = answer("fit", "truths*.parquet", "--target", "repaid", "--output", "model.json")
    predicted = answer("predict", "model.json", "truths.csv")
    assert set(map(str, predicted["prediction"])) == {"False", "True"}
    assert predicted["loss"] == pytest.approx(fitted["loss"])


def test_what_shards_cannot_do_is_refused():
    LOANS[["income", "repaid"]].to_parquet("plain.parquet")
    assert "--target" in refusal("fit", "shards")
    assert "holds text" in refusal("fit", "plain*.parquet", "--target=-1", "--loss=huber")
