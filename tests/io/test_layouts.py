"""Every spelling of one small table reads back the same."""

import numpy as np
import pandas as pd
import pytest

from distcomp.io import read_returns

VALUES = [[0.5, -1.25], [-0.75, 2.5], [1.5, 0.25]]
DAYS = ["2024-01-15", "2024-01-16", "2024-01-17"]
HEADER = "Date,A,B\n"
ROWS = "2024-01-15,0.5,-1.25\n2024-01-16,-0.75,2.5\n2024-01-17,1.5,0.25\n"
CSV = HEADER + ROWS
UNDATED = "0.5,-1.25\n-0.75,2.5\n1.5,0.25\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")


def each_line(form, text=CSV):
    return "".join(form.format(line) + "\n" for line in text.splitlines())


DATED = {
    "tabs": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", " "),
    "decimal commas": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "quoted decimal commas": each_line('"{}"', GERMAN.replace(";", '","')),
    "old Mac line ends": CSV.replace("\n", "\r"),
    "doubled carriage returns": CSV.replace("\n", "\r\r\n"),
    "padding": CSV.replace(",", " ,  "),
    "trailing separators": each_line("{},,"),
    "trailing separators on rows only": HEADER + each_line("{},", ROWS),
    "empty first columns": each_line(",,{}"),
    "empty rows": CSV.replace("\n", "\n,,\n\n"),
    "title": "Returns, daily, 2024\n" + CSV,
    "padded title": "Returns,,\n,,\n" + CSV,
    "date as a title": "2024-02-01,,\n" + CSV,
    "report fields": "Report,Returns\nStart,2024-01-15\nAssets,2\n\n" + CSV,
    "comments": "# made 2024-02-01\n" + CSV.replace("2024-01-16", "# a gap\n2024-01-16"),
    "source line": CSV + "Source: a vendor, 2024\n",
    "row count": CSV + "3 rows selected.\n",
    "closing rule": CSV + "-- end of report --\n",
    "copyright": CSV + "\n2024 Copyright, all rights reserved\n",
    "total": CSV + "Total,1.25,1.5\n",
    "statistics": CSV + "\nMean,0.42,0.5\nStd Dev,1.1,1.9\nSharpe,0.4,0.3\n",
    "units row": HEADER + ",%,%\n" + ROWS,
    "group row": ",Equity,Bond\n" + CSV,
    "repeated header": CSV.replace("2024-01-17", HEADER + "2024-01-17"),
    "unnamed dates": ",A,B\n" + ROWS,
    "no name for the dates": "A,B\n" + ROWS,
    "pandas index beside dates": each_line("{}", "," + HEADER + each_line("7,{}", ROWS)),
    "pandas index name row": "Ticker,A,B\nDate,,\n" + ROWS,
    "column of words": "Date,A,B,Currency\n" + each_line("{},EUR", ROWS),
    "margin note": each_line("{},,").replace("2.5,,", "2.5,,see page 2"),
    "rows quoted whole": each_line('"{}"'),
    "cells guarded for Excel": HEADER + each_line('="{}"', ROWS.replace(",", '",="')),
    "Markdown": "|Date|A|B|\n|---|---|---|\n" + each_line("|{}|", ROWS.replace(",", "|")),
    "percent signs": HEADER + ROWS.replace("5,", "5%,").replace("15%", "15").replace("\n", " %\n"),
    "accounting": CSV.replace("-1.25", "(1.25)").replace("-0.75", "\u22120.75"),
    "fixed width with worded dates": (
        "Date              A      B\n15 Jan 2024    0.50  -1.25\n"
        "16 Jan 2024   -0.75   2.50\n17 Jan 2024    1.50   0.25\n"
    ),
}


@pytest.mark.parametrize("text", DATED.values(), ids=DATED)
def test_dated_table(saved, text):
    returns = read_returns(saved(text))
    assert list(returns.columns) == ["A", "B"]
    assert list(returns.index) == list(pd.to_datetime(DAYS))
    np.testing.assert_array_equal(returns, VALUES)


WITHOUT_DATES = {
    "header": ("A,B\n" + UNDATED, ["A", "B"]),
    "no header": (UNDATED, ["0", "1"]),
    "savetxt": ("# A B\n" + UNDATED.replace(",", "e0 "), ["A", "B"]),
    "write.csv": ('"","A","B"\n"1",0.5,-1.25\n"2",-0.75,2.5\n"3",1.5,0.25\n', ["A", "B"]),
    "write.table": ('"A" "B"\n"1" 0.5 -1.25\n"2" -0.75 2.5\n"3" 1.5 0.25\n', ["A", "B"]),
    "index saved twice": (",Unnamed: 0,A,B\n" + each_line("3,8,{}", UNDATED), ["A", "B"]),
    "pandas' numbered columns": ("0,1\n" + UNDATED, ["0", "1"]),
    "scenarios": ("Scenario,A,B\n" + each_line("bull,{}", UNDATED), ["A", "B"]),
    "tickers like missing values": ("NA,INF\n" + UNDATED, ["NA", "INF"]),
    "tickers like dates": ("Mar24,Jun24\n" + UNDATED, ["Mar24", "Jun24"]),
    "tickers like counters": ("T,DIA\n" + UNDATED, ["T", "DIA"]),
    "repeated names": ("A,A\n" + UNDATED, ["A", "A.1"]),
    "name on two lines": ('"A\nfund",B\n' + UNDATED, ["A fund", "B"]),
    "names with spaces": ("Fund A   Fund B\n" + UNDATED.replace(",", "   "), ["Fund A", "Fund B"]),
}


@pytest.mark.parametrize(("text", "names"), WITHOUT_DATES.values(), ids=WITHOUT_DATES)
def test_table_without_dates(saved, text, names):
    returns = read_returns(saved(text))
    assert list(returns.columns) == names
    np.testing.assert_array_equal(returns, VALUES)


@pytest.mark.parametrize("header", ["Date,7203,6758", ",10107,14593", "Date,0.5,1.5", "Day,1,2"])
def test_numbers_as_names(saved, header):
    returns = read_returns(saved(f"{header}\n{ROWS}"))
    assert list(returns.columns) == header.split(",")[1:]
    np.testing.assert_array_equal(returns, VALUES)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8-sig", "Société"),
        ("utf-16", "日本株"),
        ("utf-16-le", "Société"),
        ("cp1252", "Société Générale €"),
        ("cp1251", "Сбербанк обыкновенные акции"),
        ("cp932", "トヨタ自動車の株式"),
    ],
)
def test_encodings(saved, encoding, name):
    returns = read_returns(saved(CSV.replace("A", name).encode(encoding)))
    assert list(returns.columns) == [name, "B"]


@pytest.mark.parametrize(
    ("text", "values"),
    [("0.5", [[0.5]]), ("A\n0,5\n-1,5\n", [[0.5], [-1.5]]), (HEADER + ROWS[:21], VALUES[:1])],
)
def test_one_row_or_column(saved, text, values):
    np.testing.assert_array_equal(read_returns(saved(text)), values)


def test_gaps_in_fixed_width_stay_in_their_column(saved):
    text = "Date       Fund A  Fund B\n20240115            -1.25\n20240116    -0.75    2.50\n"
    returns = read_returns(saved(text), missing="drop-columns")
    assert returns.to_dict("list") == {"Fund B": [-1.25, 2.5]}


@pytest.mark.parametrize(("table", "rows"), [(None, 1), (2, 3), ("2", 3), ("equal WEIGHT", 3)])
def test_tables_are_told_apart_by_structure_not_size(saved, table, rows):
    text = f"Some prose.\n\nValue weighted\n{HEADER}{ROWS[:21]}\nEqual weighted\n{CSV}"
    returns = read_returns(saved(text), table=table)
    assert len(returns) == rows
    assert f"table {1 if table is None else 2} of 2" in returns.attrs["summary"]


def test_summary_is_one_line_on_what_was_read_and_dropped(saved):
    text = "Daily\n" + CSV.replace("-0.75", "NA") + "Total,1,1\n"
    summary = read_returns(saved(text), missing="drop-rows").attrs["summary"]
    for fact in ("2 rows and 2 columns", "2024-01-15 to 2024-01-17", "Daily", "'A' (1)", "Total"):
        assert fact in summary
    assert "\n" not in summary


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#VALUE!"])
def test_an_error_in_the_first_cell_is_missing_and_its_row_no_header(error, tmp_path):
    path = tmp_path / "returns.csv"
    path.write_text(f"A,B\n{error},0.125\n{UNDATED}")
    with pytest.raises(ValueError, match=r"missing values in 1 column: 'A' \(1\), first on line 2"):
        read_returns(path)
