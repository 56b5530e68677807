"""Describe a table once, by the reader's own stages, and apply that to each of its shards.

The rows stay where they are if the description only chooses and encodes columns. Otherwise these
functions give None, and the table has to be read whole, as one file is.
"""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from distcomp.core.arrays import Array, Indices
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.checks import Checks
from distcomp.data.columns import layout_of
from distcomp.data.given import loaded
from distcomp.data.shards import source_in
from distcomp.data.source import ArraySource
from distcomp.data.stored import Stored
from distcomp.data.tables import Categories
from distcomp.io.check.features import of_variants
from distcomp.io.decode.files import as_table, reading, summary, warn_of
from distcomp.io.labelled import Labelled, Roles, labelled_in
from distcomp.io.options import Spelling, missing_values
from distcomp.io.returns import Choices, Returns, returns_in
from distcomp.io.split.grid import naming
from distcomp.io.table import ColumnFinder, Table
from distcomp.io.wording import counted, quoted
from distcomp.models.assets import unknown
from distcomp.models.tables import surveys

Reading = TypeVar("Reading", Returns, Labelled)


@dataclass(frozen=True)
class Described(Generic[Reading]):
    # Its columns have the names under which they are stored.
    source: Source
    # The reader's names for them, and its line about the table.
    names: list[str]
    summary: str
    # What the reader made of the first rows.
    first: Reading
    # Each row's place in time, as `time_ranks` gives it, if that was asked for.
    ranks: Indices | None = None


def returns_in_place(
    stored: Stored, choices: Choices, spelling: Spelling, benchmark: str | int | None = None
) -> Described[Returns] | None:
    """The `benchmark`'s column becomes the source's second array."""
    is_long = choices.asset_column is not None or choices.value_column is not None
    if is_long or choices.prices or _changes_cells(choices.missing, spelling):
        return None
    unordered = replace(choices, ordered_for=None)
    with reading(stored.sample(), None, spelling) as opened:
        table = as_table(opened)
        if not table.is_whole and surveys.may_be_long(table, unordered):
            return None
        first = returns_in(table, unordered, spelling)
    is_judged = table.is_whole or choices.assume_returns or choices.columns is not None
    if first.table.origin is None or (
        not is_judged and surveys.hides_codes(table, [*first.assets])
    ):
        return None
    labels = [] if benchmark is None else [benchmark_in(first, benchmark)]
    assets = [name for name in first.assets if name not in labels]
    if not assets:
        raise InputError(f"the returns have no column but the benchmark, {labels[0]!r}")
    sentinels = spelling.get("sentinels") is not False
    checks = Checks(sentinels, not choices.keeps_gaps, sentinels and not choices.assume_returns)
    if (source := _applied(stored, table, assets, labels, choices.weights, {}, checks)) is None:
        return None
    # Loading looks at every row of a larger table.
    warn_of(stored, first.doubts if table.is_whole else ())
    with naming(stored.name):
        ranks = surveys.ranks_of_returns(table, first.labels, choices)
    line = _summary(stored, len(assets), "", first.notes)
    return Described(source, [first.assets[name] for name in assets], line, first, ranks)


def labelled_in_place(
    stored: Stored, roles: Roles, spelling: Spelling
) -> Described[Labelled] | None:
    if _changes_cells(roles.missing, spelling):
        return None
    with reading(stored.sample(), None, spelling) as opened:
        table = as_table(opened)
        first = labelled_in(table, roles, spelling)
    columns, target = dict(first.encoder.columns), first.encoder.target
    encoded = [name for name, categories in columns.items() if categories is not None]
    # In memory, the reader keeps many categories sparse.
    if (encoded and stored.is_here) or (table.is_whole and len(first.rows) < stored.n_rows):
        return None
    known = {name: surveys.categories_in(stored, table.stored[name], name) for name in encoded}
    labels = [name for name in (target, *first.group_columns) if name is not None]
    checks = Checks(spelling.get("sentinels") is not False, not roles.keeps_gaps)
    source = _applied(stored, table, [*columns], labels, roles.weights, known, checks)
    if source is None:
        return None
    doubts = list(first.doubts)
    for name, categories in known.items():
        columns[name] = list(categories.names)
        doubts += of_variants(name, categories.names)
    warn_of(stored, dict.fromkeys(doubts))
    first = replace(first, encoder=replace(first.encoder, columns=columns))
    line = _summary(stored, len(columns), f", to predict {quoted(target or '')}", first.notes)
    return Described(source, first.encoder.feature_names, line, first)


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


def benchmark_in(found: Returns, given: str | int) -> str:
    """The table's column that has this position, or whose asset has this name."""
    columns = {asset: name for name, asset in found.assets.items()}
    if isinstance(given, int):
        given = found.assets.get(name := found.table.frame.columns[given], name)
    if (asset := ColumnFinder(columns).named(given)) is None:
        raise unknown("column", given, columns, "benchmark_returns")
    return columns[asset]


def _changes_cells(missing: str, spelling: Spelling) -> bool:
    return missing != "error" or bool(missing_values(spelling))


def _applied(
    stored: Stored,
    table: Table,
    features: list[str],
    labels: list[str],
    weights: str | int | None,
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
    has_whole_lists = len(stored.positions(columns)) == len(features)
    are_text = [dtype.hasobject for dtype in layout.dtypes[1:]]
    if not has_whole_lists or are_text != [name not in table.numeric for name in labels]:
        return None
    name = None if weights is None else ColumnFinder(table.frame.columns).find(weights)
    source = source_in(stored, layout, None if name is None else table.stored[name])
    # The reader has checked the cells of a small table.
    source.checks = Checks(sentinels=False) if table.is_whole and checks.refuses_gaps else checks
    return loaded(source) if stored.is_here or table.is_whole else source


def _summary(stored: Stored, columns: int, purpose: str, notes: list[str]) -> str:
    size = f"{counted(stored.n_rows, 'row')} and {counted(columns, 'column')}{purpose}"
    return summary(stored, size + ", left in their files" * (not stored.is_small), notes)
