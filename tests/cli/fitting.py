"""Sample rows, and the `fit` and `predict` commands run in this process."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
import pandas as pd
import pytest

from distcomp.cli import main


def loans(rows=400):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "income": random.normal(size=rows),
            "debt": random.normal(size=rows),
            "region": random.choice(["north", "south", "west"], rows),
        }
    )
    strength = frame.income - frame.debt + (frame.region == "north") + random.logistic(size=rows)
    return frame.assign(repaid=np.where(strength > 0, "yes", "no"))


def command(*argv):
    """The exit code, stdout and stderr."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = main(list(map(str, argv)))
    return code, out.getvalue(), err.getvalue()


def answer(*argv):
    code, out, err = command(*argv, "--json")
    assert code == 0, err
    return json.loads(out)


def refusal(*argv):
    code, out, err = command(*argv)
    assert (code, out) == (2, "")
    *earlier, last = err.splitlines()
    notes = ("read ", "is given more than once")
    assert all(any(note in line for note in notes) for line in earlier)
    return last


def scores_of(frame, weights):
    features = pd.get_dummies(frame, prefix_sep="=", dtype=float).assign(intercept=1.0)
    return features[list(weights)].to_numpy() @ list(weights.values())


def tail_mean(losses):
    """Rockafellar and Uryasev's formula, at the 95% quantile."""
    edge = np.quantile(losses, 0.95, method="inverted_cdf")
    return edge + np.maximum(losses - edge, 0).mean() / 0.05


def assert_classifier_scores(fields, scores, positive):
    losses = np.logaddexp(0, np.where(positive, -scores, scores))
    expected = {
        "loss": losses.mean(),
        "tail_loss": tail_mean(losses),
        "accuracy": np.mean((scores > 0) == positive),
        "false_negative_rate": np.mean(scores[positive] <= 0),
        "false_positive_rate": np.mean(scores[~positive] > 0),
        "negative_loss": losses[~positive].mean(),
    }
    assert {name: fields[name] for name in expected} == pytest.approx(expected, rel=1e-9)
