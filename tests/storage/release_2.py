"""The solves whose files the second release wrote into `saved/release-2`.

Those files are never written again. They came from `python -m tests.storage.release_2` with commit
31a91e8 installed, which is why this module uses public names only.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np

import distcomp as dc
import distcomp.skfolio
import distcomp.sklearn
from tests.storage import release_1
from tests.storage.interrupting import Interrupted
from tests.storage.release_1 import AMOUNTS, GROUPS, LABELS, TABLE, X

FOLDER = Path(__file__).with_name("saved") / "release-2"

CLASSES = np.digitize(AMOUNTS, [-1.0, 1.0])
HELD = np.full(5, 0.2)
# More rows than a band takes.
TALL = (np.arange(1, 16001).reshape(4000, 4) ** 3 % 10007 - 4900) / 2048
LIMITS = {
    "groups": {"first": ["0", "1"]},
    "constraints": ["first <= 30%", "'4' >= 0.1"],
    "previous_weights": HELD,
    "max_turnover": 0.5,
    "transaction_costs": 0.002,
}


def portfolio(risk, **options):
    return lambda: dc.models.portfolio(TABLE, risk, **options)


def by_jax(**options):
    def losses(x, batch):
        return ((batch[0] @ x - batch[1]) ** 2 + 1) ** 0.5

    return lambda: dc.models.from_losses(
        losses, (X, AMOUNTS), np.zeros(3), autodiff="jax", **options
    )


SMOOTH = {
    "softmax": lambda: dc.models.risk_averse(X, CLASSES, risk_aversion=0.3, l2=0.01),
    "worst-group": lambda: dc.models.worst_group(X, LABELS, GROUPS, l2=0.01),
    "weighted": portfolio("semivariance", half_life=40, objective="min-risk"),
    "mean": portfolio("cvar", risk_aversion=0, l2=0.1),
    "jax": by_jax(risk="semideviation"),
    "limits": portfolio("semideviation", **LIMITS),
    "entropic-limits": portfolio("entropic", risk_aversion=2.0, **LIMITS),
    "only-groups": portfolio("semideviation", groups=LIMITS["groups"]),
    "ratio": portfolio("variance", objective="max-ratio", risk_free_rate=0.01),
    "cap": portfolio("semivariance", objective="max-return", max_risk=0.2),
    "return": portfolio("cvar", objective="max-return", bounds=(0, 0.4)),
    "leverage": portfolio("semivariance", bounds=None, max_leverage=1.5, min_return=0.1),
    "tracking": portfolio("semivariance", benchmark_weights=HELD, max_tracking_error=0.05),
}
TAILS = {
    **{risk: portfolio(risk, l2=0.01) for risk in ("cvar", "evar", "mad", "worst")},
    "tall": lambda: dc.models.portfolio(TALL, "cvar", confidence=0.9, objective="min-risk"),
    "learning": lambda: dc.models.risk_averse(X, LABELS, risk="cvar", confidence=0.5, l2=0.01),
    "tail-jax": by_jax(risk="cvar", confidence=0.8),
    "tail-limits": portfolio("cvar", **LIMITS),
    "tail-ratio": portfolio("mad", objective="max-ratio", **LIMITS),
    "tail-cap": portfolio("cvar", objective="max-return", max_risk=1.2),
}
PROBLEMS = release_1.PROBLEMS | SMOOTH | TAILS
# By file name: the problem, and the method.
SOLVES = (
    release_1.SOLVES
    | {f"auto-{name}": (name, "auto") for name in SMOOTH | TAILS}
    | {
        "band-cvar": ("cvar", "band"),
        "newton-evar": ("evar", "newton"),
        "scvrg-evar": ("evar", "scvrg"),
        "preconditioned": ("plain", dc.methods.SCVRG(precondition=True)),
    }
)
RESULTS = ("fair", "softmax", "limits", "tail-ratio", "worst-group")
ESTIMATORS = {
    "classifier": (distcomp.sklearn.RiskAverseClassifier(risk="cvar", confidence=0.6), (X, LABELS)),
    "softmax": (distcomp.sklearn.RiskAverseClassifier(risk_aversion=0.3), (X, CLASSES)),
    "regressor": (distcomp.sklearn.RiskAverseRegressor(loss="huber", huber_delta=2), (X, AMOUNTS)),
    "neyman-pearson": (distcomp.sklearn.NeymanPearsonClassifier(0.3), (X, LABELS)),
    "fair": (distcomp.sklearn.FairClassifier(0.02), (X, LABELS, GROUPS)),
    "worst-classifier": (distcomp.sklearn.WorstGroupClassifier(), (X, LABELS, GROUPS)),
    "worst-regressor": (distcomp.sklearn.WorstGroupRegressor(), (X, AMOUNTS, GROUPS)),
    "portfolio": (distcomp.skfolio.RiskAversePortfolio("cvar", max_leverage=1.2), (TABLE,)),
}
MODELS = {
    "huber": "--target amount --exclude class --loss huber --huber-delta 0.5 --risk cvar",
    "logistic": "--target sex --positive f",
    "softmax": "--target class --exclude amount --l2 0.01",
}


def write_rows(path):
    columns = zip(X, GROUPS, AMOUNTS, CLASSES, strict=True)
    rows = (f"{a},{b},{'fm'[int(g)]},{y},{'uvw'[k]}" for (a, b, _), g, y, k in columns)
    path.write_text("\n".join(["a,b,sex,amount,class", *rows, ""]))


def write_checkpoint(path, problem, method):
    """After the first epoch, or at the end if that comes sooner."""

    def stop(record):
        if record.epoch == 1:
            raise Interrupted

    try:
        dc.solve(problem, method, checkpoint=path, callback=stop)
    except Interrupted:
        return


if __name__ == "__main__":
    from distcomp.cli import main

    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    for name, (problem, method) in SOLVES.items():
        write_checkpoint(FOLDER / f"{name}.checkpoint", PROBLEMS[problem](), method)
    for name in RESULTS:
        result = dc.solve(PROBLEMS[name](), checkpoint=FOLDER / f"finished-{name}.checkpoint")
        result.save(FOLDER / f"{name}.result")
    for name, (estimator, data) in ESTIMATORS.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(estimator.fit(*data)))
    write_rows(rows := FOLDER / "rows.csv")
    for name, flags in MODELS.items():
        model = str(FOLDER / f"{name}.json")
        main(["fit", str(rows), *flags.split(), "--output", model])
        main(["predict", model, str(rows), "--output", str(FOLDER / f"{name}-predicted.json")])
    rows.unlink()
