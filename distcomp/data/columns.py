"""Check that files agree in their columns, and choose the features and labels among them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from distcomp.core.errors import InputError, unknown_name
from distcomp.data.partitions import keys_of
from distcomp.data.tables import Column, Layout, Schema


def layout_of(
    schemas: Sequence[tuple[str, Schema]],
    labels: dict[str, Any],
    keys: Mapping[Column, np.dtype[Any]],
    columns: Any = None,
    exclude: Any = None,
) -> Layout:
    """`schemas` has each file's path, and `labels` the name or position given for each keyword.

    `keys` are labels that the folders give.
    """
    first_path, in_file = schemas[0][0], schemas[0][1]
    roles: dict[Column, str] = {}
    for keyword, given in labels.items():
        is_key = isinstance(given, str) and given in keys
        if is_key and keyword == "weights":
            raise InputError(f"weights cannot be {given!r}, which is a folder's key")
        column = given if is_key else _usable(in_file, keyword, given)
        if roles.setdefault(column, keyword) != keyword:
            raise InputError(f"{roles[column]} and {keyword} are the same column, {column!r}")
    # A column that is left out need not be in every file.
    anywhere = {column: None for _, schema in schemas for column in schema}
    # Folders' keys are never features, so leaving one out changes nothing.
    in_folders = [key for key in keys_of(first_path) if key not in anywhere]
    excluded = [each for each in _several(exclude, anywhere) if each not in in_folders]
    dropped = {*roles, *(_find(list(anywhere), "exclude", each) for each in excluded)}
    if columns is None:
        listed = list(_without_row_labels(in_file))
    else:
        chosen_features = _several(columns, anywhere)
        for key in filter(in_folders.__contains__, chosen_features):
            raise InputError(f"{key!r} is a folder's key, which can be a target or a group only")
        listed = [_usable(in_file, "columns", each) for each in chosen_features]
        dropped |= anywhere.keys() - set(listed)
    features = tuple(dict.fromkeys(column for column in listed if column not in dropped))
    unused = dropped - roles.keys() if 0 not in in_file else set()
    schemas = [(path, _without_row_labels(schema, unused)) for path, schema in schemas]
    for path, schema in schemas[1:]:
        _check_agreement(first_path, schemas[0][1], path, schema)
    chosen = tuple(column for column, role in roles.items() if role != "weights")
    weights = [column for column in roles if column not in chosen]
    _dtypes(schemas, weights, text=False)
    # The narrowest floats that hold every feature exactly, up to float64.
    found = _dtypes(schemas, features, text=False, lists=True)
    dtypes = [np.result_type(np.float32, *(each.base for each in found))]
    dtypes += [keys[each] if each in keys else _label_dtype(schemas, each) for each in chosen]
    narrowed = tuple(np.dtype(np.float64) if each.itemsize > 8 else each for each in dtypes)
    kinds = {column: np.dtype(in_file[column]) for column in features}
    return Layout(
        features,
        chosen,
        narrowed,
        weights[0] if weights else None,
        {column: _length(schemas, column) for column, kind in kinds.items() if kind.shape},
        frozenset(column for column, kind in kinds.items() if kind.kind in "iu"),
        len(in_file),
    )


def named_columns(
    described: Sequence[tuple[Any, Schema]], keyword: str, given: Any
) -> list[Column]:
    """Columns of any kind, which every table has."""
    first = described[0][1]
    columns = list(dict.fromkeys(_find(list(first), keyword, k) for k in _several(given, first)))
    for table, schema in described:
        for column in set(columns) - schema.keys():
            raise InputError(f"{table.name} lacks the column {column!r}")
    return columns


def _several(given: Any, known: Collection[Column]) -> list[Any]:
    """A name, a position or a list. Text that names no column may list several, with commas."""
    one = isinstance(given, str) or not isinstance(given, Iterable)
    return [
        part
        for each in ([] if given is None else [given] if one else given)
        for part in (
            map(str.strip, each.split(","))
            if isinstance(each, str) and each not in known
            else [each]
        )
    ]


def _usable(schema: Schema, keyword: str, given: Any) -> Column:
    column = _find(list(schema), keyword, given)
    if schema[column] is None:
        raise InputError(f"{keyword} cannot be {column!r}, which holds dates or an index")
    return column


def _length(schemas: Sequence[tuple[str, Schema]], column: Column) -> int:
    return int(np.dtype(schemas[0][1][column]).shape[0])


def _without_row_labels(schema: Schema, unused: Collection[Column] = ()) -> Schema:
    return {k: dtype for k, dtype in schema.items() if dtype is not None and k not in unused}


def _check_agreement(first_path: str, first: Schema, path: str, schema: Schema) -> None:
    if schema.keys() == first.keys():
        return
    if (0 in first) != (0 in schema):
        raise InputError(f"{path} and {first_path} cannot be mixed: only one has named columns")
    if 0 in first:
        raise InputError(f"{path} has {len(schema)} columns, but {first_path} has {len(first)}")
    lacks = [column for column in first if column not in schema]
    adds = [column for column in schema if column not in first]
    faults = [f"{verb} {names[:10]}" for verb, names in (("lacks", lacks), ("adds", adds)) if names]
    raise InputError(
        f"the columns of {path} differ from those of {first_path}: it {' and '.join(faults)}"
    )


def _find(columns: list[Column], keyword: str, given: Any) -> Column:
    if isinstance(given, str):
        if given in columns:
            return given
        with suppress(ValueError):
            given = int(given)
    if isinstance(given, str) and 0 not in columns:
        kind = "column" if keyword in ("columns", "exclude") else f"{keyword} column"
        raise unknown_name(kind, given, columns)
    if isinstance(given, bool) or not isinstance(given, Integral):
        allowed = (
            "a position, as .npy columns have no names" if 0 in columns else "a name or position"
        )
        raise InputError(f"{keyword} must be {allowed}, not {given!r:.60}")
    if not -len(columns) <= int(given) < len(columns):
        raise InputError(f"{keyword} is column {given}, but the files have {len(columns)} columns")
    return columns[int(given)]


def _label_dtype(schemas: Sequence[tuple[str, Schema]], column: Column) -> np.dtype[Any]:
    found = _dtypes(schemas, [column], text=True)
    by_kind = {dtype.hasobject: path for dtype, path in found.items()}
    if len(by_kind) > 1:
        raise InputError(
            f"column {column!r} holds text in {by_kind[True]}, but numbers in {by_kind[False]}"
        )
    return np.result_type(*found).newbyteorder("=")


def _dtypes(
    schemas: Sequence[tuple[str, Schema]],
    columns: Sequence[Column],
    text: bool,
    lists: bool = False,
) -> dict[np.dtype[Any], str]:
    """The dtypes that these columns have, each with the first file in which it occurs."""
    found: dict[np.dtype[Any], str] = {}
    for path, schema in schemas:
        for column in columns:
            dtype = schema[column]
            assert dtype is not None
            if (
                isinstance(dtype, str)
                or (dtype.hasobject and not text)
                or (dtype.shape and not lists)
            ):
                held = dtype if isinstance(dtype, str) else "lists" if dtype.shape else "text"
                raise InputError(
                    f"column {column!r} of {path} holds {held}, not numbers; encode it, or leave "
                    "it out with exclude= (--exclude)"
                )
            first = np.dtype(schemas[0][1][column])
            if dtype.shape != first.shape:
                raise InputError(
                    f"column {column!r} of {path} holds {_rows_of(dtype)}, but that of "
                    f"{schemas[0][0]} holds {_rows_of(first)}"
                )
            found.setdefault(dtype, path)
    return found


def _rows_of(dtype: np.dtype[Any]) -> str:
    return f"lists of {dtype.shape[0]} numbers" if dtype.shape else "single numbers"
