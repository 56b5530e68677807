import json

import pytest
from scipy import sparse

from distcomp.core.errors import InputError
from distcomp.io import Encoder, read_labelled, read_new_rows

HEADER = "age,city,label,score\n"
ROWS = "30,Oslo,yes,0.5\n41,New York,no,-1.5\n52,Oslo,no,2.5\n"
X = [[30, 0, 1, 0.5], [41, 1, 0, -1.5], [52, 0, 1, 2.5]]


@pytest.fixture
def encoder_of(saved):
    def fit(text, target=2):
        encoder = read_labelled(saved(text, "fitted"), target).encoder
        return Encoder.from_json(json.loads(json.dumps(encoder.to_json(), sort_keys=True)))

    return fit


@pytest.mark.parametrize("target", ["label", " LABEL", 2, -2, "-2"])
def test_text_is_encoded_and_the_target_found(saved, target):
    data = read_labelled(saved(HEADER + ROWS), target, group="city")
    assert data.X.tolist() == X
    assert data.y.tolist() == ["yes", "no", "no"]
    assert data.groups.tolist() == ["Oslo", "New York", "Oslo"]
    assert data.encoder.feature_names == ["age", "city=New York", "city=Oslo", "score"]


def test_dates_and_a_saved_index_are_not_features(saved):
    data = read_labelled(saved(",day,x,y\n0,2024-01-15,0.5,1\n1,2024-01-16,1.5,0\n"), "y")
    assert data.encoder.feature_names == ["x"]


@pytest.mark.parametrize("header", ["", "price,doors,seats,class\n"])
@pytest.mark.parametrize("step", [1, -1])
def test_categories_among_which_some_are_numbers(saved, header, step):
    rows = [
        f"{price},{doors},{seats},{price == 'low'}\n"
        for price in ("low", "high")
        for doors in ("2", "3", "5more")
        for seats in ("2", "more")
    ]
    data = read_labelled(saved(header + "".join(rows[::step])), -1)
    assert data.X.sum(axis=0).tolist() == [6, 6, 4, 4, 4, 6, 6]


@pytest.mark.parametrize("header", ["", "class,cap,odour\n"])
def test_a_table_without_numbers(saved, header):
    data = read_labelled(saved(header + "p,x,s\ne,x,y\ne,b,s\n"), 0)
    assert data.y.tolist() == ["p", "e", "e"]


@pytest.mark.parametrize(
    "text",
    [
        '18.0   8\t"ford torino"\n15.5   6\t"fiat 128"\n',
        "@relation cars\n@attribute a real\n@attribute b real\n@attribute c {ford,fiat}\n"
        "@data\n18.0,8,ford\n15.5,6,fiat\n",
        "18.0 8 ford\n15.5 6 fiat\n",
        "|1x3 Cross validator\n18.0, 8, ford\n15.5, 6, fiat\n",
    ],
)
def test_repository_forms(saved, text):
    data = read_labelled(saved(text), 0)
    assert data.y.tolist() == [18, 15.5]
    assert data.X.tolist() == [[8, 0, 1], [6, 1, 0]]


def test_dropping_columns_keeps_the_target(saved):
    data = read_labelled(saved("a,b,y\n?,1,0\n2,3,NA\n4,5,1\n"), "y", missing="drop-columns")
    assert (data.X.tolist(), data.y.tolist(), data.rows.tolist()) == ([[1], [5]], [0, 1], [0, 2])


def test_very_many_categories_are_sparse(saved, monkeypatch):
    monkeypatch.setattr("distcomp.io.encoder._MOST_DENSE_ZEROS", 1)
    data = read_labelled(saved(HEADER + ROWS), "label")
    assert sparse.issparse(data.X)
    assert data.X.toarray().tolist() == X


@pytest.mark.parametrize(
    ("text", "target", "cause"),
    [
        (HEADER + ROWS, None, "--target.*'age', 'city'"),
        (HEADER + ROWS, "lable", "did you mean 'label'"),
        (HEADER + ROWS.replace("-1.5", "-1.S"), 2, "line 3, column 'score'.*--categorical score"),
        (HEADER + ROWS.replace("New York", "?"), 2, r"'city' \(1\)"),
        ("y\n1\n0\n", "y", "no column is left"),
        ("1 1:2 2:3\n-1 1:2 2:3\n1 1:2 3\n", None, "line 3 is not LIBSVM"),
        ("1 1:2 1:3\n", None, "repeats an index"),
        ("1:2 2:3\n", None, "no labels"),
    ],
)
def test_refusals(saved, text, target, cause):
    with pytest.raises(InputError, match=cause):
        read_labelled(saved(text), target)


@pytest.mark.parametrize("fitted_header", [HEADER, ""])
@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (HEADER + "60,Oslo,no,1.5\n", ["no"]),
        (HEADER + "60,Oslo,,1.5\n", None),
        ("60,Oslo,no,1.5\n", ["no"]),
        ("60,oslo,1.5\n", None),
    ],
)
def test_new_rows_with_or_without_header_and_target(saved, encoder_of, fitted_header, text, labels):
    data = read_new_rows(saved(text), encoder_of(fitted_header + ROWS))
    assert data.X.tolist() == [[60, 0, 1, 1.5]]
    assert labels == (None if data.y is None else data.y.tolist())


def test_new_rows_are_matched_by_name(saved, encoder_of):
    text = "Score;extra;CITY;age\n1,5;?;Lima;60\n2,5;x;Oslo;\n3,5;y;Oslo;70\n"
    data = read_new_rows(saved(text), encoder_of(HEADER + ROWS), missing="drop-rows")
    assert data.X.tolist() == [[60, 0, 0, 1.5], [70, 0, 1, 3.5]]
    assert data.rows.tolist() == [0, 2]
    assert "'Lima'" in data.summary


def test_a_category_may_be_a_number_in_new_rows(saved, encoder_of):
    encoder = encoder_of("doors,y\n02,0\nmany,1\nfew,1\n", "y")
    assert read_new_rows(saved("doors\n2\n"), encoder).X.tolist() == [[1, 0, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("age,town,score\n60,Oslo,1.5\n", "needs 'city'"),
        ("60,1.5\n", "needs 4 columns, or 3"),
        ("age,city,score\nold,Oslo,1.5\n", "'old', which is not a number"),
        ("1 1:60 2:1\n", "LIBSVM"),
    ],
)
def test_new_rows_that_do_not_match(saved, encoder_of, text, cause):
    with pytest.raises(InputError, match=cause):
        read_new_rows(saved(text), encoder_of(HEADER + ROWS))


def test_libsvm_stays_sparse(saved):
    data = read_labelled(saved("# made by hand\n+1 1:0.5 3:2 # first\n-1\n-1 2:1e-1\n"), group=3)
    assert sparse.issparse(data.X)
    assert data.X.toarray().tolist() == [[0.5, 0, 2], [0, 0, 0], [0, 0.1, 0]]
    assert (data.y.tolist(), data.groups.tolist()) == ([1, -1, -1], [2, 0, 0])


@pytest.mark.parametrize(
    ("fitted", "new", "expected"),
    [
        ("1 1:1 3:1\n", "1 1:5\n", [5, 0, 0]),
        ("1 1:1 3:1\n", "2:5 9:7\n", [0, 5, 0]),
        ("1 0:1 2:1\n", "1 1:5 2:6\n", [0, 5, 6]),
    ],
)
def test_new_libsvm_rows_take_the_fitted_width(saved, encoder_of, fitted, new, expected):
    assert read_new_rows(saved(new), encoder_of(fitted, None)).X.toarray().tolist() == [expected]


@pytest.mark.parametrize(
    "data", [None, [], {}, {"columns": [["a", 3]]}, {"columns": [], "libsvm_indices": [1, 1e99]}]
)
def test_a_damaged_encoder_is_refused(data):
    with pytest.raises(InputError, match="damaged"):
        Encoder.from_json(data)
