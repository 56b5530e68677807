"""The solves whose files the first release wrote into `saved/release-1`.

Those files are never written again. They came from `python -m tests.storage.release_1` with commit
47ada62 installed, which is why this module uses public names only.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np

import distcomp as dc
import distcomp.sklearn
from distcomp import geometry, outers, regularizers
from tests.storage.interrupting import interrupt

FOLDER = Path(__file__).with_name("saved") / "release-1"

# Integer arithmetic, so that every machine makes the same rows.
TABLE = (np.arange(1, 601).reshape(120, 5) ** 3 % 1009 - 480) / 256
X = TABLE[:, :3]
AMOUNTS = X @ [1.0, -0.5, 0.25] + TABLE[:, 3]
LABELS = np.where(AMOUNTS > 0, "yes", "no")
GROUPS = X[:, 0] + TABLE[:, 4] > 0


def own(outer, regularizer=None, **options):
    inner = dc.level(
        lambda x, rows: np.tanh(rows * x).mean(0) + x - 1,
        lambda x, rows: np.diag((rows / np.cosh(rows * x) ** 2).mean(0) + 1),
        X,
    )
    return dc.Problem([inner, outer], 3, regularizer, **options)


def own_prox():
    return regularizers.custom(lambda x, step: x / (1 + step), lambda x: x @ x / 2)


PROBLEMS = {
    "plain": lambda: dc.models.portfolio(TABLE, "semideviation", l2=0.01),
    "outer": lambda: own(outers.huber(0.3), regularizers.l2(0.5)),
    "nonsmooth": lambda: own(outers.l1_norm(), regularizers.l2(3.0)),
    "constrained": lambda: dc.models.neyman_pearson(X, LABELS, 0.3, l2=0.01),
    "fair": lambda: dc.models.fair_classifier(X, LABELS, GROUPS, 0.02, l2=0.01),
    "variance": lambda: dc.models.risk_averse(X, AMOUNTS, "huber", l1=0.01),
    "deviation": lambda: dc.models.risk_averse(X, AMOUNTS, "squared", "deviation", 0.5),
    "centred": lambda: dc.models.risk_averse(X + np.array([2000, 0, 0]), LABELS, risk="entropic"),
    "policy": lambda: dc.models.policy_evaluation(X[:-1], X[1:], AMOUNTS[1:], 0.9, "max", l2=9),
    "poisson": lambda: dc.models.poisson_inverse(np.abs(TABLE).reshape(20, 10, 3), np.arange(10)),
    "ball": lambda: own(outers.squared(), regularizers.ball(1.0)),
    "groups": lambda: own(outers.l2_norm(), regularizers.group_lasso([[0, 1], [2]], 0.6)),
    "prox": lambda: own(outers.squared(), own_prox()),
}
SMOOTH_ONLY = "scvrg sock gock nock sor ror ros-vr agd scgd asc-pg vrsc-pg c-saga scsc nasa"
# By file name: the problem, and the method.
SOLVES = {
    f"{method}-{problem}": (problem, method)
    for methods, problems in (
        ("newton", " ".join(PROBLEMS)),
        ("prox-linear", "plain outer nonsmooth constrained"),
        ("augmented-lagrangian", "constrained"),
        (SMOOTH_ONLY, "plain outer"),
    )
    for method in methods.split()
    for problem in problems.split()
} | {
    "entropy-kernel": ("plain", dc.methods.SoR(kernel=geometry.entropy())),
    "two-kernels": ("poisson", dc.methods.RoR(kernel=geometry.burg(quadratic=1.0))),
    "given-step": ("plain", dc.methods.SCVRG(step=0.02, value_batch=8, first_epoch=4)),
}
ESTIMATORS = {
    "classifier": (distcomp.sklearn.RiskAverseClassifier(risk="entropic"), (X, LABELS)),
    "regressor": (distcomp.sklearn.RiskAverseRegressor(loss="huber"), (X, AMOUNTS)),
    "neyman-pearson": (distcomp.sklearn.NeymanPearsonClassifier(0.3), (X, LABELS)),
    "fair": (distcomp.sklearn.FairClassifier(0.02), (X, LABELS, GROUPS)),
}


def write_rows(path):
    rows = (
        f"{a},{b},{'fm'[int(g)]},{y}" for (a, b, _), g, y in zip(X, GROUPS, AMOUNTS, strict=True)
    )
    path.write_text("\n".join(["a,b,sex,amount", *rows, ""]))


if __name__ == "__main__":
    from distcomp.cli import main

    warnings.simplefilter("ignore")
    for name, (problem, method) in SOLVES.items():
        interrupt(PROBLEMS[problem](), FOLDER / f"{name}.checkpoint", 1, method=method)
    dc.solve(PROBLEMS["fair"](), checkpoint=FOLDER / "finished.checkpoint").save(
        FOLDER / "fair.result"
    )
    for name, (estimator, data) in ESTIMATORS.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(estimator.fit(*data)))
    write_rows(rows := FOLDER / "rows.csv")
    for name, flags in (("huber", "--target amount --loss huber"), ("logistic", "--target sex")):
        model = str(FOLDER / f"{name}.json")
        main(["fit", str(rows), *flags.split(), "--output", model])
        main(["predict", model, str(rows), "--output", str(FOLDER / f"{name}-predicted.json")])
    rows.unlink()
