"""Bad and ambiguous input gets one line that names the cause and what settles it."""

import gzip
import io
import pickle
import re

import numpy as np
import pytest

from distcomp.core.errors import InputError
from distcomp.io import limits, read_labelled, read_returns

CSV = "Date,A,B\n2024-01-15,0.5,-1.25\n2024-01-16,-0.75,2.5\n"
LAST = "2024-01-18,1.5,0.25\n"
ACCENTS = "é,è,à,ù,ç,ô\n1,2,3,4,5,6\n".encode()

BAD_FILES = {
    "empty": ("", "empty"),
    "blank": ("\n \n", "no rows"),
    "header only": ("Date,A,B\n", "no rows"),
    "binary": (bytes(range(256)) * 4, "binary"),
    "pickle": (pickle.dumps([1.0] * 9), "pickle"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(99), "no workbook, or a damaged"),
    "cut gzip": (gzip.compress(CSV.encode())[:-12], "cut short"),
    "cut row": (CSV + "2024-01-17,0.1", "line 4 has 2 cells"),
    "cut date": (CSV + "2024-01-", "line 4 has 1 cell"),
    "cut quote": (CSV + '2024-01-17,"0.1","0.2', "line 4 ends inside quotes"),
    "long row": (CSV + "2024-01-17,0,1,0,2\n" + LAST, "line 4 has 5 cells"),
    "short row after a gap": (CSV + "\n2024-01-17,0.1\n" + LAST, "line 5 has 2 cells"),
    "words after a gap": (CSV + "\n2024-01-17,abc,def\n" + LAST, "line 5, column 'A' holds 'abc'"),
    "remark among rows": (CSV + "market closed,,\n" + LAST, "line 4.*market closed"),
    "word in the first row": (CSV.replace("0.5", "0.5x"), "line 2, column 'A' holds '0.5x'"),
    "impossible date": (CSV + "2024-02-30,0.1,0.2\n", "line 4.*not a date"),
    "infinity": (CSV.replace("2.5", "inf"), "line 3, column 'B'.*not finite"),
    "stray byte": (ACCENTS + b"\xe9", "line 3 is not UTF-8"),
    "two decimal marks": ("A;B\n0.5;0,2\n-0.25;0.1\n", "'0,2'.*--decimal"),
    "too many names": (CSV.replace("B", "B,C"), "4 names but line 2 has 3"),
    "too few names": (CSV.replace(",B", ""), "lack a name"),
    "repeated pair": ("Date,Id,R\n" + 2 * "2024-01-15,A,0.1\n2024-01-15,B,0.2\n", "both for"),
    "transposed": ("Fund,2024-01-15,2024-01-16\nA,0.1,-0.2\nB,0.2,0.1\n", "transpose"),
    "only dates": ("Date\n2024-01-15\n2024-01-16\n", "no assets"),
    "bad first table": ("Made,By,Size\n2024-01-01,R2,5\n\n" + CSV, "table 1 of 2; --table"),
    "LIBSVM": ("1 1:0.5 2:1\n", "distcomp fit"),
}


@pytest.mark.parametrize(("content", "cause"), BAD_FILES.values(), ids=BAD_FILES)
def test_bad_file(saved, content, cause):
    path = saved(content)
    with pytest.raises(InputError) as refusal:
        read_returns(path)
    name, _, message = str(refusal.value).partition(": ")
    assert name == str(path)
    assert re.search(cause, message)
    assert message.isprintable()


def test_unreadable_path(tmp_path):
    for path, cause in (
        (tmp_path / "absent.csv", "No such file"),
        (tmp_path, "no .npy or Parquet file"),
    ):
        with pytest.raises(InputError, match=cause):
            read_returns(path)


@pytest.mark.parametrize(
    ("text", "flag", "options", "first_row"),
    [
        ("A;B\n1,234;-2,500\n", "--decimal", {"decimal": ","}, [1.234, -2.5]),
        ("A\tB\n1.234\t-1\n998\t-1\n-5\t1\n", "--decimal", {"decimal": ","}, [1234, -1]),
        ("A,B\n5%,0.02\n", "--percent", {"percent": "fraction"}, [0.05, 0.02]),
        ("600519,600036\n0.1,-0.2\n", "--header", {"header": True}, [0.1, -0.2]),
        ("A,B\n-999,2\n", "--missing", {"sentinels": False}, [-999, 2]),
        ("A,B\n1,10M\n", "--exclude", {"exclude": "B"}, [1]),
        ("D,A,E,B\n2024-01-15,1,2024-01-16,2\n", "--dates", {"dates": "E"}, [1, 2]),
    ],
)
def test_an_option_settles_what_is_ambiguous(saved, text, flag, options, first_row):
    with pytest.raises(InputError, match=flag):
        read_returns(saved(text))
    assert read_returns(saved(text), **options).iloc[0].tolist() == first_row


@pytest.mark.parametrize("mark", ["", "NA", "#N/A", "null", "?", "-99.99", "-999", "nan", "#NV"])
def test_missing_values(saved, mark):
    path = saved(CSV.replace("-1.25", mark) + LAST)
    with pytest.raises(InputError, match=r"'B' \(1\).*--missing drop-rows.*missing='drop-rows'"):
        read_returns(path)
    by_rows = read_returns(path, missing="drop-rows")
    assert by_rows.to_dict("list") == {"A": [-0.75, 1.5], "B": [2.5, 0.25]}
    assert list(by_rows.index.day) == [16, 18]
    by_columns = read_returns(path, missing="drop-columns")
    assert by_columns.to_dict("list") == {"A": [0.5, -0.75, 1.5]}
    assert "dropped 1 column" in by_columns.attrs["summary"]


def test_a_missing_date_is_a_missing_value(saved):
    path = saved(CSV + ",-0.25,1.25\n")
    with pytest.raises(InputError, match=r"'Date' \(1\)"):
        read_returns(path)
    assert len(read_returns(path, missing="drop-rows")) == 2


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (CSV, {"missing": "drop"}, "error, drop-rows, drop-columns"),
        (CSV, {"price": True}, "did you mean 'prices'"),
        (CSV, {"columns": ["C"]}, "Date, A, B"),
        (CSV, {"columns": 3}, "0 to 2"),
        (CSV, {"table": 2}, "no table 2"),
        (CSV, {"encoding": "utf-9"}, "unknown encoding"),
        (CSV, {"separator": "::"}, "one ASCII character"),
        (CSV, {"prices": True}, "must be positive"),
        ("Date,A\n2024-01-15,1.5\n2024-01-15,2\n", {"prices": True}, "two rows of prices for"),
        ("A\n100\n", {"prices": True}, "at least two rows"),
        ("A,B\n1,NA\nNA,2\n", {"missing": "drop-rows"}, "no row is complete; pass --exclude A"),
        ("A,B\n1,NA\nNA,2\n", {"missing": "drop-columns"}, "no row is complete"),
    ],
)
def test_bad_option(saved, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read_returns(saved(text), **options)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_arrays_are_never_unpickled(saved, save):
    stream = io.BytesIO()
    save(stream, np.array([[1.0, None]], dtype=object))
    with pytest.raises(InputError, match="pickled Python objects"):
        read_returns(saved(stream.getvalue()))


@pytest.mark.parametrize(
    "text",
    [
        "1" * (limits.MAX_LINE_LENGTH + 1),
        "1," * limits.MAX_COLUMNS + "1",
        f"1 1:1 {limits.MAX_LIBSVM_INDEX + 1}:1",
        "".join(f"id{n},{n % 2}\n" for n in range(limits.MAX_CATEGORIES + 1)),
    ],
    ids=["line", "columns", "LIBSVM index", "categories"],
)
def test_limits(saved, text):
    with pytest.raises(InputError, match=r"over the limit of .*Parquet or \.npy"):
        read_labelled(saved(text), -1)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_limit_on_unpacked_size(saved, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked size is over the limit"):
        read_returns(saved(pack(b"0.5,-0.5\n" * 200)))
