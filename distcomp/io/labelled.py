"""Read labelled rows, to fit a model on."""

from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from distcomp.core.errors import InputError
from distcomp.data.doubts import HEAD_ROWS
from distcomp.data.stored import Stored
from distcomp.data.weights import GivenWeights
from distcomp.io.check.features import doubts_of
from distcomp.io.check.missing import MISSING_RULES, find_gaps, settle_missing
from distcomp.io.columns.date_columns import holds_dates
from distcomp.io.columns.date_numbers import are_days
from distcomp.io.columns.date_text import is_date_name
from distcomp.io.columns.row_labels import saved_index
from distcomp.io.columns.row_weights import that_count, weights_column, weights_in, weights_note
from distcomp.io.decode.files import FilePath, located, reading, summary, warn_of
from distcomp.io.decode.libsvm import SparseRows
from distcomp.io.encoder import Encoder, find_categories
from distcomp.io.options import Spelling, check_choice, checked_spelling, missing_values
from distcomp.io.table import ColumnFinder, Columns, Table, percent_note
from distcomp.io.wording import as_gap, counted, named, option, quoted

_KEYWORDS = ("target", "table", "missing", "columns", "exclude", "categorical", "group", "weights")
# A column such as doors, with 2, 3, 4 and "5more", has few numbers; a damaged one has many.
_MOST_NUMBERED_CATEGORIES = 10


@dataclass(frozen=True)
class Roles:
    """As for `read_labelled`."""

    target: str | int | None = None
    columns: Columns | None = None
    exclude: Columns = ()
    categorical: Columns = ()
    groups: Columns = ()
    weights: str | int | None = None
    missing: str = "error"
    # A model may be given the targets, or weights that excuse gaps, beside the table.
    needs_target: bool = True
    keeps_gaps: bool = False


@dataclass(frozen=True)
class Labelled:
    """Features, and what goes with each row."""

    # A float64 array, or a SciPy CSR array for LIBSVM files and very many categories.
    X: Any
    # Floats or strings, as in the file. None only for new rows that have no complete target.
    y: NDArray[Any] | None
    encoder: Encoder
    # Each row's position among the file's rows, from 0; it skips those that were dropped.
    rows: NDArray[np.intp]
    summary: str
    group_columns: dict[str, NDArray[Any]] = field(default_factory=dict)
    weights: GivenWeights | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    # The table's columns that hold dates or row labels.
    labels: Table | None = None

    @property
    def groups(self) -> NDArray[Any] | None:
        return next(iter(self.group_columns.values()), None)


def read_labelled(
    path: Any,
    target: str | int | None = None,
    table: int | str | None = None,
    missing: str = "error",
    *,
    columns: Columns | None = None,
    exclude: Columns = (),
    categorical: Columns = (),
    group: Columns | None = None,
    weights: str | int | None = None,
    **spelling: Unpack[Spelling],
) -> Labelled:
    """Read features and labels, encoding text columns. Bad input raises `InputError`.

    Args:
        path: as for `read_returns`.
        target: the labels' column, by name or position (from 0; -1 is the last). Not for LIBSVM.
        table: one of several tables, by number (from 1) or by part of its title.
        missing: "error", "drop-rows" or "drop-columns". Rows that lack a label go with either.
        columns: the features to keep. By default, all but dates and a saved index.
        exclude: columns to leave out.
        categorical: columns to encode as categories although they hold numbers.
        group: columns to return as they are, too. They stay features unless excluded.
        weights: the column of the rows' weights, which is no feature.
        **spelling: `encoding`, `separator`, `decimal`, `header`, `percent`, `sentinels` and
            `missing_values`.
    """
    roles = Roles(
        target, columns, exclude, categorical, () if group is None else group, weights, missing
    )
    return read_whole(
        located(path, [target, columns, exclude, group, weights]), table, roles, spelling
    )


def read_whole(
    path: FilePath | Stored, table: int | str | None, roles: Roles, spelling: Spelling
) -> Labelled:
    spelling = checked_spelling(spelling, _KEYWORDS)
    with reading(path, table, spelling) as found:
        if isinstance(found, SparseRows):
            if roles.columns is not None or roles.exclude or roles.categorical:
                raise InputError("a LIBSVM file is used whole: its columns cannot be chosen")
            if roles.weights is not None:
                raise InputError(f"a LIBSVM file has no column for {option('weights')}")
            return _from_libsvm(path, found, roles.groups)
        data = labelled_in(found, roles, spelling)
    warn_of(path, data.doubts)
    size = f"{counted(len(data.rows), 'row')} and {counted(len(data.encoder.columns), 'column')}"
    size += f", to predict {quoted(data.encoder.target or '')}"
    return replace(data, summary=summary(path, size, data.notes))


def labelled_in(table: Table, roles: Roles, spelling: Spelling) -> Labelled:
    """The one description of labelled rows, whatever the table came from."""
    check_choice("missing rule", roles.missing, MISSING_RULES)
    if roles.target is None and roles.needs_target:
        raise InputError(
            f"say which column to predict with {option('target')}: a position (-1 is the "
            f"last) or one of {named(table.frame.columns, 40)}"
        )
    finder = ColumnFinder(table.frame.columns)
    target = None if roles.target is None else finder.find(roles.target)
    groups, forced = (
        finder.find_all(roles.groups),
        {*finder.find_all(roles.categorical), *table.categorical},
    )
    weights = weights_column(table, roles.weights, spelling)
    if weights is not None and weights in (target, *groups):
        raise InputError(f"{option('weights')} needs a column of its own, not {quoted(weights)}")
    required = [name for name in dict.fromkeys([target, *groups, weights]) if name is not None]
    excluded = {target, weights, *finder.find_all(roles.exclude)}
    features, labels = _choose_features(table, roles.columns, excluded, forced)
    if not features:
        raise InputError(f"no column is left to predict {quoted(target or 'y')} from")
    used = list(dict.fromkeys([*features, *required]))
    _refuse_damaged_numbers(table, [name for name in used if name not in forced])
    gaps = find_gaps(
        table,
        [
            k
            for k in used
            if not (roles.keeps_gaps and roles.missing == "error" and k in table.numeric)
        ],
        spelling,
    )
    gaps = that_count(gaps, table, weights)
    frame, dropped = settle_missing(table, table.select(used), gaps, roles.missing, required)
    # What gaps are left lie in rows of weight zero, and cannot be encoded.
    frame = frame if weights is None else frame.dropna()
    text, kept = forced | (set(used) - table.numeric), [name for name in features if name in frame]
    encoding = {name: find_categories(frame[name]) if name in text else None for name in kept}
    in_file = list(table.frame.columns)
    encoder = Encoder(encoding, target, in_file, table.has_header, None, missing_values(spelling))
    matrix, _ = encoder.encode(frame)
    notes = [*table.notes, *percent_note(table, used, spelling), *dropped, *weights_note(weights)]
    if encoded := [name for name in kept if name in text]:
        notes.append(f"encoded as categories: {named(encoded)}")
    count = len(frame) if table.origin is None else table.origin.n_rows
    return Labelled(
        matrix,
        None if target is None else frame[target].to_numpy(),
        encoder,
        table.frame.index.get_indexer(frame.index),
        "",
        {name: frame[name].to_numpy() for name in groups},
        weights_in(frame, weights) if table.is_whole else None,
        notes,
        doubts_of(frame, encoder, count, are_chosen=roles.columns is not None),
        replace(table, frame=table.frame[labels], notes=[]),
    )


def _choose_features(
    table: Table, columns: Columns | None, excluded: set[str | None], forced: set[str]
) -> tuple[list[str], list[str]]:
    """And the columns of dates or row labels, chosen or not."""
    everything = list(table.frame.columns)
    names = everything if columns is None else ColumnFinder(everything).find_all(columns)
    names, index = [name for name in names if name not in excluded], saved_index(table)
    labels = {name for name in everything if name in index or holds_dates(table, name)}
    # Numbers and a named index are features if they are asked for.
    numbers = [name for name in everything if name in table.numeric]
    head = table.select(numbers).iloc[:HEAD_ROWS].to_numpy().T
    likely = {
        k for k, values in zip(numbers, head, strict=True) if are_days(values, is_date_name(k))
    }
    labels |= (likely | table.index) - set(() if columns is None else names)
    labels = {name for name in labels if name not in forced or table.frame[name].dtype.kind == "M"}
    if left_out := [name for name in names if name in labels]:
        table.notes.append(f"taken as dates or row labels, not as features: {named(left_out)}")
    return [k for k in names if k not in labels], [k for k in everything if k in labels]


def _refuse_damaged_numbers(table: Table, names: list[str]) -> None:
    for name in filter(table.partly_numeric.__contains__, names):
        share, row = table.partly_numeric[name]
        numbers = [text for text in table.frame[name].dropna().unique() if text[-1].isdigit()]
        are_codes = len(numbers) <= _MOST_NUMBERED_CATEGORIES and all(map(str.isalnum, numbers))
        if share >= 0.5 and not (are_codes and share < 0.95):
            raise InputError(
                f"{table.cell(row, name)} among numbers; correct it, or pass "
                f"{option('categorical', name)}, {option('exclude', name)} or "
                + as_gap(str(table.frame[name].iloc[row]))
            )


def _from_libsvm(path: FilePath | Stored, found: SparseRows, group: Columns) -> Labelled:
    if found.labels is None:
        raise InputError("the rows have no labels")
    count, width = found.features.shape
    encoder = Encoder(libsvm_indices=[found.first_index, found.first_index + width - 1])
    groups = {}
    for each in ColumnFinder([]).as_list(group):
        name = ColumnFinder(encoder.feature_names).find(str(each))
        groups[name] = found.features[:, [int(name) - found.first_index]].toarray().ravel()
    return Labelled(
        found.features, found.labels, encoder, np.arange(count), summary(path, found.size), groups
    )
