"""Check that files agree in their columns, and choose the features and labels among them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from distcomp.core.errors import InputError, unknown_name
from distcomp.data.tables import Categories, Column, Layout, Schema

# Each file's path with its own columns.
Schemas = Sequence[tuple[str, Schema]]


def layout_of(
    schemas: Schemas,
    features: Sequence[Column],
    labels: Sequence[Column] = (),
    categories: Mapping[Column, Categories | None] | None = None,
) -> Layout:
    """With the narrowest floats that hold every feature exactly, up to float64."""
    categories = categories or {}
    numbers = [column for column in features if column not in categories]
    found = _dtypes(schemas, numbers, text=False, lists=True)
    dtypes = [np.result_type(np.float32, *(each.base for each in found))]
    dtypes += [_label_dtype(schemas, each) for each in labels]
    for column in categories:
        _label_dtype(schemas, column)
    narrowed = tuple(np.dtype(np.float64) if each.itemsize > 8 else each for each in dtypes)
    kinds = {column: np.dtype(schemas[0][1].get(column)) for column in numbers}
    lengths = {column: int(kind.shape[0]) for column, kind in kinds.items() if kind.shape}
    return Layout(tuple(features), tuple(labels), narrowed, lengths, categories)


def check_agreement(schemas: Schemas, unused: Collection[Column] = ()) -> None:
    """Dates, an index and a column that is not used need not be in every file."""

    def used(schema: Schema) -> Schema:
        return {k: dtype for k, dtype in schema.items() if dtype is not None and k not in unused}

    first = used(schemas[0][1])
    for path, schema in schemas[1:]:
        _check_agreement(schemas[0][0], first, path, used(schema))


def several(given: Any, known: Collection[Column]) -> list[Any]:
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


def not_numbers(column: Column, path: str, held: str) -> InputError:
    return InputError(
        f"column {column!r} of {path} holds {held}, not numbers; encode it, or leave it out with "
        "exclude= (--exclude)"
    )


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
        "; leave those out with --exclude (exclude=...), or see --missing"
    )


def find_column(
    columns: list[Column], keys: Collection[Column], keyword: str, given: Any
) -> Column:
    """By name, or by position among `columns`. The folders' `keys` have no position."""
    if isinstance(given, str):
        if given in columns or given in keys:
            return given
        with suppress(ValueError):
            given = int(given)
    if isinstance(given, str) and 0 not in columns:
        kind = "column" if keyword in ("columns", "exclude") else f"{keyword} column"
        raise unknown_name(kind, given, [*columns, *keys])
    if isinstance(given, bool) or not isinstance(given, Integral):
        allowed = (
            "a position, as .npy columns have no names" if 0 in columns else "a name or position"
        )
        raise InputError(f"{keyword} must be {allowed}, not {given!r:.60}")
    if not -len(columns) <= int(given) < len(columns):
        raise InputError(f"{keyword} is column {given}, but the files have {len(columns)} columns")
    return columns[int(given)]


def _label_dtype(schemas: Schemas, column: Column) -> np.dtype[Any]:
    found = _dtypes(schemas, [column], text=True)
    by_kind = {dtype.hasobject: path for dtype, path in found.items()}
    if len(by_kind) > 1:
        raise InputError(
            f"column {column!r} holds text in {by_kind[True]}, but numbers in {by_kind[False]}"
        )
    return np.result_type(*found).newbyteorder("=")


def _dtypes(
    schemas: Schemas, columns: Sequence[Column], text: bool, lists: bool = False
) -> dict[np.dtype[Any], str]:
    """The dtypes that these columns have, each with the first file in which it occurs."""
    found: dict[np.dtype[Any], str] = {}
    first, before = schemas[0][1], None
    for path, schema in schemas:
        # Most files are like the one before.
        for column in columns if schema != before else ():
            # Where a file lacks a column it is null, which is no text and no list.
            dtype = schema.get(column, None if text else np.dtype(np.float32))
            if dtype is None and column not in schema:
                continue
            if dtype is None or isinstance(dtype, str):
                raise not_numbers(column, path, dtype or "dates or an index")
            if (dtype.hasobject and not text) or (dtype.shape and not lists):
                raise not_numbers(column, path, "lists" if dtype.shape else "text")
            if dtype.shape != (usual := np.dtype(first.get(column))).shape:
                raise InputError(
                    f"column {column!r} of {path} holds {_rows_of(dtype)}, but that of "
                    f"{schemas[0][0]} holds {_rows_of(usual)}"
                )
            found.setdefault(dtype, path)
        before = schema
    return found


def _rows_of(dtype: np.dtype[Any]) -> str:
    return f"lists of {dtype.shape[0]} numbers" if dtype.shape else "single numbers"
