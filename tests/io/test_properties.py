import gzip
import io
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from distcomp.core.arrays import entries
from distcomp.core.errors import InputError
from distcomp.io import read_labelled, read_returns
from distcomp.io.labelled import Labelled

# Drawn numbers need not be plausible returns.
pytestmark = pytest.mark.filterwarnings("ignore::distcomp.DataWarning")

seeded = partial(settings, derandomize=True, deadline=None, database=None)

NAMES = ["AAPL", "Mkt-RF", "^GSPC", "Société", "ME1 BM2", "7203.T", "T", "Lo 10", "a, b", "=x"]
DATE_FORMS = ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%b %d, %Y"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "data"


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=5, unique=True))
    shape = (draw(st.integers(1, 8)), len(names))
    values = draw(arrays(np.int64, shape, elements=st.integers(-9000, 9000))) / 100
    # A return below zero tells these from prices.
    values[0] = -np.abs(values[0]) - 0.25
    dates = pd.date_range("2019-12-28", periods=shape[0], name="Date")
    return pd.DataFrame(values.round(2), dates, names)


@st.composite
def texts(draw, table, dated=None):
    dated = draw(st.booleans()) if dated is None else dated
    separator, decimal = draw(st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", "  "]))
    if separator == " ":
        text = table.to_string(float_format="{:7.2f}".format, col_space=9, index=dated)
    else:
        text = table.to_csv(
            sep=separator,
            decimal=decimal,
            date_format=draw(st.sampled_from(DATE_FORMS)),
            index=dated,
            quoting=draw(st.sampled_from([0, 1])),
        )
        text = text.replace("\n", draw(st.sampled_from(["\n", f"{separator}\n", "\n\n"])))
    before = draw(st.sampled_from(["", "\n", "Made from the 2024 database.\n\nDaily returns\n"]))
    after = draw(st.sampled_from(["", "\n\n", "\n\nCopyright 2024 A. N. Author\n"]))
    return (before + text + after).replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r"])))


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", content)
    return stream.getvalue()


@seeded(max_examples=150)
@given(table=tables(), dated=st.booleans(), data=st.data())
def test_a_table_written_as_text_reads_back_the_same(path, table, dated, data):
    encoding = data.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    pack = data.draw(st.sampled_from([bytes, gzip.compress, zipped]))
    path.write_bytes(pack(data.draw(texts(table, dated)).encode(encoding)))
    returns = read_returns(path)
    assert list(returns.columns) == list(table.columns)
    np.testing.assert_array_equal(returns, table)
    assert list(returns.index) == list(table.index if dated else range(len(table)))


@seeded(max_examples=15)
@pytest.mark.parametrize("form", ["xlsx", "parquet", "npy", "npz"])
@given(table=tables())
def test_a_table_written_in_binary_reads_back_the_same(path, form, table):
    # A workbook would take this name for a formula.
    table = table.rename(columns={"=x": "x"})
    with path.open("wb") as stream:
        if form.startswith("np"):
            (np.save if form == "npy" else np.savez)(stream, table.to_numpy())
        else:
            (table.to_excel if form == "xlsx" else table.to_parquet)(stream)
    returns = read_returns(path)
    np.testing.assert_array_equal(returns, table)
    assert form.startswith("np") or returns.to_dict() == table.to_dict()


PIECES = [
    *'",;\t\n\r #%(-.:\0',
    "NA",
    "1e999",
    "Date",
    "Year",
    "Time",
    "2024",
    "1:2",
    "\u0663",
    "²",
]
READERS = [
    read_returns,
    partial(read_returns, prices=True, missing="drop-rows"),
    partial(read_labelled, target=-1, missing="drop-columns"),
]


@seeded(max_examples=150)
@given(table=tables(), data=st.data())
def test_damaged_text_raises_only_input_errors(path, table, data):
    libsvm = st.just("+1 1:0.5 3:2\n-1 2:1.5\n")
    text = data.draw(st.one_of(texts(table), texts(table.abs()), libsvm))
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(text)))
        end = start + data.draw(st.sampled_from([0, 1, 4, 10, 1000]))
        text = text[:start] + data.draw(st.sampled_from(PIECES) | st.text(max_size=3)) + text[end:]
    path.write_bytes(text.encode())
    for read in READERS:
        try:
            found = read(path)
        except InputError as error:
            assert str(error).isprintable()
            # A cause would be some other error that the reader only dressed up.
            assert error.__cause__ is None
        else:
            features = found.X if isinstance(found, Labelled) else found.to_numpy()
            assert features.shape[0] and np.isfinite(entries(features)).all()
            if isinstance(found, Labelled):
                assert len(found.y) == features.shape[0] and not pd.isna(found.y).any()
                assert features.shape[1] == len(found.encoder.feature_names)
