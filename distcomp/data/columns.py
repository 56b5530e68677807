"""Check that files agree in their columns, and choose the features and labels among them."""

from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from distcomp.core.errors import InputError, unknown_name
from distcomp.data.tables import Column, Layout, Schema


def layout_of(schemas: Sequence[tuple[str, Schema]], labels: dict[str, Any]) -> Layout:
    """`schemas` has each file's path, and `labels` the name or position given for each keyword."""
    in_file = list(schemas[0][1])
    schemas = [(path, _without_row_labels(schema)) for path, schema in schemas]
    first_path, first = schemas[0]
    for path, schema in schemas[1:]:
        _check_agreement(first_path, first, path, schema)
    roles: dict[Column, str] = {}
    for keyword, given in labels.items():
        column = _find(in_file, keyword, given)
        if column not in first:
            raise InputError(f"{keyword} cannot be {column!r}, which holds dates or an index")
        if roles.setdefault(column, keyword) != keyword:
            raise InputError(f"{roles[column]} and {keyword} are the same column, {column!r}")
    features = tuple(column for column in first if column not in roles)
    chosen = tuple(column for column, role in roles.items() if role != "weights")
    weights = [column for column in roles if column not in chosen]
    _dtypes(schemas, weights, text=False)
    if not features:
        raise InputError(f"{first_path} has no columns to use as features")
    # The narrowest floats that hold every feature exactly, up to float64.
    exact = np.result_type(np.float32, *_dtypes(schemas, features, text=False))
    dtypes = [exact, *(_label_dtype(schemas, column) for column in chosen)]
    wide = np.dtype(np.float64)
    narrowed = tuple(wide if each.itemsize > 8 else each for each in dtypes)
    return Layout(features, chosen, narrowed, *weights)


def _without_row_labels(schema: Schema) -> Schema:
    return {column: dtype for column, dtype in schema.items() if dtype is not None}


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
        raise unknown_name(f"{keyword} column", given, columns)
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
    schemas: Sequence[tuple[str, Schema]], columns: Sequence[Column], text: bool
) -> dict[np.dtype[Any], str]:
    """The dtypes that these columns have, each with the first file in which it occurs."""
    found: dict[np.dtype[Any], str] = {}
    for path, schema in schemas:
        for column in columns:
            dtype = schema[column]
            assert dtype is not None
            if isinstance(dtype, str) or (dtype.hasobject and not text):
                held = dtype if isinstance(dtype, str) else "text"
                raise InputError(
                    f"column {column!r} of {path} holds {held}, not numbers; encode or drop it"
                )
            found.setdefault(dtype, path)
    return found
