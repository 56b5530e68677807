"""From what users pass as features, targets and groups to a source of rows."""

from typing import Any

import numpy as np

from distcomp import regularizers
from distcomp.core import checks
from distcomp.core.arrays import Array, is_sparse
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.given import (
    as_array,
    from_table,
    has_named_columns,
    in_memory,
    no_array,
    request_in,
)
from distcomp.data.shards import TableSource
from distcomp.data.source import ArraySource
from distcomp.models import inputs
from distcomp.problems.penalties.regularizer import Regularizer


def labelled_source(features: Any, classes: bool, sample_weight: Any, **columns: Any) -> Source:
    """The rows `(X, y)` or `(X, y, groups)`. A source given as `X` holds all of them.

    Where `X` is a table, each of the others may be the name of one of its columns.
    """
    names, named = None, {k: each for k, each in columns.items() if _names_columns(each, features)}
    weights = sample_weight if isinstance(sample_weight, str) else None
    is_table = has_named_columns(features)
    if is_table and (named or weights):
        first, second, *_ = *named.values(), None, None
        features = from_table(features, first, groups=second, weights=weights)
        sample_weight = None if weights else sample_weight
    if (request := request_in(features, "X")) is not None:
        from distcomp.models.tables.given import labelled_from

        if is_table and len(named) < len(columns) and not request.stored.is_here:
            raise no_array("X")
        features = source = labelled_from(request, inputs.has_zero_weights(sample_weight))
        if is_table and len(named) == len(columns):
            columns = dict.fromkeys(columns)
        elif is_table:
            (features, *found), names = in_memory(source, "X").arrays, source.columns
            if len(found) > len(named):
                raise InputError("with groups as a list of names, y must be a column's name too")
            columns |= dict(zip(named, found, strict=True))
            sample_weight = sample_weight if source.weights is None else source.weights.values()
    if isinstance(features, Source):
        wanted = " and ".join(columns)
        if any(each is not None for each in columns.values()):
            raise InputError(f"X is a source of rows and holds {wanted} itself: pass None instead")
        labels = max(len(columns), len(features.shapes) - 1) if "groups" in columns else 1
        if [len(shape) for shape in features.shapes] != [1] + [0] * labels:
            raise InputError(
                f"this source must hold a table of features, then {wanted}; "
                f"its rows have shapes {features.shapes}"
            )
        if not classes and isinstance(features, TableSource | ArraySource) and has_text(features):
            name = repr(request.labels[0]) if request is not None else "y"
            raise InputError(f"the target {name} holds text, but this loss needs numbers")
        return inputs.weighted(features, sample_weight, ["X", *columns, *["groups"] * labels])
    arrays = {"X": inputs.matrix(features, "X")}
    for name, column in columns.items():
        if column is None:
            raise InputError(f"{name} is needed, unless X is a source of rows that holds it")
        if name == "y":
            arrays[name] = _categories(column, name) if classes else inputs.vector(column, name)
    groups = _group_columns(columns["groups"]) if "groups" in columns else {}
    for name, column in groups.items():
        shown = "groups" if len(groups) == 1 else f"groups' column {name}"
        arrays[shown] = _categories(column, shown)
    source = inputs.array_source(arrays, names or inputs.column_names(features))
    source.group_columns = tuple(groups)
    return inputs.weighted(source, sample_weight, list(arrays))


def _names_columns(given: Any, table: Any) -> bool:
    """A list of texts could also be each row's group."""
    if not isinstance(given, list) or not given or not has_named_columns(table):
        return isinstance(given, str)
    return (
        all(isinstance(each, str) for each in given)
        and len(set(given)) == len(given)
        and (not hasattr(table, "__len__") or len(given) != len(table))
    )


def _group_columns(groups: Any) -> dict[str, Any]:
    if has_named_columns(groups) and hasattr(groups, "__getitem__"):
        names = getattr(groups, "column_names", None) or groups.columns
        return {str(name): groups[name] for name in names}
    table = as_array(groups, "groups") if not hasattr(groups, "isna") else None
    if table is None or table.ndim != 2 or is_sparse(table):
        return {"0": groups}
    return {str(place): column for place, column in enumerate(table.T)}


def has_text(source: Source) -> bool:
    """In its targets."""
    return bool(source.read(0, 0)[1].dtype.kind in "OU")


def variable_names(source: Source, intercept: bool) -> tuple[str, ...] | None:
    if source.columns is None or not intercept:
        return source.columns
    name = "intercept"
    while name in source.columns:
        name += "_"
    return (*source.columns, name)


def feature_penalty(source: Source, l1: float, l2: float, intercept: bool) -> Regularizer:
    penalised = np.append(np.ones(source.shapes[0][0]), np.zeros(int(bool(intercept))))
    weights = checks.non_negative("l1", l1), checks.non_negative("l2", l2)
    return regularizers.elastic_net(*(weight * penalised for weight in weights))


def _categories(column: Any, name: str) -> Array:
    if hasattr(column, "isna") and np.any(absent := np.asarray(column.isna())):
        raise InputError(f"{name} has NaN at row {np.argmax(absent)}, counting from 0")
    array = inputs.one_column(as_array(column, name), name)
    if array.dtype.kind == "O":
        for row, value in enumerate(array):
            if value is None or value != value:
                raise InputError(f"{name} has NaN at row {row}, counting from 0")
        array = np.array(array.tolist())
    if array.dtype.kind == "U":
        array = np.strings.strip(array)
        if (blank := array == "").any():
            raise InputError(
                f"{name} is blank at row {blank.argmax()}, counting from 0; drop or fill it"
            )
    return array
