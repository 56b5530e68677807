import numpy as np
import pandas as pd
import pytest

from distcomp.core.errors import InputError
from distcomp.io import read_returns

DAYS = pd.to_datetime(["2024-01-30", "2024-01-31", "2024-02-01"])
MONTHS = pd.to_datetime(["2023-11-01", "2023-12-01", "2024-01-01"])
YFINANCE = (
    "Price,Adj Close,Adj Close,Close,Close,Open,Open,Volume,Volume\n"
    "Ticker,LOW,KO,LOW,KO,LOW,KO,LOW,KO\nDate,,,,,,,,\n"
    "2024-01-15,100,50,200,80,100,40,5000,7000\n2024-01-16,110,45,250,60,150,50,6000,8000\n"
)
QUOTES = "Date,Open,High,Low,Close,Volume\n2024-01-15,9,12,8,10,500\n2024-01-16,9,12,8,11,700\n"


def newest_first(dates, header="Date;A"):
    rows = [f"{date};{price}" for date, price in zip(dates, (100, 110, 99), strict=True)]
    return "\n".join([header, *reversed(rows)])


@pytest.mark.parametrize("header", ["Date;A", ";A"])
@pytest.mark.parametrize(
    ("written", "dates"),
    [
        *[
            (DAYS.strftime(form), DAYS)
            for form in (
                *("%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%y/%m/%d", "%d-%b-%y", "%d%b%Y"),
                *("%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%d 00:00:00+09:00", "%m/%d/%Y 12:00:00 AM"),
            )
        ],
        *[(MONTHS.strftime(form), MONTHS) for form in ("%Y%m", "%Y-%m", "%b-%y", "%YM%m", "%m/%Y")],
        (["30 janv. 2024", "31 janv. 2024", "1 févr. 2024"], DAYS),
        ([45321, 45322, 45323], DAYS),
        ([1706572800, 1706659200, 1706745600], DAYS),
        ([2021, 2022, 2023], pd.to_datetime(["2021", "2022", "2023"])),
        (["12/31/48", "12/31/49", "12/31/50"], pd.date_range("1948", periods=3, freq="YE")),
    ],
)
def test_prices_are_sorted_by_dates_in_any_spelling(saved, header, written, dates):
    returns = read_returns(saved(newest_first(written, header)), prices=True)
    assert list(returns.columns) == ["A"]
    assert list(returns.index) == list(dates[1:])
    np.testing.assert_allclose(returns["A"], [0.1, -0.1])


@pytest.mark.parametrize(
    ("header", "written", "last"),
    [
        ("Jahr;Monat;A", ["2023;11", "2023;12", "2024;1"], "2024-01-01"),
        ("Year;Month;A", ["2023;Nov", "2023;Dec", "2024;Jan"], "2024-01-01"),
        ("Year;Quarter;A", ["2023;Q4", "2024;Q1", "2024;Q2"], "2024-04-01"),
        ("Date;Time;A", [f"2024-01-15;{h}:30" for h in (9, 10, 11)], "2024-01-15 11:30"),
    ],
)
def test_dates_over_several_columns(saved, header, written, last):
    returns = read_returns(saved(newest_first(written, header)), prices=True)
    assert returns.index[-1] == pd.Timestamp(last)
    np.testing.assert_allclose(returns, [[0.1], [-0.1]])


def test_unclear_day_and_month_are_refused_where_they_change_the_order(saved):
    path = saved(newest_first(["11/01/2024", "12/01/2024", "01/02/2024"]))
    with pytest.raises(InputError, match=r"--day-first or --month-first \(day_first="):
        read_returns(path, prices=True)
    np.testing.assert_allclose(read_returns(path, prices=True, day_first=True), [[0.1], [-0.1]])
    by_month = read_returns(path, prices=True, day_first=False)
    np.testing.assert_allclose(by_month, [[1 / 99], [0.1]])


def test_unclear_day_and_month_are_reported_where_they_change_nothing(saved):
    returns = read_returns(saved(newest_first(MONTHS.strftime("%d/%m/%Y"))), prices=True)
    assert list(returns.index) == list(MONTHS[1:])
    assert "--month-first" in returns.attrs["summary"]


def test_prices_under_unreadable_dates_need_an_order(saved):
    path = saved(newest_first(["15 sty 2024", "16 sty 2024", "17 sty 2024"]))
    with pytest.raises(InputError, match="--no-dates"):
        read_returns(path, prices=True)
    np.testing.assert_allclose(read_returns(path, prices=True, dates=False).iloc[0], 11 / 99)


def test_prices_follow_a_falling_count_of_days(saved):
    returns = read_returns(saved(newest_first([739266, 739267, 739268])), prices=True)
    np.testing.assert_allclose(returns, [[0.1], [-0.1]])


def test_prices_that_resemble_dates_stay_assets(saved):
    text = "Date,Gold,Nikkei,DIA\n2024-01-15,2020,35901,375\n2024-01-16,2024,35902,376\n"
    assert list(read_returns(saved(text), prices=True).columns) == ["Gold", "Nikkei", "DIA"]


@pytest.mark.parametrize(
    "cells",
    ['"1,000.0";"1,100.00"', "1.000,0;1.100,00", "1 000;1\u202f100", "1'000;1'100", "$10;$11"],
)
def test_thousands_and_currencies(saved, cells):
    first, second = cells.split(";")
    text = f"Date;A\n2024-01-15;{first}\n2024-01-16;{second}\n"
    np.testing.assert_allclose(read_returns(saved(text), prices=True), [[0.1]])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"LOW": 0.1, "KO": -0.1}),
        ({"columns": "close"}, {"LOW": 0.25, "KO": -0.25}),
        ({"columns": "Open,KO"}, {"KO": 0.25}),
        ({"columns": ["LOW"]}, {"LOW": 0.1}),
        ({"exclude": "low"}, {"KO": -0.1}),
    ],
)
def test_yfinance_header(saved, options, expected):
    returns = read_returns(saved(YFINANCE), prices=True, **options)
    assert returns.iloc[0].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("prices", [False, True])
def test_quote_fields_are_not_five_assets(saved, prices):
    with pytest.raises(InputError, match="--columns Close"):
        read_returns(saved(QUOTES), prices=prices)
    chosen = read_returns(saved(QUOTES), prices=True, columns="close")
    assert chosen.iloc[0].to_dict() == pytest.approx({"Close": 0.1})


@pytest.mark.parametrize(
    "text", ["A,B\n100.5,20\n101.5,21\n", "A,B\n1.01,0.99\n0.98,1.02\n1.00,1.03\n1.02,0.97\n"]
)
def test_prices_are_not_taken_for_returns_unless_the_user_insists(saved, text):
    with pytest.raises(InputError, match=r"look like prices.*prices=True.*assume_returns=True"):
        read_returns(saved(text))
    assert read_returns(saved(text), assume_returns=True).shape[1] == 2


def test_one_column_of_prices_among_returns_is_found(saved):
    rows = [f"{(-1) ** n * 0.01},{(-1) ** n * 0.02},{12 + n / 10}" for n in range(12)]
    with pytest.raises(InputError, match="values in 'C' look like prices"):
        read_returns(saved("\n".join(["A,B,C", *rows])))


def test_a_return_spans_dropped_prices(saved):
    text = "Date,A\n2024-01-15,100\n2024-01-16,.\n2024-01-17,120\n"
    returns = read_returns(saved(text), prices=True, missing="drop-rows")
    np.testing.assert_allclose(returns, [[0.2]])
