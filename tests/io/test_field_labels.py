"""Labelled rows as they come from the field."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import distcomp as dc
from distcomp.io import read_labelled
from distcomp.sklearn import FairClassifier, NeymanPearsonClassifier
from tests.cli.fitting import answer, command, refusal

CASES = Path(__file__).with_name("cases")
LOANS = pd.read_csv(CASES / "two_groups.csv")
FRAUDS = pd.read_csv(CASES / "positive_class.csv")
X = LOANS[["income", "debt"]]


def fitted(name, *flags, l2=1e-3):
    return answer("fit", CASES / name, "--target", "y", "--l2", l2, *flags)


def test_the_positive_class_is_named_and_saved(tmp_path):
    model, flags = tmp_path / "model.json", ("--max-negative-loss", 0.2, "--columns", "income,debt")
    fields = fitted("positive_class.csv", *flags, "--positive", "fraud", "--output", model)
    expected = dc.solve(dc.models.neyman_pearson(X, FRAUDS.y == "fraud", 0.2, l2=1e-3))
    assert fields["classes"] == ["ok", "fraud"] and fields["negative_loss"] == pytest.approx(0.2)
    assert fields["weights"] == pytest.approx(expected.weights)
    predicted = answer("predict", model, CASES / "positive_class.csv")
    scores = X.to_numpy() @ expected.x[:2] + expected.x[2]
    assert predicted["prediction"] == np.where(scores > 0, "fraud", "ok").tolist()
    assert predicted["negative_loss"] == pytest.approx(0.2)
    assert "did you mean 'fraud'" in refusal(
        "fit", CASES / "positive_class.csv", "--target=y", "--positive=frau"
    )


def test_the_positive_class_in_the_library_and_the_estimators(tmp_path):
    FRAUDS.to_parquet(tmp_path / "rows.parquet")
    shards = dc.data.from_files(tmp_path, "y", columns=list(X))
    for model, given in (("neyman_pearson", {"max_negative_loss": 0.2}), ("risk_averse", {})):
        build = getattr(dc.models, model)
        expected = dc.solve(build(X, FRAUDS.y == "fraud", l2=1e-4, **given)).x
        for rows in ((X, FRAUDS.y), (shards, None)):
            assert_allclose(dc.solve(build(*rows, l2=1e-4, positive="fraud", **given)).x, expected)
    estimator = NeymanPearsonClassifier(0.2, positive="fraud").fit(X, FRAUDS.y)
    of_ok = estimator.predict_proba(X[FRAUDS.y == "ok"])[:, list(estimator.classes_).index("ok")]
    assert -np.log(of_ok).mean() == pytest.approx(0.2)
    with pytest.raises(dc.InputError, match="positive applies to classes"):
        dc.models.risk_averse(X, LOANS.y, "squared", positive=1)


def test_two_columns_of_groups_are_both_bounded(tmp_path):
    flags = "--groups", "sex", "--groups", "race", "--max-disparity", 0.02
    fields = fitted("two_groups.csv", *flags, "--columns", "income,debt")
    features, signs = np.column_stack([X, np.ones(len(X))]), 2 * LOANS.y.to_numpy() - 1

    def room(x):
        means = [
            pd.Series(special.expit(features @ x)).groupby(LOANS[k]).mean() for k in ("sex", "race")
        ]
        return np.concatenate([0.02 - np.subtract.outer(k.values, k.values).ravel() for k in means])

    def objective(x):
        return np.logaddexp(0, -signs * (features @ x)).mean() + 1e-3 * x[:2] @ x[:2] / 2

    limits = {"type": "ineq", "fun": room}
    expected = optimize.minimize(objective, np.zeros(3), constraints=limits, tol=1e-13)
    assert fields["objective"] == pytest.approx(expected.fun, rel=1e-7)
    assert fields["disparity"] == pytest.approx(0.02)
    assert list(fields["mean_probabilities"]) == ["sex=f", "sex=m", "race=a", "race=b", "race=c"]
    LOANS.to_parquet(tmp_path / "rows.parquet")
    sharded = answer("fit", tmp_path, "--target=y", "--l2=1e-3", *flags, "--exclude=sex,race")
    assert sharded["mean_probabilities"] == pytest.approx(fields["mean_probabilities"])
    for rows in ((X, LOANS.y, LOANS[["sex", "race"]]), (LOANS, "y", ["sex", "race"])):
        result = dc.solve(dc.models.fair_classifier(*rows, 0.02, l2=1e-3))
        assert result.report["mean_probabilities"] == pytest.approx(fields["mean_probabilities"])
    estimator = FairClassifier(0.02, l2=1e-3).fit(X, LOANS.y, LOANS[["sex", "race"]].to_numpy())
    assert estimator.result_.objective == pytest.approx(expected.fun, rel=1e-7)


def test_the_worst_group_of_two_columns():
    fields = fitted("two_groups.csv", "--groups=sex,race", "--worst-group", "--columns=income,debt")
    x = np.array(list(fields["weights"].values()))
    losses = np.logaddexp(0, -(2 * LOANS.y - 1) * (X @ x[:2] + x[2]))
    means = {
        f"{k}={group}": mean
        for k in ("sex", "race")
        for group, mean in losses.groupby(LOANS[k]).mean().items()
    }
    assert fields["group_losses"] == pytest.approx(means)


def test_a_flag_that_is_replaced_is_not_dropped_silently():
    warnings = fitted("two_groups.csv", "--loss=squared", "--loss=logistic")["warnings"]
    assert warnings == ["--loss is given more than once; the last is used"]


def test_an_identifier_is_named_and_held_out_rows_show_its_harm():
    fields = fitted("text_id.csv", "--holdout", "25%", l2=1e-6)
    assert "column 'name' looks like an identifier" in fields["warnings"][-1]
    assert fields["accuracy"] == 1 > fields["holdout"]["accuracy"]
    without = fitted("text_id.csv", "--holdout", "25%", "--exclude", "name", l2=1e-6)
    assert without["warnings"] == [] and without["loss"] > fields["loss"]
    memorised, learnt = (k["holdout"]["loss"] - k["loss"] for k in (fields, without))
    assert memorised > 2 * abs(learnt)


def test_held_out_rows_are_those_that_were_not_fitted():
    fields = fitted("two_groups.csv", "--holdout", 0.3, "--columns", "income,debt")
    held = np.arange(len(X)) * (1 + 5**0.5) / 2 % 1 < 0.3
    x = dc.solve(dc.models.risk_averse(X[~held], LOANS.y[~held], l2=1e-3)).x
    losses = np.logaddexp(0, -(2 * LOANS.y - 1) * (X @ x[:2] + x[2]))
    assert abs(held.sum() - 60) <= 1 and list(fields["weights"].values()) == pytest.approx(x)
    assert fields["holdout"]["loss"] == pytest.approx(losses[held].mean())
    assert "held out" in command("fit", CASES / "two_groups.csv", "--target=y", "--holdout=.3")[1]
    assert "between 0 and 1" in refusal("fit", CASES / "two_groups.csv", "--holdout=20")


def test_na_can_be_a_name_and_the_model_remembers(tmp_path):
    assert "--missing-values ''" in refusal("fit", CASES / "region_NA.csv", "--target=y")
    fields = fitted("region_NA.csv", "--missing-values", "", "--output", tmp_path / "model.json")
    assert "region=NA" in fields["weights"] and fields["rows"] == 200
    predicted = answer("predict", tmp_path / "model.json", CASES / "region_NA.csv")
    assert predicted["loss"] == pytest.approx(fields["loss"])


def test_arffs_names_and_types_are_used(saved):
    fields = answer("fit", CASES / "named.arff", "--target", "class", "--l2", 1e-3)
    assert fields["weights"] == pytest.approx(fitted("two_groups.csv")["weights"])
    text = """% A comment
        @RELATION 'odd one'
        @ATTRIBUTE 'net pay' REAL
        @attribute zone {1, 2}
        @attribute town {'New York, NY', NA}
        @attribute y {no,yes}
        @DATA
        1.5, 2, 'New York, NY', yes
        % Another
        {0 2.5, 2 NA}
        ?,1,NA,no
    """
    data = read_labelled(saved(text), "y", missing="drop-rows")
    assert data.encoder.feature_names == [
        "net pay",
        "zone=1",
        "zone=2",
        "town=NA",
        "town=New York, NY",
    ]
    assert data.X.tolist() == [[1.5, 0, 1, 0, 1], [2.5, 1, 0, 1, 0]] and list(data.y) == [
        "yes",
        "no",
    ]


def test_labels_with_a_full_stop_are_scored(tmp_path):
    fields = fitted("labels_stop_train.csv", "--output", tmp_path / "model.json")
    predicted = answer("predict", tmp_path / "model.json", CASES / "labels_stop_test.csv")
    assert predicted["accuracy"] == fields["accuracy"] and predicted["warnings"] == []


@pytest.mark.parametrize(("column", "variant"), [("sex", "F"), ("y", "Fraud"), ("race", "a.")])
def test_categories_that_differ_only_in_spelling_are_reported(saved, column, variant):
    table = FRAUDS.copy()
    table.loc[:3, column] = variant
    with pytest.warns(dc.DataWarning, match=f"column '{column}' has .*'{variant}'"):
        read_labelled(saved(table.to_csv(index=False)), "y")


def test_dates_as_numbers_are_no_features(saved):
    rng, days = np.random.default_rng(0), pd.bdate_range("2023-01-02", periods=len(LOANS))
    serials = (days - pd.Timestamp("1899-12-30")).days.to_numpy()
    more = {
        "dzien": serials,
        "shuffled": rng.permutation(serials),
        "Date": rng.integers(45000, 45100, len(LOANS)),
        "digits": rng.permutation(days.strftime("%Y%m%d").astype(int)),
        "salary": rng.integers(30, 70, len(LOANS)) * 1000,
        "year": rng.integers(2000, 2020, len(LOANS)),
    }
    data = read_labelled(saved(LOANS.assign(**more).to_csv(index=False)), "y")
    assert list(data.encoder.columns) == ["income", "debt", "sex", "race", "salary", "year"]


def test_no_published_file_gives_a_warning(real_data):
    """pytest turns warnings into errors."""
    read = 0
    for folder, options in (("returns", {}), ("prices", {"prices": True})):
        for path in filter(Path.is_file, (real_data / folder).rglob("*")):
            close = {"columns": "Dernier"} if "DAX" in path.name else {}
            read += len(dc.read_returns(path, missing="drop-rows", **options, **close)) > 0
    for path in (real_data / "labelled").iterdir():
        read += len(read_labelled(path, -1, missing="drop-rows").rows) > 0
    assert read > 25
