"""A long table has a row for each date and asset. It is turned into one with a column an asset."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distcomp.core.arrays import Indices
from distcomp.core.errors import InputError
from distcomp.data.doubts import price_columns
from distcomp.io.columns.date_numbers import is_whole
from distcomp.io.columns.quotes import price_field
from distcomp.io.columns.row_labels import DRAW_NAME, RowLabels
from distcomp.io.columns.series import HEAD_ROWS, volumes
from distcomp.io.table import ColumnFinder, Columns, Table, folded, name_columns, spelt, tidied
from distcomp.io.wording import counted, named, option, quoted

# Numbers name assets only if at least this share of all pairs of a date and a number occur. Without
# dates to go by, nearly all pairs must.
FILLED, FILLED_WITHOUT_DATES = 0.1, 0.9
# With two assets, one of which is half as old, two thirds of the dates are distinct.
REPEATED = 0.7


@dataclass(frozen=True)
class LongOptions:
    asset_column: str | int | None
    value_column: str | int | None
    columns: Columns | None
    exclude: Columns
    prices: bool
    weights: str | None
    # Whether a row without its date or asset is dropped.
    drops: bool


class Key(NamedTuple):
    """A column's distinct values in order, and each row's place among them, or -1."""

    name: str
    places: Indices
    values: Any


class Pivoted(NamedTuple):
    table: Table
    labels: RowLabels
    # What is left of these options: they now name assets.
    columns: list[str | int] | None
    exclude: list[str | int]


def pivoted(table: Table, labels: RowLabels, options: LongOptions, advice: str) -> Pivoted | None:
    """None if the table is not long."""
    finder = ColumnFinder(table.frame.columns)
    chosen, assets = _of_file(finder, options.columns)
    excluded, unwanted = _of_file(finder, options.exclude)
    asset, value = (
        k if k is None else finder.find(k) for k in (options.asset_column, options.value_column)
    )
    if asset is None and value is None and len(set(chosen) & table.numeric) > 1:
        return None
    others = [
        name for name in table.frame.columns if name not in (*excluded, options.weights, value)
    ]
    # pandas stacks tables of several assets under an index that has no name.
    if len(table.numeric - {*labels.columns, *excluded, options.weights}) > 1 and value is None:
        others = [k for k in others if k not in table.index & table.unnamed or labels.dates is None]
    keys = _keys(table, labels, others, asset)
    if keys is None:
        if asset is not None or value is not None:
            raise InputError(
                "found no pair of columns in which dates repeat and assets are named; give both "
                f"{option('dates')} and {option('asset_column')}"
            )
        return None
    table, dates, names = _with_both_keys(table, *keys, options.drops)
    cells = dates.places * len(names.values) + names.places
    _refuse_repeats(table, dates, names, cells)
    used = (*labels.columns, dates.name, names.name)
    value = value or _value_column(
        table, dates, names, [k for k in chosen or others if k not in used], options.prices
    )
    table.refuse_text(value, advice)
    wide = _wide(table, dates, names, cells, value, options.weights)
    is_dated = isinstance(dates.values, pd.DatetimeIndex)
    labelled = RowLabels([], dates.values, labels.source) if is_dated else RowLabels()
    return Pivoted(wide, labelled, assets or None, unwanted)


def _of_file(finder: ColumnFinder, given: Columns | None) -> tuple[list[str], list[str | int]]:
    """Those that are the file's columns, and the others, which may be assets."""
    own: list[str] = []
    others: list[str | int] = []
    for each in finder.as_list(() if given is None else given):
        name = finder.named(each) if isinstance(each, str) else None
        if (
            name is None
            and str(each).removeprefix("-").isdecimal()
            and abs(int(each)) < len(finder)
        ):
            name = finder.find(each)
        others += [str(each)] * (name is None)
        own += [] if name is None else [name]
    return own, others


def _key(name: str, values: Any) -> Key:
    places, distinct = pd.factorize(values, sort=True)
    if distinct.inferred_type == "string":
        merged, tidy = pd.factorize(distinct.map(tidied), sort=True)
        if len(tidy) < len(distinct):
            places, distinct = np.append(merged, -1)[places], tidy
    return Key(name, places, distinct)


def _with_both_keys(table: Table, dates: Key, names: Key, drops: bool) -> tuple[Table, Key, Key]:
    lacking = np.flatnonzero((dates.places < 0) | (names.places < 0))
    if not len(lacking):
        return table, dates, names
    numbers = table.frame.iloc[lacking][sorted(table.numeric - {dates.name, names.name})]
    # A row of units, or a remark, holds no number to lose.
    if not drops and len(lost := lacking[numbers.notna().any(axis=1)]):
        key = dates if dates.places[lost[0]] < 0 else names
        kept = f", or where NA or the like is a name, {option('missing_values', '')}"
        raise InputError(
            f"{table.place(int(lost[0]))} has nothing in {quoted(key.name)}; pass "
            f"{option('missing', 'drop-rows')}{kept * (key is names)}"
        )
    rows = np.delete(np.arange(len(table.frame)), lacking)
    note = f"dropped {counted(len(lacking), 'row')} without a date or an asset"
    table = replace(table, frame=table.frame.iloc[rows], notes=[*table.notes, note])
    dates, names = (_key(k.name, k.values[k.places[rows]]) for k in (dates, names))
    return table, dates, names


def _keys(
    table: Table, labels: RowLabels, names: list[str], asset: str | None
) -> tuple[Key, Key] | None:
    """The columns of the dates and of the assets."""
    frame, is_dated = table.frame, labels.dates is not None
    times = [_key(labels.source, labels.dates)] if is_dated else []
    # With few dates in common, only one column of numbers beside words is surely long.
    most = len(frame) - 1 if _has_tickers(table, labels) else REPEATED * len(frame)
    if asset is None and (len(times[0].values) > most if is_dated else set(names) <= table.numeric):
        return None
    words = [name for name in names if name not in table.numeric]
    whole = [name for name in names if name in table.numeric and is_whole(frame[name].to_numpy())]
    if not is_dated:
        periods = [*whole, *(name for name in words if name in labels.columns)]
        times = [_key(name, frame[name]) for name in periods]
    others = [name for name in whole if name not in labels.columns]
    keys = [
        _key(name, frame[name])
        for name in ([asset] if asset else [*words, *others])
        if name != labels.source and (asset or not DRAW_NAME.fullmatch(folded(name)))
    ]
    ranked = [
        (rank, time, key)
        for time, key in product(times, keys)
        if time.name != key.name and (rank := _rank(table, time, key, is_dated, bool(asset)))
    ]
    if not ranked:
        return None
    best = min(rank for rank, _, _ in ranked)
    (_, time, key), *rivals = sorted(
        (k for k in ranked if k[0] == best), key=lambda k: _length(k[2])
    )
    for _, _, rival in rivals:
        if _distinct(key.places * len(key.values) + rival.places) > len(key.values):
            raise InputError(
                f"either {quoted(key.name)} or {quoted(rival.name)} could name the asset of each "
                f"row; say which with {option('asset_column')}"
            )
    return time, key


def _rank(table: Table, time: Key, key: Key, is_dated: bool, is_given: bool) -> tuple[int, ...]:
    """The less, the likelier that `key` names the assets. It is empty if `key` cannot."""
    rows, count, is_text = len(table.frame), len(key.values), key.name not in table.numeric
    filled = rows / max(len(time.values) * count, 1)
    if not is_dated:
        is_plausible = is_text and len(time.values) > 2 and FILLED_WITHOUT_DATES <= filled <= 1
    else:
        is_plausible = is_text or (filled >= FILLED and 2 * count <= rows)
    if not (is_given or (is_plausible and count > 1 and 2 * np.mean(key.places < 0) < 1)):
        return ()
    repeats = rows - _distinct(time.places * (count + 1) + key.places)
    if repeats and not (is_dated or is_given):
        return ()
    # A row's own code repeats no pair either.
    return 2 * count > rows, repeats, not is_text, count


def _distinct(codes: Indices) -> int:
    """A flag for each code is far quicker than hashing, where it takes no more memory."""
    if not len(codes) or np.ptp(codes) > codes.nbytes:
        return len(pd.unique(codes))
    seen = np.zeros(np.ptp(codes) + 1, bool)
    seen[codes - codes.min()] = True
    return int(np.count_nonzero(seen))


def _has_tickers(table: Table, labels: RowLabels) -> bool:
    others = [name for name in table.frame if name not in labels.columns]
    return len(table.numeric.intersection(others)) == 1 < len(others)


def _length(key: Key) -> int:
    """Of a ticker and a name for the same assets, the ticker is shorter."""
    return sum(len(str(each)) for each in key.values)


def _refuse_repeats(table: Table, dates: Key, names: Key, cells: Indices) -> None:
    if _distinct(cells) < len(cells):
        row = int(pd.Series(cells).duplicated().argmax())
        earlier = int(np.argmax(cells == cells[row]))
        asset, date = (spelt(key.values[key.places[row]]) for key in (names, dates))
        pair = f"{quoted(asset)} on {date}"
        raise InputError(
            f"{table.place(earlier)} and {table.place(row)} are both for {pair}; keep one, or if "
            f"{quoted(names.name)} does not name the assets, pass {option('asset_column')}"
        )


def _value_column(table: Table, dates: Key, names: Key, candidates: list[str], prices: bool) -> str:
    """By the numbers of the asset that has the most rows."""
    numbers = [
        k for k in candidates if k in table.numeric or table.partly_numeric.get(k, (0,))[0] > 0.5
    ]
    if len(numbers) > 1:
        rows = np.flatnonzero(names.places == np.bincount(names.places).argmax())
        rows = rows[np.argsort(dates.places[rows])][:HEAD_ROWS]
        one = table.frame[numbers].iloc[rows].apply(pd.to_numeric, errors="coerce")
        one = one.loc[:, (one.nunique() > 1).to_numpy()]
        one = one.drop(columns=[k for k in one if price_field(k) == "volume"])
        levels = [k for k in one if price_columns([one[k].to_numpy()])]
        signed = [k for k in one if k not in levels and one[k].min() < 0]
        small = [k for k in one if k not in levels and one[k].abs().median() < 1]
        levels = [k for k in levels if k not in volumes(one, beside_prices=True)]
        by_kind = {price_field(k): k for k in reversed(levels)}
        closes = [by_kind[kind] for kind in ("adjusted", "close") if kind in by_kind][:1]
        numbers = (closes or levels if prices else signed or small or closes or levels) or numbers
    if len(numbers) != 1:
        found = f"They could be in {named(numbers)}" if numbers else "No column holds numbers"
        raise InputError(
            f"{quoted(names.name)} names the asset of each row, but which are the "
            f"{'prices' if prices else 'returns'}? {found}; pass " + option("value_column")
        )
    return numbers[0]


def _wide(
    table: Table, dates: Key, names: Key, cells: Indices, value: str, weights: str | None
) -> Table:
    values = np.full((len(dates.values), len(names.values)), np.nan)
    values.ravel()[cells] = table.frame[value].to_numpy()
    index = pd.Index(dates.values, name=f"the row for {dates.name}")
    assets = name_columns(list(map(spelt, names.values)))[0]
    frame = pd.DataFrame(values, index, assets, copy=False)
    if weights is not None:
        by_date = table.frame[weights].groupby(dates.places)
        if weights in assets or (by_date.nunique() > 1).any():
            raise InputError(f"{option('weights')} must be the same for all assets of a date")
        frame[weights] = by_date.first().to_numpy()
    notes = [note for note in table.notes if not note.startswith("taken as row labels")]
    notes.append(
        f"{quoted(value)} for each of {counted(len(assets), 'asset')} in {quoted(names.name)}"
    )
    signed: dict[str, Any] = {
        each: set(assets) if value in getattr(table, each) else set()
        for each in ("percent_columns", "partly_percent_columns")
    }
    return Table(frame, notes, **signed)
