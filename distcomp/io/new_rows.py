"""Read new rows for a fitted model, matching their columns to those it was fitted on."""

from typing import Unpack

import numpy as np

from distcomp.core.errors import InputError
from distcomp.io.check.missing import find_gaps, settle_missing
from distcomp.io.columns.row_weights import weights_column, weights_in, weights_note
from distcomp.io.decode.files import FilePath, reading, summary
from distcomp.io.decode.libsvm import SparseRows
from distcomp.io.encoder import Encoder
from distcomp.io.labelled import Labelled
from distcomp.io.options import Spelling, check_choice, checked_spelling
from distcomp.io.table import ColumnFinder, Table, percent_note
from distcomp.io.wording import counted, named, option

NEW_ROW_RULES = ("error", "drop-rows")


def read_new_rows(
    path: FilePath,
    encoder: Encoder,
    table: int | str | None = None,
    missing: str = "error",
    weights: str | int | None = None,
    **spelling: Unpack[Spelling],
) -> Labelled:
    """Read the features that `encoder` describes, and the labels if every row has one.

    Columns are matched by name, in any order; where either file lacks a header, by position,
    with or without the target. `missing` is "error" or "drop-rows". `weights` names a column of
    weights for the rows.
    """
    spelling = checked_spelling(spelling, ("table", "missing"))
    if spelling.get("missing_values") is None and encoder.libsvm_indices is None:
        spelling["missing_values"] = encoder.missing_values
    check_choice("missing rule", missing, NEW_ROW_RULES)
    with reading(path, table, spelling) as found:
        if isinstance(found, SparseRows):
            if weights is not None:
                raise InputError(f"a LIBSVM file has no column for {option('weights')}")
            return _from_libsvm(path, found, encoder)
        if encoder.libsvm_indices is not None:
            raise InputError("the model was fitted on a LIBSVM file, so it needs rows in that form")
        sources = _match_columns(found, encoder)
        used = [sources[name] for name in encoder.columns]
        for name, categories in encoder.columns.items():
            if categories is None:
                found.refuse_text(sources[name], f"correct it or check {option('decimal')}")
        weights = weights_column(found, weights, spelling)
        needed = used if weights in (None, *used) else [*used, str(weights)]
        gaps = find_gaps(found, needed, spelling)
        frame, dropped = settle_missing(found, found.frame[needed], gaps, missing, required=needed)
    matrix, unseen = encoder.encode(frame[used].set_axis(list(encoder.columns), axis=1))
    rows = found.frame.index.get_indexer(frame.index)
    labels = None
    if encoder.target in sources:
        column = found.frame[sources[encoder.target]].iloc[rows]
        labels = None if column.hasnans else column.to_numpy()
        if labels is None:
            dropped.append(f"not scored, as {named([encoder.target])} has gaps")
    notes = [
        *found.notes,
        *percent_note(found, used, spelling),
        *dropped,
        *unseen,
        *weights_note(weights),
    ]
    size = f"{counted(len(frame), 'row')} and {counted(len(used), 'column')}"
    return Labelled(
        matrix,
        labels,
        encoder,
        rows,
        summary(path, size, notes),
        weights=weights_in(frame, weights),
    )


def _match_columns(table: Table, encoder: Encoder) -> dict[str, str]:
    """For each of the model's columns, and its target if present, the name in this table."""
    names = list(table.frame.columns)
    if table.has_header:
        finder = ColumnFinder(names)
        wanted = [*encoder.columns, encoder.target or ""]
        sources = {name: match for name in wanted if (match := finder.named(name))}
        absent = [name for name in encoder.columns if name not in sources]
        if not absent:
            return sources
        if any(set(names) & set(each or ()) for each in encoder.columns.values()) and not sources:
            raise InputError(f"the first row looks like data; pass {option('header', False)}")
        if encoder.has_header:
            raise InputError(f"the model needs {named(absent)}, but the file has {named(names)}")
    layout = encoder.positions(len(names))
    if encoder.has_header or table.has_header:
        table.notes.append(f"columns matched by position, as {named(layout)}")
    return dict(zip(layout, names, strict=True))


def _from_libsvm(path: FilePath, found: SparseRows, encoder: Encoder) -> Labelled:
    if encoder.libsvm_indices is None:
        raise InputError("this is a LIBSVM file, but the model was fitted on a table of columns")
    first, last = encoder.libsvm_indices
    if found.first_index < first:
        raise InputError("the indices start at 0, but those the model was fitted on start at 1")
    features, notes = found.features, []
    count, stored = features.shape[0], features.nnz
    # A file that counts from 0 seems to count from 1 when it never uses its first feature.
    shift = found.first_index - first
    features.resize((count, features.shape[1] + shift))
    features.indices += shift
    features.resize((count, last + 1 - first))
    if features.nnz < stored:
        notes.append(f"ignored {counted(stored - features.nnz, 'value')} past index {last:,}")
    size = found.size
    return Labelled(features, found.labels, encoder, np.arange(count), summary(path, size, notes))
