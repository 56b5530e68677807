import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distcomp as dc
from distcomp import geometry
from distcomp.methods import METHODS
from tests.ray_support import bare_environment
from tests.storage import kept
from tests.storage.interrupting import interrupt

pytestmark = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(0.1, 1.0, (3000, 4))
Y = X[:, 0] + RNG.normal(size=3000) > 0


def learner(features=X, labels=Y, **options):
    return dc.models.risk_averse(features, labels, **{"l2": 0.01, **options})


def custom(scale=1.0, regularizer=None, outer=None):
    inner = dc.level(
        lambda x, rows: np.tanh(scale * rows * x).mean(0) + x - 1,
        lambda x, rows: np.diag((scale * rows / np.cosh(scale * rows * x) ** 2).mean(0) + 1),
        X[:200],
    )
    last = outer or dc.level(lambda u: u @ u + 1, lambda u: 2 * u)
    return dc.Problem([inner, last], 4, regularizer)


def policy(discount):
    return dc.models.policy_evaluation(X[:200], X[1:201], X[:200, 0] ** 3, discount, l2=0.5)


PROBLEMS = {
    "smooth": lambda: learner(X[:200], Y[:200], l1=0.001),
    "kinked": lambda: learner(X[:200], Y[:200], risk="semideviation"),
    "constrained": lambda: dc.models.neyman_pearson(X[:200], Y[:200], 0.3, l2=0.01),
    "nonsmooth": lambda: custom(2.0, dc.regularizers.l2(3.0), dc.outers.l1_norm()),
    "wide": lambda: learner(np.tile(X[:40], 600), Y[:40]),
    "tail": lambda: learner(X[:200], X[:200, 0] ** 3, loss="huber", risk="cvar"),
    "simulated": lambda: dc.models.portfolio(
        dc.data.simulator(lambda rng, n: rng.normal(0.1, 1, (n, 3)), 200), "entropic"
    ),
}
CASES = [
    (method, name)
    for method, kind in METHODS.items()
    for name in [name for name, make in PROBLEMS.items() if kind().refusal(make()) is None][
        : None if method == "newton" else 1
    ]
] + [("scvrg", "simulated")]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def assert_same(result, expected):
    assert_array_equal(result.x, expected.x)
    for name in ("status", "objective", "passes", "oracle_calls", "paper_stationarity", "report"):
        assert getattr(result, name) == getattr(expected, name)
    untimed = [[replace(one, seconds=0) for one in each.history] for each in (result, expected)]
    assert untimed[0] == untimed[1]
    assert sorted(seconds := [record.seconds for record in result.history]) == seconds


def test_every_method_has_a_case():
    assert {method for method, _ in CASES} == set(METHODS)


@pytest.mark.parametrize(("method", "name"), CASES)
def test_a_solve_stopped_again_and_again_ends_as_an_unbroken_one(method, name, path):
    options = {"method": method, "max_passes": 60, "seed": 3}
    expected = dc.solve(PROBLEMS[name](), **options)
    assert len(expected.history) > 2
    for epoch in range(min(6, len(expected.history))):
        interrupt(PROBLEMS[name](), path, epoch, **options)
    assert_same(dc.solve(PROBLEMS[name](), checkpoint=path, **options), expected)
    seen = []
    finished = dc.solve(PROBLEMS[name](), checkpoint=path, callback=seen.append, **options)
    assert_same(finished, expected)
    assert not seen


@pytest.mark.parametrize("method", ["auto", "scvrg"])
def test_the_number_of_workers_may_change(method, path, two_workers):
    options = {"method": method, "max_passes": 30}
    expected = dc.solve(learner(), **options)
    interrupt(learner(), path, 1, cluster=two_workers, **options)
    interrupt(learner(), path, 2, **options)
    result = dc.solve(learner(), checkpoint=path, cluster=two_workers, **options)
    assert_allclose(result.x, expected.x, atol=1e-10)
    assert result.passes == expected.passes


def test_a_model_that_reads_its_rows_only_to_prepare_resumes_too(path):
    interrupt(policy(0.9), path, 2, method="agd")
    assert_same(dc.solve(policy(0.9), "agd", checkpoint=path), dc.solve(policy(0.9), "agd"))


@pytest.mark.usefixtures("large")
def test_the_same_rows_may_come_from_files(path, tmp_path):
    for number, part in enumerate(np.split(np.column_stack([X, Y]), [700])):
        np.save(tmp_path / f"{number}.npy", part)
    interrupt(learner(dc.data.from_files(tmp_path, -1), None), path, 1)
    assert_allclose(dc.solve(learner(), checkpoint=path).x, dc.solve(learner()).x, atol=1e-10)


def test_max_passes_may_be_raised(path):
    short = dc.solve(learner(), "scvrg", max_passes=8, checkpoint=path)
    longer = dc.solve(learner(), "scvrg", max_passes=400, checkpoint=path)
    assert (short.status, longer.status) == ("max_passes", "converged")
    assert longer.history[: len(short.history)] == short.history


def one_cell_changed():
    changed = X.copy()
    changed[1234, 2] = np.nextafter(changed[1234, 2], 9)
    return changed


def shrinking(weight):
    return dc.regularizers.custom(
        prox=lambda x, step: x / (1 + step * weight), value=lambda x: weight * x @ x / 2
    )


def generated(seed=0, mean=0.1):
    rows = dc.data.generated(lambda rng, n: rng.normal(mean, 1, (n, 3)), 100, seed)
    return dc.models.portfolio(rows)


def with_kernel(kernel):
    return {"method": dc.methods.SoR(kernel=kernel)}


def with_one_outlier(loss):
    return learner(X / 100, np.where(np.arange(3000) == 1, 999, 0), loss=loss)


def far_from_zero(aversion):
    return learner(X, 200 + 30 * X[:, 0], loss="squared", risk="entropic", risk_aversion=aversion)


def slack_at_first(outer):
    inner = dc.level(lambda x: np.append((x - 5) ** 2, x - 2), lambda x: [2 * (x - 5), [1]])
    return dc.Problem([inner, outer], 1)


def widely_boxed(most):
    return custom(1.0, dc.regularizers.box(None, [1e20, 1, 1, most]))


MODEL = "model parameters or callables"
DIFFERENT = [
    (learner(), learner(one_cell_changed()), "data"),
    (learner(), learner(X, Y ^ (np.arange(3000) == 1234)), "data"),
    (learner(), learner(X[:-1], Y[:-1]), "data"),
    (learner(), learner(intercept=False), "number of variables"),
    (learner(), learner(risk_aversion=1.0001), MODEL),
    (learner(), learner(risk="entropic"), MODEL),
    (learner(risk="deviation"), learner(risk="semideviation"), MODEL),
    (learner(loss="squared"), learner(loss="huber"), MODEL),
    (with_one_outlier("squared"), with_one_outlier("huber"), MODEL),
    (far_from_zero(0.05), far_from_zero(1.0), MODEL),
    (*(slack_at_first(dc.outers.exact_penalty(weight)) for weight in (1, 100)), MODEL),
    (widely_boxed(2), widely_boxed(4), "regulariser"),
    (learner(), learner(l1=1e-12), "regulariser"),
    (*(dc.models.portfolio(X, bounds=(0, most)) for most in (0.8, 0.9)), "regulariser"),
    (*(dc.models.neyman_pearson(X, Y, bound) for bound in (0.3, 0.31)), MODEL),
    (policy(0.9), policy(0.91), MODEL),
    (custom(1.0), custom(1.0001), MODEL),
    (custom(1.0, shrinking(1.0)), custom(1.0, shrinking(1.0001)), "regulariser"),
    (generated(), generated(seed=1), "data"),
    (generated(), generated(mean=0.2), MODEL),
    ({}, {"seed": 1}, r"seed \(0, now 1\)"),
    ({}, {"tol": 1e-6}, "tol"),
    ({}, {"x0": np.zeros(5)}, "x0"),
    ({"x0": np.zeros(5)}, {"x0": np.ones(5)}, "x0"),
    ({}, {"method": "agd"}, r"method \(newton, now agd\)"),
    ({"method": "scvrg"}, {"method": dc.methods.SCVRG(step=0.01)}, "method parameters"),
    (with_kernel(geometry.euclidean()), with_kernel(geometry.polynomial()), "method parameters"),
    ({}, {"max_passes": 10}, "max_passes=2000, which may be raised"),
]


@pytest.mark.parametrize(("first", "second", "message"), DIFFERENT)
def test_another_solves_checkpoint_is_refused_and_left_untouched(first, second, message, path):
    first, second = (
        {"problem": learner(), **each} if isinstance(each, dict) else {"problem": each}
        for each in (first, second)
    )
    interrupt(path=path, epoch=0, **first)
    before = path.read_bytes()
    with pytest.raises(dc.InputError, match=f"{path.name} is from a solve .*{message}"):
        dc.solve(checkpoint=path, **second)
    assert path.read_bytes() == before
    interrupt(path=path, epoch=1, **first)


def test_rounding_in_callables_generated_rows_and_parameters_is_no_difference(path):
    for make in (custom, lambda one: generated(mean=one), lambda one: learner(l2=one)):
        interrupt(make(1.0), path, 0)
        assert dc.solve(make(1.0 + 1e-15), checkpoint=path).converged
        path.unlink()


def test_bad_files_and_paths_fail_before_any_engine_starts(path, tmp_path):
    interrupt(learner(), path, 1)
    for content in (path.read_bytes()[:-100], b"", b"date,price\n"):
        path.write_bytes(content)
        with pytest.raises(dc.InputError, match="damaged"):
            dc.solve(learner(), checkpoint=path, cluster="never looked at")
        assert path.read_bytes() == content
    for bad in (tmp_path, tmp_path / "no" / "file", "", True):
        with pytest.raises(dc.InputError, match=r"cannot write|needs the path"):
            dc.solve(learner(), checkpoint=bad, cluster="never looked at")


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
@pytest.mark.slow
def test_a_signal_while_saving_keeps_the_last_checkpoint(name, path):
    code = f"""if True:
        import os, signal, distcomp as dc
        from tests.storage import kept
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def arm(record):
            if record.epoch == 1:
                os.fsync = lambda _: signal.raise_signal(signal.{name})
        dc.solve(kept.problem(), checkpoint={str(path)!r}, callback=arm)
    """
    done = subprocess.run([sys.executable, "-c", code], env=bare_environment(), capture_output=True)
    assert done.returncode == -getattr(signal, name), done.stderr
    seen = []
    result = dc.solve(kept.problem(), checkpoint=path, callback=seen.append)
    assert seen[0].epoch == 2
    assert_same(result, dc.solve(kept.problem()))
