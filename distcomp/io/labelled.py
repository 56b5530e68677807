"""Read labelled rows, to fit a model on."""

from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from distcomp.core.errors import InputError
from distcomp.data.weights import GivenWeights
from distcomp.io.check.features import doubts_of
from distcomp.io.check.missing import MISSING_RULES, find_gaps, settle_missing
from distcomp.io.columns.date_columns import holds_dates
from distcomp.io.columns.date_numbers import are_days
from distcomp.io.columns.date_text import is_date_name
from distcomp.io.columns.row_labels import saved_index
from distcomp.io.columns.row_weights import that_count, weights_column, weights_in, weights_note
from distcomp.io.decode.files import FilePath, reading, summary, warn_of
from distcomp.io.decode.libsvm import SparseRows
from distcomp.io.encoder import Encoder, find_categories
from distcomp.io.options import Spelling, check_choice, checked_spelling, missing_values
from distcomp.io.table import ColumnFinder, Columns, Table, percent_note
from distcomp.io.wording import counted, named, option, quoted

_KEYWORDS = ("target", "table", "missing", "columns", "exclude", "categorical", "group", "weights")
# A column such as doors, with 2, 3, 4 and "5more", has few numbers; a damaged one has many.
_MOST_NUMBERED_CATEGORIES = 10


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

    @property
    def groups(self) -> NDArray[Any] | None:
        return next(iter(self.group_columns.values()), None)


def read_labelled(
    path: FilePath,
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
        path: a file in any supported format, or "-" for standard input.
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
    spelling = checked_spelling(spelling, _KEYWORDS)
    check_choice("missing rule", missing, MISSING_RULES)
    with reading(path, table, spelling) as found:
        if isinstance(found, SparseRows):
            if columns is not None or exclude not in ((), []) or categorical not in ((), []):
                raise InputError("a LIBSVM file is used whole: its columns cannot be chosen")
            if weights is not None:
                raise InputError(f"a LIBSVM file has no column for {option('weights')}")
            return _from_libsvm(path, found, group)
        if target is None:
            raise InputError(
                f"say which column to predict with {option('target')}: a position (-1 is the "
                f"last) or one of {named(found.frame.columns, 40)}"
            )
        finder = ColumnFinder(found.frame.columns)
        target, groups = finder.find(target), finder.find_all(() if group is None else group)
        forced = {*finder.find_all(categorical), *found.categorical}
        weights = weights_column(found, weights, spelling)
        if weights is not None and weights in (target, *groups):
            raise InputError(
                f"{option('weights')} needs a column of its own, not {quoted(weights)}"
            )
        required = [name for name in dict.fromkeys([target, *groups, weights]) if name is not None]
        excluded = {target, weights, *finder.find_all(exclude)}
        features = _choose_features(found, columns, excluded, forced)
        used = list(dict.fromkeys([*features, *required]))
        _refuse_damaged_numbers(found, [name for name in used if name not in forced])
        gaps = find_gaps(found, used, spelling)
        frame, dropped = settle_missing(
            found.frame[used], that_count(gaps, found, weights), missing, required
        )
        # What gaps are left lie in rows of weight zero, and cannot be encoded.
        frame = frame if weights is None else frame.dropna()
        text = forced | {name for name, kind in frame.dtypes.items() if kind.kind != "f"}
        kept = [name for name in features if name in frame]
        if not kept:
            raise InputError(f"no column is left to predict {quoted(target)} from")
        encoding = {name: find_categories(frame[name]) if name in text else None for name in kept}
    in_file = list(found.frame.columns)
    encoder = Encoder(encoding, target, in_file, found.has_header, None, missing_values(spelling))
    warn_of(path, doubts_of(frame, encoder, are_chosen=columns is not None))
    matrix, _ = encoder.encode(frame)
    notes = [*found.notes, *percent_note(found, used, spelling), *dropped, *weights_note(weights)]
    if encoded := [name for name in kept if name in text]:
        notes.append(
            f"encoded as categories, making {matrix.shape[1]:,} features: {named(encoded)}"
        )
    size = f"{counted(len(frame), 'row')} and {counted(len(kept), 'column')}"
    return Labelled(
        matrix,
        frame[target].to_numpy(),
        encoder,
        found.frame.index.get_indexer(frame.index),
        summary(path, f"{size}, to predict {quoted(target)}", notes),
        {name: frame[name].to_numpy() for name in groups},
        weights_in(frame, weights),
    )


def _choose_features(
    table: Table, columns: Columns | None, excluded: set[str | None], forced: set[str]
) -> list[str]:
    everything = list(table.frame.columns)
    names = everything if columns is None else ColumnFinder(everything).find_all(columns)
    names = [name for name in names if name not in excluded]
    index = saved_index(table)
    labels = [name for name in names if name in index or holds_dates(table, name)]
    if columns is None:
        numbers = [name for name in names if name in table.numeric and name not in labels]
        labels += [k for k in numbers if are_days(table.frame[k].to_numpy(), is_date_name(k))]
    labels = [name for name in labels if name not in forced or table.frame[name].dtype.kind == "M"]
    if labels:
        table.notes.append(f"taken as dates or row labels, not as features: {named(labels)}")
    return [name for name in names if name not in labels]


def _refuse_damaged_numbers(table: Table, names: list[str]) -> None:
    for name in filter(table.partly_numeric.__contains__, names):
        share, row = table.partly_numeric[name]
        numbers = [text for text in table.frame[name].dropna().unique() if text[-1].isdigit()]
        are_codes = len(numbers) <= _MOST_NUMBERED_CATEGORIES and all(map(str.isalnum, numbers))
        if share >= 0.5 and not (are_codes and share < 0.95):
            raise InputError(
                f"{table.cell(row, name)} among numbers; correct it, or pass "
                f"{option('categorical', name)}, {option('exclude', name)} or "
                + option("missing_values", str(table.frame[name].iloc[row])[:20])
            )


def _from_libsvm(path: FilePath, found: SparseRows, group: Columns | None) -> Labelled:
    if found.labels is None:
        raise InputError("the rows have no labels")
    count, width = found.features.shape
    encoder = Encoder(libsvm_indices=[found.first_index, found.first_index + width - 1])
    groups = {}
    for each in ColumnFinder([]).as_list(() if group is None else group):
        name = ColumnFinder(encoder.feature_names).find(str(each))
        groups[name] = found.features[:, [int(name) - found.first_index]].toarray().ravel()
    return Labelled(
        found.features, found.labels, encoder, np.arange(count), summary(path, found.size), groups
    )
