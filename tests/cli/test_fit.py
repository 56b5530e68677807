import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import Ridge

import distcomp as dc
from distcomp.data.source import ArraySource
from distcomp.losses.linear import LinearLoss
from distcomp.losses.squared import Squared
from distcomp.runtime.engines.cluster import open_engine
from distcomp.workflows.scoring import tail_loss
from tests.cli.fitting import (
    answer,
    assert_classifier_scores,
    command,
    loans,
    refusal,
    scores_of,
    tail_mean,
)

LOANS = loans()
FEATURES = pd.get_dummies(LOANS.drop(columns="repaid"), prefix_sep="=", dtype=float)
FIT = ("fit", "loans.csv", "--target", "repaid")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOANS.to_csv("loans.csv", index=False)
    return tmp_path


@pytest.mark.parametrize(
    ("flags", "model", "options"),
    [
        ("", dc.models.risk_averse, {}),
        (
            "--risk entropic --risk-aversion 0.3 --l1 0.01 --l2 0.02 --no-intercept",
            dc.models.risk_averse,
            {"risk": "entropic", "risk_aversion": 0.3, "l1": 0.01, "l2": 0.02, "intercept": False},
        ),
        ("--max-negative-loss 0.2", dc.models.neyman_pearson, {"max_negative_loss": 0.2}),
        (
            "--groups region --max-disparity 0.02 --l2 0.01",
            dc.models.fair_classifier,
            {"groups": LOANS.region, "max_disparity": 0.02, "l2": 0.01},
        ),
    ],
)
def test_the_command_fits_the_python_model_and_scores_it(flags, model, options):
    fields = answer(*FIT, *flags.split())
    result = dc.solve(model(FEATURES, LOANS.repaid, **options))
    # The categories sum to the intercept's column, so only the scores are determined.
    scores = scores_of(LOANS, fields["weights"])
    assert scores == pytest.approx(scores_of(LOANS, result.weights), abs=1e-6)
    assert fields["objective"] == pytest.approx(result.objective, rel=1e-9)
    assert (fields["status"], fields["rows"]) == ("converged", 400)
    assert fields["classes"] == ["no", "yes"]
    positive = (LOANS.repaid == "yes").to_numpy()
    assert_classifier_scores(fields, scores, positive)


def test_a_regression_is_ridge_and_reports_its_errors():
    flags = "--target 0 --exclude repaid --loss squared --risk-aversion 0 --l2 0.1 --tol 1e-14"
    fields = answer("fit", "loans.csv", *flags.split())
    others = FEATURES.drop(columns="income")
    ridge = Ridge(alpha=0.1 * len(LOANS)).fit(others, LOANS.income)
    assert [*fields["weights"].values()] == pytest.approx([*ridge.coef_, ridge.intercept_], 1e-6)
    errors = np.abs(ridge.predict(others) - LOANS.income)
    assert fields["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert fields["mae"] == pytest.approx(errors.mean())
    assert fields["tail_loss"] == pytest.approx(np.sort(errors**2 / 2)[-20:].mean())
    assert "accuracy" not in fields


@pytest.mark.parametrize("rows", [1, 7, 20, 333, 200_000])
@pytest.mark.parametrize("kind", ["heavy", "tied", "crowded", "zero"])
def test_the_tail_loss_is_that_of_the_sorted_losses(rows, kind):
    draws = np.random.default_rng(rows).standard_t(2, rows)
    residuals = {"heavy": draws, "tied": draws.round(), "crowded": 3 + 1e-7 * draws}.get(
        kind, 0 * draws
    )
    source = ArraySource(residuals[:, None], np.zeros(rows))
    with open_engine() as engine:
        found = tail_loss(engine, source, LinearLoss(Squared()), np.ones(1))
    assert found == pytest.approx(tail_mean(residuals**2 / 2), rel=1e-9)


def test_the_groups_real_rates_are_reported():
    fair = (*FIT, "--groups", "region", "--max-disparity", "0.02")
    fields = answer(*fair)
    scores = pd.Series(scores_of(LOANS, fields["weights"]))
    rates = (scores > 0).groupby(LOANS.region).mean()
    assert fields["positive_rates"] == pytest.approx(rates.to_dict())
    assert np.ptp(expit(scores).groupby(LOANS.region).mean()) == pytest.approx(0.02, abs=1e-7)
    lines = [line.split() for line in command(*fair)[1].splitlines()]
    assert ["west", f"{fields['mean_probabilities']['west']:.6f}", f"{rates.west:.6f}"] in lines
    assert ["tail", "loss", f"{fields['tail_loss']:.6g}"] in lines


def test_names_stay_text_in_the_terminal():
    hostile = LOANS.rename(columns={"debt": "[red]debt\x1b[2J"}).replace("yes", "yes\x1b[2J")
    hostile.to_parquet("hostile.parquet")
    code, out, err = command("fit", "hostile.parquet", "--target", "-1")
    assert code == 0
    assert r"[red]debt\x1b[2J" in out
    assert "\x1b" not in out + err


def test_a_fit_that_did_not_converge_exits_with_1_and_predict_warns_of_it():
    code, out, err = command(*FIT, "--max-passes", "1", "--output", "model.json", "--json")
    assert (code, json.loads(out)["status"]) == (1, "max_passes")
    assert "warning: max_passes" in err
    assert "ended as max_passes" in command("predict", "model.json", "loans.csv")[2]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--max-negative-loss 0.2 --criterion equalized-odds", "needs --max-disparity"),
        ("--groups region --max-disparity 0.1 --risk-aversion 2", "need a risk"),
        ("--groups region --max-disparity 0.1 --loss huber", "--loss huber does not apply"),
        ("--groups region --max-disparity 0.1 --max-negative-loss 1", "negative-loss does not"),
        ("--groups repaid --max-disparity 0.1", "the same column"),
        ("--groups region", "need each other"),
        ("--max-disparity 0.1", "need each other"),
        ("--loss squared", "'repaid' holds text"),
        ("--target income", "needs two classes"),
        ("--target repayed", "did you mean 'repaid'"),
        ("--l2 -1", "l2 must be zero or more"),
        ("--output loans.csv", "would overwrite"),
        ("--output absent/model.json", "no such folder"),
    ],
)
def test_bad_options_are_refused_and_an_existing_model_survives(folder, flags, cause):
    (folder / "model.json").write_text("earlier")
    assert cause in refusal(*FIT, "--output", "model.json", *flags.split())
    assert (folder / "model.json").read_text() == "earlier"


def test_only_a_table_takes_a_target(folder):
    (folder / "rows.svm").write_text("+1 1:1 2:3\n-1 1:2 2:1\n")
    assert "--target" in refusal("fit", "loans.csv")
    assert "does not apply to a LIBSVM file" in refusal("fit", "rows.svm", "--target", "0")


@pytest.mark.parametrize("name", ["heart_scale", "a9a.t", "spambase.data"])
def test_published_files_reach_the_reference_and_predict_agrees(real_data, name):
    references = json.loads((real_data / "reference.json").read_text())
    reference = next(each for each in references if each["file"] == f"labelled/{name}")
    path = real_data / reference["file"]
    flags = [f"--{key.replace('_', '-')}={reference[key]}" for key in ("risk_aversion", "l2")]
    flags += ["--risk", reference["risk"], *["--target=-1"] * name.endswith(".data")]
    fitted = answer("fit", path, *flags, "--output", "model.json")
    assert fitted["objective"] == pytest.approx(reference["objective"], rel=1e-8)
    assert answer("predict", "model.json", path)["loss"] == pytest.approx(fitted["loss"])


def test_raw_census_rows_are_fitted_fairly_by_sex(real_data):
    path, gaps = real_data / "labelled/adult.data", "--missing=drop-rows"
    flags = "--target -1 --groups 9 --max-disparity 0.02 --l2 1e-4 --output model.json"
    answer("fit", path, gaps, *flags.split())
    predicted = answer("predict", "model.json", path, gaps)
    sexes = pd.read_csv(path, header=None)[9].to_numpy()[predicted["row"]]
    means = pd.Series(predicted["probability"]).groupby(sexes).mean()
    assert np.ptp(means) == pytest.approx(0.02, abs=1e-7)
    assert set(predicted["prediction"]) == {"<=50K", ">50K"}
