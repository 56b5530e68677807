"""Describe a table once, by the reader's own stages, and apply that to each of its shards.

The rows stay where they are if the description only chooses and encodes columns. Otherwise these
functions give None, and the table has to be read whole, as one file is.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from distcomp.core.arrays import Array, Indices
from distcomp.core.errors import InputError
from distcomp.core.names import label_text
from distcomp.core.source import Source
from distcomp.data.checks import Checks
from distcomp.data.columns import layout_of
from distcomp.data.given import loaded
from distcomp.data.shards import source_in
from distcomp.data.source import ArraySource
from distcomp.data.stored import Stored
from distcomp.data.tables import Categories, Column
from distcomp.io.check.features import of_variants
from distcomp.io.columns.date_columns import holds_dates
from distcomp.io.columns.date_numbers import is_whole
from distcomp.io.columns.order import time_ranks
from distcomp.io.columns.row_labels import RowLabels, find_row_labels
from distcomp.io.columns.series import codes
from distcomp.io.decode.arrays import stored_table
from distcomp.io.decode.files import as_table, reading, summary, warn_of
from distcomp.io.encoder import category_of, find_categories
from distcomp.io.labelled import Labelled, Roles, labelled_in
from distcomp.io.limits import MAX_CATEGORIES
from distcomp.io.options import Spelling, missing_values
from distcomp.io.reshape.long_tables import REPEATED
from distcomp.io.returns import Choices, labels_in, returns_in
from distcomp.io.split.grid import naming
from distcomp.io.table import ColumnFinder, Table
from distcomp.io.wording import counted, quoted
from distcomp.models.assets import unknown

# A category may be stored with several paddings.
MOST_SPELLINGS = 10 * MAX_CATEGORIES


@dataclass(frozen=True)
class Described:
    # Its columns have the names under which they are stored.
    source: Source
    # As the reader names them, and as it would say what it read.
    names: list[str]
    summary: str
    # The columns of numbers that it left out by itself.
    left_out: list[str]
    # The first rows.
    sample: Table
    # For returns: each row's place in time if that was asked for, and the first rows.
    ranks: Indices | None = None
    returns: pd.DataFrame = field(default_factory=pd.DataFrame)
    # For labelled rows.
    data: Labelled | None = None


def returns_in_place(
    stored: Stored, choices: Choices, spelling: Spelling, benchmark: str | int | None = None
) -> Described | None:
    """The `benchmark`'s column becomes the source's second array."""
    is_long = choices.asset_column is not None or choices.value_column is not None
    if is_long or choices.prices or _changes_cells(choices.missing, spelling):
        return None
    plain = replace(choices, ordered_for=None)
    with reading(stored.sample(), None, spelling) as opened:
        table = as_table(opened)
        if not table.is_whole and _may_be_long(table, plain):
            return None
        found = returns_in(table, plain, spelling)
    if found.table.origin is None:
        return None
    assets, finder = dict(found.assets), ColumnFinder(table.frame.columns)
    labels = [] if benchmark is None else [benchmark_in(assets, table, benchmark)]
    features = [name for name in assets if name not in labels]
    if not features:
        raise InputError(f"the returns have no column but the benchmark, {labels[0]!r}")
    integers = [
        k for k in features if k in table.stored and _holds_integers(stored, table.stored[k])
    ]
    if integers and not table.is_whole and choices.columns is None and not choices.assume_returns:
        # A code that is the same in all the first rows looks like cash.
        whole = _whole_columns(
            table, [*integers, *(k for k in features if k not in integers)][: len(integers) + 1]
        )
        if codes(whole.frame):
            return None
    is_doubted = not choices.assume_returns and spelling.get("sentinels") is not False
    checks = Checks(spelling.get("sentinels") is not False, not choices.keeps_gaps, is_doubted)
    weights = None if choices.weights is None else finder.find(choices.weights)
    if (source := _applied(stored, table, features, labels, weights, {}, checks)) is None:
        return None
    warn_of(stored, found.doubts if table.is_whole else ())
    ranks = None
    if choices.ordered_for and choices.dates is not False:
        with naming(stored.name):
            whole = _whole_columns(table, found.labels.columns)
            ranks = time_ranks(
                whole, _whole_labels(whole, found.labels, choices), choices.ordered_for
            )
    chosen = [*assets, weights, *_own(table, choices.exclude)]
    return Described(
        source,
        [assets[name] for name in features],
        _summary(stored, len(features), "", found.notes),
        _left_out(table, chosen) if choices.columns is None else [],
        table,
        ranks,
        found.frame,
    )


def labelled_in_place(stored: Stored, roles: Roles, spelling: Spelling) -> Described | None:
    if _changes_cells(roles.missing, spelling):
        return None
    with reading(stored.sample(), None, spelling) as opened:
        table = as_table(opened)
        data = labelled_in(table, roles, spelling)
    encoding, finder = dict(data.encoder.columns), ColumnFinder(table.frame.columns)
    encoded = [name for name, categories in encoding.items() if categories is not None]
    # In memory, the reader keeps many categories sparse.
    if (encoded and stored.is_here) or (table.is_whole and len(data.rows) < stored.n_rows):
        return None
    categories = {name: _categories(stored, table.stored[name], name) for name in encoded}
    labels = [name for name in (data.encoder.target, *data.group_columns) if name is not None]
    weights = None if roles.weights is None else finder.find(roles.weights)
    checks = Checks(spelling.get("sentinels") is not False, not roles.keeps_gaps)
    if (
        source := _applied(stored, table, [*encoding], labels, weights, categories, checks)
    ) is None:
        return None
    encoder = replace(
        data.encoder, columns=encoding | {k: [*v.names] for k, v in categories.items()}
    )
    variants = [
        each for name, known in categories.items() for each in of_variants(name, known.names)
    ]
    warn_of(stored, dict.fromkeys([*data.doubts, *variants]))
    chosen = [*encoding, *labels, weights, *_own(table, roles.exclude)]
    return Described(
        source,
        encoder.feature_names,
        _summary(stored, len(encoding), f", to predict {quoted(encoder.target or '')}", data.notes),
        _left_out(table, chosen) if roles.columns is None else [],
        table,
        data=replace(data, encoder=encoder),
    )


def source_of(data: Labelled) -> Source:
    """Of rows that were read whole."""
    labels = [
        plain_labels(each) for each in (data.y, *data.group_columns.values()) if each is not None
    ]
    source = ArraySource(data.X, *labels, columns=data.encoder.feature_names)
    source.group_columns = tuple(data.group_columns)
    return source.weighted(data.weights)


def plain_labels(column: Array) -> Array:
    """Text that each pass can compare quickly, and whole numbers that are shown as such."""
    if column.dtype.kind != "f":
        return column.astype(str) if column.dtype.hasobject else column
    whole = np.abs(column).max() < 2**53 and not (column % 1).any()
    return column.astype(np.int64) if whole else column


def labelled_ranks(data: Labelled, use: str) -> Indices | None:
    """As `time_ranks`, by the first column of dates."""
    if (table := data.labels) is None:
        return None
    if table.is_whole:
        table = replace(table, frame=table.frame.iloc[data.rows])
    else:
        table = _whole_columns(table, list(map(str, table.frame)))
    for name in map(str, table.frame):
        try:
            alone = replace(table, frame=table.frame[[name]])
            labels = find_row_labels(alone, None if name in table.index else name, None, False)
        except InputError:
            continue
        if labels.dates is not None:
            return time_ranks(table, labels, use)
    return time_ranks(table, RowLabels(), use)


def benchmark_in(assets: dict[str, str], table: Table, given: str | int) -> str:
    """The table's column that has this position, or whose asset has this name."""
    columns = {asset: name for name, asset in assets.items()}
    if isinstance(given, int):
        given = assets.get(table.frame.columns[given], table.frame.columns[given])
    if (asset := ColumnFinder(columns).named(str(given))) is None:
        raise unknown("column", str(given), columns, "benchmark_returns")
    return columns[asset]


def _holds_integers(stored: Stored, column: Column) -> bool:
    return isinstance(kind := stored.schema[column], np.dtype) and kind.kind in "iu"


def _changes_cells(missing: str, spelling: Spelling) -> bool:
    return missing != "error" or bool(missing_values(spelling))


def _own(table: Table, given: Any) -> list[str]:
    """Those that are columns, as against the assets of a long table or tickers."""
    finder, found = ColumnFinder(table.frame.columns), []
    for each in finder.as_list(given):
        with suppress(InputError):
            found += finder.find_all([each])
    return found


def _may_be_long(head: Table, choices: Choices) -> bool:
    """The first rows may all be one asset's, so all dates are read if a column could name it."""
    labels = labels_in(replace(head, notes=[]), choices)
    chosen = _own(head, () if choices.columns is None else choices.columns)
    if len(head.numeric.intersection(chosen)) > 1:
        return False
    idle = {
        *_own(head, choices.exclude),
        *_own(head, [] if choices.weights is None else [choices.weights]),
    }
    words = [
        k for k in head.frame if k not in (*head.numeric, *idle) and not holds_dates(head, str(k))
    ]
    if labels.dates is None:
        return bool(set(words) - head.unnamed)
    numbers = [k for k in head.frame if k in head.numeric - idle and k not in labels.columns]
    if not words and not any(map(is_whole, head.select(numbers).to_numpy().T)):
        return False
    whole = _whole_columns(head, labels.columns)
    dates = _whole_labels(whole, labels, choices).dates
    return dates is None or dates.nunique() < len(dates) * (1 if words else REPEATED)


def _whole_columns(head: Table, names: Sequence[str]) -> Table:
    """These columns of all rows."""
    if head.origin is None or head.is_whole or not names:
        return replace(head, frame=head.frame[list(names)], notes=[])
    whole = stored_table(
        head.origin.only({head.stored[name] for name in names if name in head.stored})
    )
    # A pandas index comes with any columns.
    own = [k for k in head.frame if k in names or k not in head.stored]
    frame = whole.frame.set_axis(own, axis=1)[list(names)]
    return replace(head, frame=frame, origin=whole.origin, notes=[])


def _whole_labels(whole: Table, first: RowLabels, choices: Choices) -> RowLabels:
    if first.dates is None:
        return first
    return find_row_labels(whole, first.source, choices.day_first, bool(choices.ordered_for))


def _categories(stored: Stored, column: Column, name: str) -> Categories:
    values = stored.distinct(column, MOST_SPELLINGS)
    spelt: dict[Any, Any] = {k: label_text(k) if isinstance(k, str) else k for k in values}
    known = {k: value for k, value in spelt.items() if not pd.isna(value)}
    names = find_categories(pd.Series(known.values(), name=name, dtype=object))
    places = {each: place for place, each in enumerate(names)}
    return Categories(names, {k: places[category_of(value)] for k, value in known.items()})


def _applied(
    stored: Stored,
    table: Table,
    features: list[str],
    labels: list[str],
    weights: str | None,
    categories: dict[str, Categories],
    checks: Checks,
) -> Source | None:
    """None where the columns are not stored as the reader has taken them, as numbers in text."""
    if not all(name in table.stored for name in (*features, *labels)):
        return None
    columns = list(dict.fromkeys(table.stored[name] for name in features))
    try:
        known = {table.stored[name]: each for name, each in categories.items()}
        layout = layout_of(stored.schemas, columns, [table.stored[name] for name in labels], known)
    except InputError:
        return None
    are_text = [name not in table.numeric for name in labels]
    if len(stored.positions(columns)) != len(features) or are_text != [
        k.hasobject for k in layout.dtypes[1:]
    ]:
        return None
    source = source_in(stored, layout, None if weights is None else table.stored[weights])
    # The reader has checked the cells of a small table.
    source.checks = Checks(sentinels=False) if table.is_whole and checks.refuses_gaps else checks
    return loaded(source) if stored.is_here or table.is_whole else source


def _left_out(table: Table, chosen: list[str | None]) -> list[str]:
    assert table.origin is not None
    schema, keys, others = table.origin.schema, table.origin.keys, table.numeric - set(chosen)
    return [
        k
        for k, own in table.stored.items()
        if k in others and schema[own] is not None and own not in keys
    ]


def _summary(stored: Stored, columns: int, purpose: str, notes: list[str]) -> str:
    size = f"{counted(stored.n_rows, 'row')} and {counted(columns, 'column')}{purpose}"
    return summary(stored, size + ", left in their files" * (not stored.is_small), notes)
