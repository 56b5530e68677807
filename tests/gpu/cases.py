"""Every ready-made model, for the stand-in and for a real GPU alike."""

from functools import partial
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

import distcomp as dc
from distcomp import models
from distcomp.risks import RISKS

STAND_IN = Path(__file__).with_name("stand_in")

RNG = np.random.default_rng(0)
X = RNG.normal(0.1, 1.0, (600, 5)) * (RNG.random((600, 5)) < 0.6)
SCORES = X[:, 0] + RNG.normal(size=600)
Y = SCORES > 0
GROUPS = np.digitize(X[:, 0] + RNG.normal(size=600), [-0.5, 0.5])
WEIGHTS = RNG.integers(4, size=600)
TEXT = np.array(["a", "b", "c"])

FORMS = {
    "dense": np.asarray,
    "float32": lambda rows: rows.astype(np.float32),
    "csr": sparse.csr_array,
    "integer csr": lambda rows: sparse.csr_array(np.round(2 * rows).astype(int)),
}


def _portfolio(risk, form):
    return models.portfolio(form(X), risk)


def _learner(loss, risk, labels, form):
    return models.risk_averse(form(X), labels, loss, risk, 0.3, l1=1e-3, l2=1e-2)


def _policy(following, form):
    return models.policy_evaluation(form(X), following(np.roll(X, 1, 0)), SCORES, 0.9, l2=0.1)


def _poisson(form):
    return models.poisson_inverse([form(part) for part in np.split(np.abs(X), 20)], 1 + GROUPS[:30])


MODELS = {
    **{f"portfolio {risk}": partial(_portfolio, risk) for risk in RISKS},
    **{f"risk_averse {risk}": partial(_learner, "logistic", risk, Y) for risk in RISKS},
    **{f"portfolio {risk}": partial(_portfolio, risk) for risk in ("cvar", "evar")},
    "risk_averse squared": partial(_learner, "squared", "variance", SCORES),
    "risk_averse huber": partial(_learner, "huber", "entropic", SCORES),
    "risk_averse poisson": partial(_learner, "poisson", "semivariance", GROUPS),
    "risk_averse squared-hinge": partial(_learner, "squared-hinge", "semideviation", Y),
    "portfolio weighted": lambda form: models.portfolio(form(X), "entropic", sample_weight=WEIGHTS),
    "fair_classifier weighted": lambda form: models.fair_classifier(
        form(X), Y, GROUPS, 0.05, sample_weight=WEIGHTS
    ),
    "policy_evaluation weighted": lambda form: models.policy_evaluation(
        form(X), form(np.roll(X, 1, 0)), SCORES, 0.9, l2=0.1, sample_weight=WEIGHTS + 1
    ),
    "risk_averse text": partial(_learner, "logistic", "variance", TEXT[1 * Y]),
    "risk_averse centred": lambda form: models.risk_averse(form(X + 20 * np.eye(5)[0]), Y),
    "risk_averse wide": lambda form: models.risk_averse(form(np.tile(X[:50], 401)), Y[:50], l2=9),
    **{
        f"risk_averse softmax {risk}": partial(_learner, "logistic", risk, GROUPS)
        for risk in ("variance", "entropic", "cvar")
    },
    "risk_averse softmax text": lambda form: models.risk_averse(
        form(X + 20 * np.eye(5)[0]), TEXT[GROUPS], sample_weight=WEIGHTS
    ),
    "risk_averse softmax wide": lambda form: models.risk_averse(
        form(np.tile(X[:50], 150)), GROUPS[:50], l2=9
    ),
    "worst_group": lambda form: models.worst_group(form(X), Y, TEXT[GROUPS], l2=0.01),
    "worst_group weighted": lambda form: models.worst_group(
        form(X), SCORES, GROUPS, "huber", l1=0.01, sample_weight=WEIGHTS
    ),
    "worst_group softmax": lambda form: models.worst_group(form(X), GROUPS, Y, l2=0.01),
    "neyman_pearson": lambda form: models.neyman_pearson(form(X), Y, 0.3, l2=0.01),
    "fair_classifier": lambda form: models.fair_classifier(form(X), Y, GROUPS, 0.05),
    "fair_classifier text": lambda form: models.fair_classifier(form(X), Y, TEXT[GROUPS], 0.05),
    "policy_evaluation": lambda form: _policy(form, form),
    "policy_evaluation mixed": partial(_policy, sparse.csr_array),
    "poisson_inverse": _poisson,
}


def assert_matches_the_cpu(problem, where, **options):
    expected, result = dc.solve(problem, **options), dc.solve(problem, **options, **where)
    assert result.converged
    assert_allclose(result.objective, expected.objective, rtol=1e-9, atol=1e-14)
    assert_allclose(result.x, expected.x, atol=1e-8)
