import argparse
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from distcomp.cli.reading import add_reading_options, read_labelled_from, read_returns_from
from distcomp.core.errors import InputError
from distcomp.io import read_labelled, read_returns

FRAME = pd.DataFrame(
    {"A": [0.5, -0.75], "B": [-1.25, 2.5]}, pd.date_range("2024-01-15", periods=2, name="Date")
)


def test_workbook_sheets_are_tables(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Made by hand", "In percent"]}).to_excel(book, index=False)
        FRAME.to_excel(book, sheet_name="Daily", startrow=3, startcol=2)
        (2 * FRAME).to_excel(book, sheet_name="Geared")
    first = read_returns(path)
    assert first.to_dict() == FRAME.to_dict()
    assert "table 1 of 2, 'Daily'" in first.attrs["summary"]
    assert read_returns(path, table="geared").to_dict() == (2 * FRAME).to_dict()


@pytest.mark.parametrize("write", ["to_csv", "to_excel", "to_parquet"])
@pytest.mark.parametrize("by_ticker", [False, True])
def test_fields_and_tickers_in_either_order(tmp_path, write, by_ticker):
    quotes = pd.concat({"Open": FRAME + 20, "Close": FRAME + 10}, axis=1)
    if by_ticker:
        quotes = quotes.swaplevel(axis=1).sort_index(axis=1)
    getattr(quotes, write)(path := tmp_path / "quotes.xlsx")
    returns = read_returns(path, prices=True)
    assert returns.iloc[0].to_dict() == pytest.approx({"A": 9.25 / 10.5 - 1, "B": 12.5 / 8.75 - 1})


def test_zip_of_several_files(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "data.zip", "w") as archive:
        archive.writestr("README.txt", "Version 2")
        archive.writestr("__MACOSX/._daily.csv", b"\0\5")
        archive.writestr("daily.csv", FRAME.to_csv())
        archive.writestr("geared.csv", (2 * FRAME).to_csv())
    assert read_returns(path).to_dict() == FRAME.to_dict()
    assert read_returns(path, table="geared").to_dict() == (2 * FRAME).to_dict()


def test_npz_arrays_are_tables(tmp_path):
    np.savez(path := tmp_path / "data.npz", y=[0, 1], X=FRAME.to_numpy("f4"), other=np.eye(2))
    np.testing.assert_array_equal(read_returns(path, table="other"), np.eye(2))
    data = read_labelled(path, "y")
    np.testing.assert_array_equal(data.X, FRAME)
    assert data.y.tolist() == [0, 1]


def test_nan_in_an_array_is_named_by_row_and_column(tmp_path):
    np.save(path := tmp_path / "data.npy", [[0.1, 0.2], [-0.3, np.nan]])
    with pytest.raises(InputError, match=r"'1' \(1\), first on row 2"):
        read_returns(path)


def parse(arguments, returns):
    parser = argparse.ArgumentParser()
    parser.add_argument("file")
    parser.add_argument("--target")
    add_reading_options(parser, returns=returns)
    return parser.parse_args(arguments)


def test_command_reads_standard_input_and_says_what_it_read(monkeypatch, capsys):
    piped = "Date;A;B, Inc;C\n02/01/2024;10;20;1\n01/02/2024;11;15;1\n".encode("utf-16")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(piped)))
    options = ["--prices", "--day-first", "--columns", "b, inc", "--columns", "a,3"]
    returns, _ = read_returns_from(parse(["-", *options], returns=True))
    assert returns.iloc[0].to_dict() == pytest.approx({"B, Inc": -0.25, "A": 0.1, "C": 0})
    assert capsys.readouterr() == ("", returns.attrs["summary"] + "\n")
    assert "standard input: 1 row and 3 columns, 2024-02-01" in returns.attrs["summary"]


def test_command_reads_labelled_rows(saved, capsys):
    path = saved("id,zone,x,y\n1,7,0.5,no\n2,9,1.5,yes\n")
    arguments = [str(path), "--target", "-1", "--exclude", "id", "--categorical", "zone"]
    data = read_labelled_from(parse(arguments, returns=False), group="id")
    assert data.X.tolist() == [[1, 0, 0.5], [0, 1, 1.5]]
    assert data.groups.tolist() == [1, 2]
    assert "to predict 'y'" in capsys.readouterr().err
