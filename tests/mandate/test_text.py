"""Constraints written as text."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcomp import InputError
from distcomp.models.assets import Assets
from distcomp.models.constraints import group_rows, limits_and_caps

INF = np.inf
NAMES = ["A", "B", "BRK", "BRK-B", "S&P 500", "0700.HK", "7203", "3M", "Bonds (EUR)", "L'Oréal"]
NAMES += ["^GSPC", "EUR/USD", "Food ", "<= 0"]
GROUPS = {"Tech": ["A", "B"], "Real Estate": ["B", "3M"]}


def parsed(text, names=NAMES, groups=GROUPS):
    assets = Assets(names)
    limits, _ = limits_and_caps(text, assets, group_rows(groups, assets), 0.95)
    return [
        (
            each.name,
            each.lower,
            {n: c for n, c in zip(names, each.row, strict=True) if c},
            each.upper,
        )
        for each in limits
    ]


@pytest.mark.parametrize(
    ("text", "lower", "row", "upper"),
    [
        ("Tech <= 0.3", -INF, {"A": 1, "B": 1}, 0.3),
        ("7 % >= A", -INF, {"A": 1}, 0.07),
        ("A>=-1e-2", -0.01, {"A": 1}, INF),
        ("A = .5", 0.5, {"A": 1}, 0.5),
        ("A == B", 0, {"A": 1, "B": -1}, 0),
        ("0.1 <= A <= 30%", 0.1, {"A": 1}, 0.3),
        ("0.3 \u2265 A + 0.125 \u2265 0.25", 0.125, {"A": 1}, 0.175),
        ("Tech >= 2 * Real  Estate", 0, {"A": 1, "B": -1, "3M": -2}, INF),
        ("-(A - B * 3) / 2 + 1 <= 2 * (1 + 1)", -INF, {"A": -0.5, "B": 1.5}, 3),
        ("BRK-B <= 0.1", -INF, {"BRK-B": 1}, 0.1),
        ("BRK - B <= 0.1", -INF, {"BRK": 1, "B": -1}, 0.1),
        ("BRK-B-A<=0", -INF, {"BRK-B": 1, "A": -1}, 0),
        ("'BRK'-\"B\" <= 0", -INF, {"BRK": 1, "B": -1}, 0),
        ("S&P 500 + 0700.HK <= 2*7203", -INF, {"S&P 500": 1, "0700.HK": 1, "7203": -2}, 0),
        ("(Bonds (EUR) + L'Oréal) <= 1", -INF, {"Bonds (EUR)": 1, "L'Oréal": 1}, 1),
        ("EUR/USD/2 + ^GSPC <= 1", -INF, {"EUR/USD": 0.5, "^GSPC": 1}, 1),
        ("Food + <= 0 <= 1", -INF, {"Food ": 1, "<= 0": 1}, 1),
    ],
)
def test_a_limit(text, lower, row, upper):
    assert parsed(text) == [(text, lower, row, upper)]


def test_a_chain_of_names_is_a_limit_for_each_link():
    assert parsed("A >= B >= 5%") == [
        ("A >= B", 0, {"A": 1, "B": -1}, INF),
        ("B >= 5%", 0.05, {"B": 1}, INF),
    ]


@pytest.mark.parametrize(
    ("text", "row", "upper"),
    [
        ("0 + 2 <= 0.5", {"0": 1, "2": 1}, 0.5),
        ("2 * (0 + 1) <= 50%", {"0": 2, "1": 2}, 0.5),
        ("1 / 2 <= 0.5", {"1": 0.5}, 0.5),
        ("2 * G <= 1.0", {"0": 2}, 1),
        ("'1' <= 2 * '2'", {"1": 1, "2": -2}, 0),
        ("G <= 1", None, None),
        ("0 <= 1", None, None),
        ("2 * 1 <= 0.5", None, None),
        ("0.5 <= 1 - G", None, None),
    ],
)
def test_numbers_that_are_names(text, row, upper):
    unnamed = ["0", "1", "2"], {"G": [0]}
    if row is None:
        with pytest.raises(InputError, match=r"both a name and a number; write '1' .* or 1\.0"):
            parsed(text, *unnamed)
    else:
        assert parsed(text, *unnamed) == [(text, -INF, row, upper)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Tehc <= 0.3", "unknown asset or group 'Tehc' (did you mean 'Tech'?)"),
        ("A + real estate <= 0.3", "did you mean 'Real Estate'"),
        ("'BRK.B' <= 0.3", "did you mean 'BRK-B'"),
        ("A * B <= 1", "product of names"),
        ("A / B <= 1", "dividing by a name"),
        ("A / (1 - 1) <= 1", "divides by zero"),
        ("A ** 2 <= 1", "missing before '*'"),
        ("2 A <= 1", "write 2 * A"),
        ("A < 1", "write <="),
        ("A != 1", "write <="),
        ("A <= 0,3", "decimal point"),
        ("A <= 0.3, B <= 0.2", "a constraint of its own"),
        ("A", "compares nothing"),
        ("", "compares nothing"),
        ("A <=", "missing"),
        ("(A <= 1", "not closed"),
        ("A) <= 1", "out of place"),
        ("'A <= 1", "not closed"),
        ("1 <= 2", "names no asset"),
        ("0 <= A >= 1", "one way"),
        ("0.5 <= A <= 0.3", "infeasible"),
        ("A - A >= 1", "infeasible"),
        ("A <= 1e999", "too large"),
        ("(" * 999 + "A" + ")" * 999 + " <= 1", "too deeply"),
        ("abs(A) <= 1", "unknown asset or group"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_no_linear_limit_is_refused(text, cause):
    with pytest.raises(InputError) as raised:
        parsed(text)
    assert cause in str(raised.value)
    assert text in str(raised.value)


PIECES = [*NAMES, *"+-*/()'%=. ", "<=", ">=", "1", "0.5", "e9", "x"]


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_any_text_gives_finite_limits_or_a_clear_error(text):
    try:
        limits = parsed(f"{text} <= 1")
    except InputError as error:
        assert str(error).startswith("constraint ")
    else:
        assert all(np.isfinite(list(row.values())).all() for _, _, row, _ in limits)
