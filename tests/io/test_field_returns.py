"""Market data as it comes from the field, against its clean form."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distcomp as dc
from distcomp.io.decode import large_text
from tests.cli.fitting import answer, command, refusal

CASES = Path(__file__).with_name("cases")
PRICES, RETURNS = (
    pd.read_csv(CASES / f"ref_{name}.csv", index_col=0, parse_dates=True)
    for name in ("prices", "returns")
)
FROM_PRICES = PRICES.pct_change()[1:]
LONG = PRICES.stack().rename_axis(["dag", "papier"]).rename("koers").reset_index()


def assert_same(found, expected, names=None):
    assert list(found) == list(names or expected)
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected, rtol=0, atol=1e-14)


def written(frame, tmp_path, form="csv"):
    path = tmp_path / f"data.{form}"
    if form in ("csv", "parquet"):
        getattr(frame, f"to_{form}")(path, index=False)
    elif form == "xls":
        import xlwt

        book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
        sheet = book.add_sheet("prices")
        for row, values in enumerate([list(frame), *frame.to_numpy().tolist()]):
            for column, value in enumerate(values):
                sheet.write(row, column, value, *[style] * isinstance(value, pd.Timestamp))
        book.save(path)
    else:
        frame.to_excel(path, index=False, engine="odf" if form == "ods" else "openpyxl")
    return path


@pytest.mark.parametrize(
    "arguments",
    [
        "ref_returns.csv",
        "long_returns.csv",
        "long_prices.csv --prices",
        "long_prices.csv --prices --columns close",
        "closes_and_volumes.csv --prices",
        "two_time_zones.csv --prices",
        "yfinance_failed_ticker.csv --prices --missing drop-columns",
        "yfinance_failed_ticker.csv --prices --exclude DEAD",
    ],
)
def test_the_command_finds_the_clean_weights_without_a_warning(arguments):
    name, *flags = arguments.split()
    fields = answer("portfolio", CASES / name, *flags, "--risk-aversion", 10)
    assert list(fields["weights"].values()) == pytest.approx([0.198, 0.306, 0.496], abs=1e-3)
    assert fields["warnings"] == []


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "xls", "ods"])
def test_a_long_table_in_every_format(tmp_path, form):
    rng = np.random.default_rng(0)
    more = {
        "omzet": rng.integers(10**5, 10**6, len(LONG)),
        "naam": LONG.papier + " Holding",
        "sector": np.where(LONG.papier == "CCC", "energie", "bouw"),
        "munt": "EUR",
    }
    table = (
        LONG.assign(**more).sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    )
    assert_same(dc.read_returns(written(table, tmp_path, form), prices=True), FROM_PRICES)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("numbered", [False, True])
def test_a_long_table_in_every_order_of_its_columns(tmp_path, order, numbered):
    table, names = LONG, None
    if numbered:
        names = ["10107", "14593", "93436"]
        table = LONG.assign(
            papier=LONG.papier.map(dict(zip(PRICES, names, strict=True))),
            dag=LONG.dag.dt.strftime("%Y%m%d"),
        )
    found = dc.read_returns(written(table.iloc[:, list(order)], tmp_path), prices=True)
    assert_same(found, FROM_PRICES, names)


def test_a_long_table_of_scenarios_without_dates(tmp_path):
    table = RETURNS.reset_index(drop=True).stack().rename_axis(["draw", "fund"]).rename("gain")
    found = dc.read_returns(written(table.reset_index()[::-1], tmp_path))
    assert_same(found, RETURNS.reset_index(drop=True))


def test_a_long_table_with_prices_and_returns_gives_what_is_asked_for(tmp_path):
    table = LONG.assign(r=FROM_PRICES.reindex(PRICES.index).to_numpy().ravel())
    path = written(table, tmp_path)
    assert_same(dc.read_returns(path, prices=True), FROM_PRICES)
    assert_same(dc.read_returns(path, missing="drop-rows"), FROM_PRICES)
    assert_same(dc.read_returns(path, prices=True, columns="CCC,AAA"), FROM_PRICES[["CCC", "AAA"]])
    assert_same(dc.read_returns(path, prices=True, exclude="AAA"), FROM_PRICES[["BBB", "CCC"]])


def test_what_is_unclear_in_a_long_table_is_named_by_a_flag(tmp_path):
    path = written(LONG.assign(andere=2 * LONG.koers + 1), tmp_path)
    assert "'koers', 'andere'; pass --value-column" in refusal("portfolio", path, "--prices")
    assert_same(dc.read_returns(path, prices=True, value_column="koers"), FROM_PRICES)
    desk = np.array(["x", "y", "z"])[(np.arange(len(LONG)) + np.arange(len(LONG)) // 3) % 3]
    path = written(LONG.assign(desk=desk), tmp_path)
    assert "--asset-column" in refusal("portfolio", path, "--prices")
    assert_same(dc.read_returns(path, prices=True, asset_column="papier"), FROM_PRICES)


def test_a_repeated_date_and_asset_is_refused_and_a_lacking_one_is_a_gap(tmp_path):
    path = written(pd.concat([LONG, LONG[4:5]]), tmp_path)
    assert "line 6 and line 182 are both for 'BBB' on 2024-01-03" in refusal("portfolio", path)
    path = written(LONG.drop(index=4), tmp_path)
    assert "'BBB' (1)" in refusal("portfolio", path, "--prices")
    found = dc.read_returns(path, prices=True, missing="drop-columns")
    assert_same(found, FROM_PRICES[["AAA", "CCC"]])


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_an_asset_is_one_however_its_name_is_encoded_or_padded(tmp_path, form):
    long = LONG.replace("CCC", "Nestl\u00e9")
    long.loc[2, "papier"], long.loc[3, "papier"] = "Nestle\u0301", "AAA "
    found = dc.read_returns(written(long, tmp_path, form), prices=True)
    assert_same(found, FROM_PRICES, ["AAA", "BBB", "Nestl\u00e9"])


def test_a_long_tables_row_without_a_date_or_an_asset(tmp_path):
    path = written(LONG, tmp_path)
    header, rows = path.read_text().split("\n", 1)
    path.write_text(f"{header}\n,,-\n{rows}")
    assert_same(dc.read_returns(path, prices=True), FROM_PRICES)
    for column, row in (("dag", ",AAA,150"), ("papier", "2030-01-02,,150")):
        path.write_text(f"{header}\n{row}\n{rows}")
        assert f"line 2 has nothing in '{column}'" in refusal("portfolio", path, "--prices")
        assert_same(dc.read_returns(path, prices=True, missing="drop-rows"), FROM_PRICES)


@pytest.mark.parametrize("volumes", ["whole", "fractions"])
@pytest.mark.parametrize("prices", [True, False])
def test_volumes_are_left_out_whatever_their_names(tmp_path, volumes, prices):
    clean = PRICES if prices else RETURNS
    counts = np.random.default_rng(0).lognormal(12, 0.5, clean.shape)
    counts = counts.round() if volumes == "whole" else counts
    table = clean.join(pd.DataFrame(counts, clean.index, ["p", "q", "r"])).reset_index()
    found = dc.read_returns(written(table, tmp_path), prices=prices)
    assert_same(found, FROM_PRICES if prices else RETURNS)
    assert "as volumes" in found.attrs["summary"]


@pytest.mark.parametrize(
    ("name", "close", "kept"),
    [
        ("ohlcv_polish", "Zamkniecie", slice(None)),
        ("ohlcv_polish", "Zamkniecie", slice(-1)),
        ("ohlcv_polish", "Zamkniecie", [0, 1, 4, 5]),
        ("bloomberg_fields", "PX_LAST", slice(None)),
        ("bloomberg_fields", "PX_LAST", [0, 1, 3, 4]),
    ],
)
def test_one_instruments_fields_are_not_assets(tmp_path, name, close, kept):
    path = written(pd.read_csv(CASES / f"{name}.csv").iloc[:, kept], tmp_path)
    complaint = refusal("portfolio", path, "--prices")
    assert "fields of a price quote" in complaint and close in complaint.partition("choose")[2]
    assert_same(dc.read_returns(path, prices=True, columns=close), FROM_PRICES[["AAA"]], [close])


def test_like_assets_from_one_base_are_assets(tmp_path):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        moves = rng.normal(0, 0.01, (12 + 3 * seed, 1)) + rng.normal(0, 0.004, (12 + 3 * seed, 5))
        table = pd.DataFrame(100 * np.exp(moves.cumsum(axis=0)), columns=list("abcde"))
        assert dc.read_returns(written(table, tmp_path), prices=True).shape[1] == 5


@pytest.mark.parametrize("form", ["labelled", "bare", "half", "correlation", "with means"])
def test_a_covariance_is_refused(tmp_path, form):
    matrix = RETURNS.corr() if form == "correlation" else RETURNS.cov()
    matrix = matrix.where(np.tri(3, dtype=bool)) if form == "half" else matrix
    matrix = matrix.assign(mu=RETURNS.mean()) if form == "with means" else matrix
    matrix.to_csv(tmp_path / "m.csv", index=form != "bare", header=form != "bare")
    assert "rows of returns are needed" in refusal("portfolio", tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("rows", "factor"), [([0], 100), ([20], 0.01), ([59], 10), (range(30, 60), 0.01)]
)
def test_a_slip_in_a_price_is_named(tmp_path, rows, factor):
    table = PRICES.reset_index()
    table.loc[list(rows), "CCC"] *= factor
    fields = answer("portfolio", written(table, tmp_path), "--prices")
    lines = (f"line {rows[0] + shift}, column 'CCC'" for shift in (2, 1)[: 1 + (len(rows) > 1)])
    assert len(fields["warnings"]) == 1 and any(each in fields["warnings"][0] for each in lines)


def test_a_warning_goes_to_stderr_and_into_json():
    code, out, err = command("portfolio", CASES / "price_100x.csv", "--prices", "--json")
    assert code == 0 and "warning: " in err and "column 'CCC'" in out


@pytest.mark.parametrize("unit", [1, 100])
def test_impossible_returns_are_never_used_silently(tmp_path, unit):
    table = pd.read_csv(CASES / "crsp_codes.csv", index_col=0)
    path = written(table.where(table < -1, unit * table).reset_index(), tmp_path)
    with pytest.warns(dc.DataWarning, match="line 2, column 'BBB' holds -66.*one of 2"):
        dc.read_returns(path)
    found = dc.read_returns(path, missing="drop-rows", missing_values=[-66, -99])
    assert_same(found, unit * RETURNS.drop(RETURNS.index[[0, 30]]))


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx"])
def test_letters_can_be_said_to_be_missing(tmp_path, form):
    path = written(pd.read_csv(CASES / "crsp_letters.csv"), tmp_path, form)
    assert "'C'" in refusal("portfolio", path, "--missing", "drop-rows")
    assert answer("portfolio", path, "--missing=drop-rows", "--missing-values=B,C")["rows"] == 57


@pytest.mark.parametrize(
    "cell",
    ["#DIV/0!", "#CALC!", "#ЗНАЧ!", "#Н/Д", "#N/A Field Not Applicable", "Err:502", "#NOM?"],  # noqa: RUF001
)
def test_a_spreadsheets_error_is_missing(tmp_path, cell):
    table = RETURNS.astype(object)
    table.iloc[[0, 7], 1] = cell
    found = dc.read_returns(written(table.reset_index(), tmp_path), missing="drop-rows")
    assert_same(found, RETURNS.drop(RETURNS.index[[0, 7]]))


def test_a_failed_ticker_is_the_one_that_is_blamed():
    complaint = refusal("portfolio", CASES / "yfinance_failed_ticker.csv", "--prices")
    assert "DEAD" in complaint and "AAA" not in complaint.upper()


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Pacific/Auckland", "Europe/London"])
@pytest.mark.parametrize("hour", [0, 16])
def test_days_in_two_time_zones_are_aligned(tmp_path, zone, hour):
    stamped = PRICES.shift(hour, freq="h")
    parts = stamped[["AAA", "BBB"]].tz_localize("US/Eastern"), stamped[["CCC"]].tz_localize(zone)
    table = pd.concat([each.tz_convert("UTC") for each in parts], axis=1, sort=True).reset_index()
    assert_same(dc.read_returns(written(table, tmp_path), prices=True), FROM_PRICES)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["日期", "贵州茅台", "招商银行", "中国平安"], "gbk"),
        (["日期", "股票", "债券", "金"], "gbk"),
        (["날짜", "삼성전자", "현대자동차", "카카오"], "cp949"),
        (["日付", "トヨタ自動車", "ソニーグループ", "任天堂"], "cp932"),
        (["Дата", "Газпром", "Сбербанк", "Лукойл"], "cp1251"),
    ],
)
def test_code_pages(tmp_path, names, encoding):
    RETURNS.reset_index().to_csv(tmp_path / "r.csv", index=False, header=names, encoding=encoding)
    assert list(dc.read_returns(tmp_path / "r.csv")) == names[1:]


@pytest.mark.slow
def test_a_name_that_no_font_has_is_reported(tmp_path):
    # The last is of a plane that Unicode leaves empty.
    path = written(RETURNS.set_axis(["Ünï", "Жук", "x\U00050000"], axis=1), tmp_path)
    warnings = answer("portfolio", path, "--risk-aversion=10", "--plot", tmp_path / "p.png")[
        "warnings"
    ]
    assert len(warnings) == 1 and "no installed font" in warnings[0] and "Жук" not in warnings[0]


DAMAGE = {
    "none": lambda line: line,
    "blank line": lambda line: f"\n{line}",
    "comment": lambda line: f"# note\n{line}",
    "header": lambda line: f"dag,papier,koers\n{line}",
    "word": lambda line: f"{line}x",
    "short row": lambda line: line.rpartition(",")[0],
    "gap": lambda line: line.rpartition(",")[0] + ",NA",
    "quotes": lambda line: '"' + line.replace(",", '","') + '"',
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_large_file_reads_as_a_small_one_does(tmp_path, monkeypatch, damage):
    lines = ["Koersen 2024", "", *LONG.to_csv(index=False).splitlines(), "", "Bron: beurs"]
    lines[90] = DAMAGE[damage](lines[90])
    (tmp_path / "long.csv").write_text("\n".join(lines))

    def read():
        try:
            found = dc.read_returns(tmp_path / "long.csv", prices=True, missing="drop-rows")
        except dc.InputError as error:
            return str(error)
        return found.attrs["summary"], found.to_dict()

    expected = read()
    monkeypatch.setattr(large_text, "END_LINES", 30)
    monkeypatch.setattr(large_text, "LEAST_LINES", 100)
    assert read() == expected
    is_quick = large_text.regular_table("\n".join(lines), {}, []) is not None
    assert is_quick == (damage in ("none", "gap"))


def test_a_frame_of_something_else_than_returns_is_refused_as_a_file_is():
    coded = RETURNS.mask(RETURNS.iloc[3, 1] == RETURNS, -99.99)
    for frame, words in ((PRICES, "prices"), (RETURNS.cov(), "covariance"), (coded, "BBB.*row 3")):
        with pytest.raises(dc.InputError, match=words):
            dc.models.portfolio(frame)
        meant = dc.data.from_table(frame, assume_returns=True, sentinels=False)
        assert_array_equal(dc.models.portfolio(meant).sources[0].arrays[0], frame)


def test_bounds_as_a_pair_for_each_asset():
    pairs = [(0, 0.1), (0.6, 1), (None, 0.35)]
    by_name = dc.solve(dc.models.portfolio(RETURNS, bounds=dict(zip(RETURNS, pairs, strict=True))))
    assert_array_equal(dc.solve(dc.models.portfolio(RETURNS, bounds=pairs)).x, by_name.x)
    with pytest.raises(dc.InputError, match="4 pairs for 3 assets"):
        dc.models.portfolio(RETURNS, bounds=[*pairs, (0, 1)])
    with pytest.warns(dc.DataWarning, match=r"\(lowers, uppers\).*\(0, 0.5\)"):
        sets = dc.models.portfolio(RETURNS.iloc[:, :2], bounds=[(0, 0.1), (0.5, 1)]).regularizer
    assert (sets.lower.tolist(), sets.upper.tolist()) == ([0, 0.1], [0.5, 1])
    # Neither of these could be a pair for each asset.
    for sides in (([0, 0], [1, 1]), ([0.3, 0.1], [0.9, 0.8])):
        dc.models.portfolio(RETURNS.iloc[:, :2], bounds=sides)
