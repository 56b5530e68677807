"""The published files, each against a plain reader that is told where the table is."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_svmlight_file

from distcomp.core.errors import InputError
from distcomp.io import read_labelled, read_returns

REGIONS = ["Asia_Pacific_ex_Japan", "Europe", "Global", "Global_ex_US", "Japan", "North_America"]
SORTS = ["INV", "ME", "OP"]


def assert_same(returns, expected):
    assert list(returns.columns) == [name.strip() for name in expected.columns]
    np.testing.assert_allclose(returns, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("sort", SORTS)
@pytest.mark.parametrize("region", REGIONS)
def test_paper_text(real_data, region, sort):
    path = real_data / f"returns/paper/{region}_{sort}.txt"
    returns = read_returns(path)
    assert returns.shape == (7240, 25)
    assert returns.index[0] == pd.Timestamp("1990-07-02")
    np.testing.assert_array_equal(returns, np.loadtxt(path)[:, 1:])


@pytest.mark.parametrize("sort", SORTS)
def test_paper_arrays(real_data, sort):
    path = real_data / f"returns/paper/100_{sort}.npz"
    with pytest.raises(InputError, match="missing values"):
        read_returns(path)
    with np.load(path) as arrays:
        raw = arrays["data"]
    assert raw.shape == (13781, 100)
    complete = raw[(raw != -99.99).all(axis=1)]
    np.testing.assert_array_equal(read_returns(path, missing="drop-rows"), complete)


@pytest.mark.parametrize(
    ("name", "table", "lines_above", "shape"),
    [
        ("edited/100_Portfolios_10x10_Daily_excel_cut.CSV", None, 1, (1259, 100)),
        ("edited/100_Portfolios_ME_OP_10x10_monthly.CSV", None, 0, (676, 100)),
        ("published/25_Portfolios_5x5_CSV.zip", None, 15, (1198, 25)),
        ("published/49_Industry_Portfolios.CSV", None, 11, (1074, 49)),
        (
            "published/49_Industry_Portfolios.CSV",
            "equal weighted returns -- annual",
            2260,
            (89, 49),
        ),
        ("published/F-F_Research_Data_Factors.txt", None, 3, (1115, 4)),
        ("published/F-F_Research_Data_Factors.txt", "annual", 1121, (92, 4)),
        ("published/Japan_25_Portfolios_ME_BE-ME_Daily.csv", None, 18, (9370, 25)),
        ("published/Japan_25_Portfolios_ME_BE-ME_Daily.csv", 2, 9393, (9370, 25)),
    ],
)
def test_library_tables(real_data, name, table, lines_above, shape):
    path = real_data / "returns" / name
    separator = r"\s+" if name.endswith("txt") else ","
    raw = pd.read_csv(path, sep=separator, skiprows=lines_above, nrows=shape[0], index_col=0)
    assert raw.shape == shape
    returns = read_returns(path, table, missing="drop-rows")
    assert_same(returns, raw[(raw > -99.99).all(axis=1)])
    assert returns.index.is_monotonic_increasing


def test_workbook_of_prices(real_data):
    path = real_data / "prices/b3_utilities_adjclose.xlsx"
    returns = read_returns(path, prices=True)
    assert returns.shape == (1388, 12)
    assert_same(returns, pd.read_excel(path, index_col=0, engine="openpyxl").pct_change()[1:])


def test_prices_with_a_late_listing(real_data):
    path = real_data / "prices/semicolon_6tickers_daily.csv"
    with pytest.raises(InputError, match="look like prices"):
        read_returns(path)
    returns = read_returns(path, prices=True, missing="drop-rows")
    assert returns.shape == (1323, 6)
    assert_same(returns, pd.read_csv(path, sep=";", index_col=0).dropna().pct_change()[1:])


def test_yfinance(real_data):
    path = real_data / "prices/yfinance_multiheader_5tickers_hourly.csv"
    returns = read_returns(path, prices=True)
    assert returns.shape == (28, 5)
    assert_same(returns, pd.read_csv(path, header=[0, 1], index_col=0)["Close"].pct_change()[1:])


def test_french_quotes_newest_first(real_data):
    path = real_data / "prices/investing_fr_DAX_decimal_comma.csv"
    with pytest.raises(InputError, match="--columns Dernier"):
        read_returns(path, prices=True)
    returns = read_returns(path, prices=True, columns="dernier")
    raw = pd.read_csv(path, decimal=",", thousands=".")
    assert_same(returns, raw[["Dernier"]][::-1].pct_change()[1:])
    assert list(returns.index[[0, -1]]) == list(pd.to_datetime(["2018-01-03", "2024-11-28"]))


def test_adult(real_data):
    path = real_data / "labelled/adult.data"
    data = read_labelled(path, -1, missing="drop-rows", group=9)
    raw = pd.read_csv(path, header=None, skipinitialspace=True, na_values="?").dropna()
    assert data.X.shape == (30162, 104)
    assert (data.y.tolist(), data.groups.tolist()) == (raw[14].tolist(), raw[9].tolist())
    expected = pd.get_dummies(raw.drop(columns=14), prefix_sep="=").rename(columns=str)
    np.testing.assert_array_equal(data.X, expected[data.encoder.feature_names].astype(float))


def test_spambase(real_data):
    path = real_data / "labelled/spambase.data"
    data = read_labelled(path, -1)
    assert data.X.shape == (4601, 57)
    np.testing.assert_array_equal(np.c_[data.X, data.y], np.loadtxt(path, delimiter=","))


@pytest.mark.parametrize(("name", "shape"), [("a9a.t", (16281, 122)), ("heart_scale", (270, 13))])
def test_libsvm(real_data, name, shape):
    data = read_labelled(real_data / "labelled" / name)
    features, labels = load_svmlight_file(real_data / "labelled" / name)
    assert data.X.shape == shape
    np.testing.assert_array_equal(data.X.toarray(), features.toarray())
    np.testing.assert_array_equal(data.y, labels)
