"""Polars and pyarrow tables and datasets, and CuPy arrays, wherever an array is taken."""

import os
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import dataset, parquet
from scipy import sparse

import distcomp as dc
from distcomp.data.shards import TableSource
from distcomp.sklearn import RiskAverseClassifier, RiskAverseRegressor
from tests.data.test_files import everything
from tests.gpu.conftest import cupy  # noqa: F401

pl = pytest.importorskip("polars")

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(0.1, 1.0, (300, 3))
Y = np.where(RANDOM.logistic(size=300) < X @ [1, -1, 0.5], "yes", "no")
GROUPS, WEIGHTS = np.repeat(["n", "s"], 150), RANDOM.integers(1, 4, 300)
DAYS = [date(2020, 1, 1) + timedelta(k) for k in range(300)]
NAMES = ["a", "b", "c"]
FEATURES = pa.table({"day": DAYS, **dict(zip(NAMES, X.T, strict=True))})
WHOLE = FEATURES.append_column("y", [Y]).append_column("g", [GROUPS]).append_column("w", [WEIGHTS])
KINDS = {
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
    "table": lambda table: pa.concat_tables([table[:7], table[7:]]),
    "batch": lambda table: table.to_batches()[0],
    "dataset": dataset.dataset,
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def assert_same(problem, expected, names=(*NAMES, "intercept"), **where):
    result = dc.solve(problem, **where)
    assert_allclose(result.x, dc.solve(expected).x, atol=1e-9)
    assert list(result.weights) == list(names)


@every_kind
def test_weights_have_the_columns_names_and_a_date_is_no_asset(kind):
    assert_same(dc.models.portfolio(kind(FEATURES)), dc.models.portfolio(X), NAMES)


@pytest.mark.parametrize("kind", [*KINDS.values(), pa.Table.to_pandas], ids=[*KINDS, "pandas"])
def test_targets_groups_and_weights_are_columns_or_arrays_in_any_mixture(kind):
    arrays = {"y": Y, "g": GROUPS, "w": WEIGHTS}
    expected = dc.models.fair_classifier(X, Y, GROUPS, 0.01, sample_weight=WEIGHTS)
    for named in ("ygw", "yg", "y", "g", "w"):
        table = kind(WHOLE.select(["day", *NAMES, *named]))
        y, groups, weights = (name if name in named else arrays[name] for name in "ygw")
        assert_same(
            dc.models.fair_classifier(table, y, groups, 0.01, sample_weight=weights), expected
        )
    weighted = dc.models.portfolio(kind(WHOLE.drop(["y", "g"])), sample_weight="w")
    assert_same(weighted, dc.models.portfolio(X, sample_weight=WEIGHTS), NAMES)


@pytest.mark.parametrize(
    "y",
    [
        pl.Series(Y),
        pl.Series(Y, dtype=pl.Categorical),
        pl.DataFrame({"y": Y}),
        pl.DataFrame({"y": pl.Series(Y, dtype=pl.Enum(["yes", "no"]))}),
        pa.chunked_array([Y]),
        pl.Series(Y == "yes"),
    ],
)
def test_a_target_is_a_series_or_a_table_of_one_column(y):
    assert_same(dc.models.risk_averse(pl.from_arrow(FEATURES), y), dc.models.risk_averse(X, Y))


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("dtype", [pl.Array(pl.Float64, 2), pl.List(pl.Float64)])
def test_a_column_of_lists_gives_a_feature_for_each_entry(tmp_path, dtype, stored):
    lists, y = pl.Series(X[:, :2].tolist(), dtype=dtype), pl.Series(Y, dtype=pl.Categorical)
    frame = pl.DataFrame({"e": lists, "y": y, "c": X[:, 2]})
    frame.write_parquet(tmp_path / "a.parquet", row_group_size=70)
    source = dc.data.from_files(tmp_path, "y") if stored else dc.data.from_table(frame, "y")
    assert source.columns == ("e[0]", "e[1]", "c")
    for rows, found in (
        (slice(5, 200), source.read(5, 200)),
        ([250, 3], source.take(np.array([250, 3]))),
    ):
        assert_array_equal(found[0], X[rows])
        assert_array_equal(found[1], Y[rows])


def test_columns_are_chosen_and_left_out():
    source = dc.data.from_table(WHOLE, "y", columns=["c", "a"])
    assert source.columns == ("c", "a")
    assert_array_equal(everything(source)[0], X[:, [2, 0]])
    assert dc.data.from_table(WHOLE, "y", exclude=["g", -1, "b"]).columns == ("a", "c")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (WHOLE, {"target": "y"}, "column 'g' of the table holds text.*exclude="),
        (WHOLE, {"columns": ["a", "bb"]}, "unknown column 'bb' .did you mean 'b'"),
        (WHOLE, {"exclude": "z"}, "unknown column 'z'"),
        (WHOLE, {"columns": "day"}, "'day', which holds dates"),
        (WHOLE[:0], {}, "has no rows"),
        (FEATURES.select(["day"]), {}, "no columns to use as features"),
        (pa.table({"e": [[1.0, 2.0], [3.0]]}), {}, "no list of 2 numbers at row 1, column 'e'"),
        (pa.table({"e": [[1.0, 2.0], None]}), {}, "no list of 2 numbers at row 1, column 'e'"),
        (pa.table({"e": [["x"]]}), {}, "column 'e' of the table holds list"),
        (pl.DataFrame({"s": [{"a": 1}]}), {}, "column 's' of the table holds struct"),
        (pd.DataFrame({"m": [1, "x"]}), {}, "cannot read this DataFrame"),
        (X, {}, "must be a data frame or a dataset, not ndarray"),
    ],
)
def test_unusable_tables_are_refused_by_name(table, options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.data.from_table(table, **options).load()


@every_kind
def test_levels_and_policy_evaluation_never_see_a_date(kind):
    def mean_of(rows):
        return dc.level(lambda x, batch: batch.mean(0), lambda x, batch: np.eye(3), rows).source

    assert_array_equal(everything(mean_of(kind(FEATURES)))[0], X)
    # A level may use its rows as indices.
    indices = mean_of((kind(pa.table({"i": np.arange(30), "j": np.arange(30)})),))
    assert_array_equal(everything(indices)[0], np.arange(30).repeat(2).reshape(30, 2), strict=True)
    rewards = np.arange(299)
    tables = kind(FEATURES[:-1]), kind(FEATURES[1:]), kind(pa.table({"r": rewards}))
    expected = dc.models.policy_evaluation(X[:-1], X[1:], rewards, 0.9)
    assert_same(dc.models.policy_evaluation(*tables, 0.9), expected, NAMES)


@every_kind
def test_the_estimators_never_see_a_date(kind):
    for estimator, y in ((RiskAverseClassifier, Y), (RiskAverseRegressor, WEIGHTS)):
        fitted, expected = estimator().fit(kind(FEATURES), pl.Series(y)), estimator().fit(X, y)
        assert fitted.feature_names_in_.tolist() == NAMES
        assert_allclose(fitted.coef_, expected.coef_)
        assert fitted.score(kind(FEATURES), y) == pytest.approx(expected.score(X, y))


@pytest.mark.parametrize("form", ["parquet", "ipc"])
def test_workers_read_a_partitioned_dataset_themselves(
    tmp_path, two_workers, monkeypatch, form, large
):
    table = WHOLE.set_column(
        4, "y", WHOLE["y"].cast(pa.string_view() if form == "ipc" else pa.string())
    )
    for key, part in (("n", table[:150]), ("s", table[150:])):
        dataset.write_dataset(part.drop("g"), tmp_path / f"g={key}", format=form)
    files = dataset.dataset(tmp_path, format=form, partitioning="hive")
    picked = dc.data.from_table(files, "y", groups="g", weights="w").take(np.array([200, 1]))
    assert [each.tolist() for each in picked] == [
        each[[200, 1]].tolist() for each in (X, Y, GROUPS)
    ]
    monkeypatch.delattr(TableSource, "pieces")
    problem = dc.models.fair_classifier(files, "y", "g", 0.01, sample_weight="w")
    expected = dc.models.fair_classifier(X, Y, GROUPS, 0.01, sample_weight=WEIGHTS)
    assert_same(problem, expected, cluster=two_workers)


def test_a_dataset_keeps_its_filter_and_notices_a_rewritten_file(tmp_path):
    parquet.write_table(FEATURES, path := tmp_path / "a.parquet")
    files = dataset.dataset(tmp_path)
    filtered = dc.data.from_table(files.filter(dataset.field("a") > 0))
    assert_array_equal(everything(filtered)[0], X[X[:, 0] > 0])
    with pytest.raises(dc.InputError, match=r"X is a dataset.*name its columns"):
        dc.models.risk_averse(files, Y)
    source = dc.data.from_table(files)
    parquet.write_table(FEATURES[:10], path)
    os.utime(path, (0, 0))
    with pytest.raises(dc.InputError, match=r"a\.parquet has changed"):
        source.load()


def test_cupy_arrays_are_taken_like_any_other(cupy):  # noqa: F811
    y, put = 1.0 * (Y == "yes"), cupy.asarray
    problem = dc.models.risk_averse(put(X), put(y), sample_weight=put(WEIGHTS))
    expected = dc.solve(dc.models.risk_averse(X, y, sample_weight=WEIGHTS))
    assert_array_equal(dc.solve(problem).x, expected.x)
    fitted = RiskAverseClassifier().fit(put(X), put(y))
    assert_array_equal(fitted.predict(put(X)), RiskAverseClassifier().fit(X, y).predict(X))
    # Looking for CuPy's arrays must not trip over a format that has no `data`.
    assert dc.solve(dc.models.portfolio(sparse.dok_array(X))).converged
