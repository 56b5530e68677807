"""What `from_files` and `from_table` are asked for. A model decides the rest from the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from distcomp.core import checks
from distcomp.core.errors import InputError, KeywordError, unknown_name
from distcomp.data.checks import Checks
from distcomp.data.columns import check_agreement, layout_of, not_numbers
from distcomp.data.shards import TableSource, source_in
from distcomp.data.stored import Stored
from distcomp.data.tables import Column

KEYWORDS = ("target", "groups", "weights", "columns", "exclude", "sentinels")


class Reading(TypedDict, total=False):
    """The reader's options that apply to a table of any kind."""

    missing: str
    missing_values: str | float | Sequence[str | float] | None
    categorical: Any
    prices: bool
    assume_returns: bool
    dates: str | int | bool | None
    day_first: bool | None
    asset_column: str | int | None
    value_column: str | int | None


@dataclass(frozen=True)
class Request:
    stored: Stored
    # The target, and then the columns of groups.
    labels: tuple[Column, ...] = ()
    weights: Column | None = None
    columns: list[Column] | None = None
    exclude: Sequence[Column] = ()
    sentinels: bool = True
    reading: Mapping[str, Any] | None = None


def requested(
    stored: Stored,
    target: Any,
    groups: Any,
    weights: Any,
    columns: Any,
    exclude: Any,
    sentinels: bool,
    reading: Mapping[str, Any],
) -> TableSource:
    """The columns as their types alone decide, which is what a level gets."""
    for keyword in reading.keys() - Reading.__annotations__.keys():
        valid = [*KEYWORDS, *Reading.__annotations__]
        raise KeywordError(*unknown_name("keyword", keyword, valid).args)
    roles = _roles(stored, target, groups, weights)
    request = Request(
        stored,
        tuple(column for column, role in roles.items() if role != "weights"),
        next((column for column, role in roles.items() if role == "weights"), None),
        None
        if columns is None
        else [_usable(stored, "columns", k) for k in stored.find_all("columns", columns)],
        stored.find_all("exclude", exclude),
        checks.boolean("sentinels", sentinels),
        reading,
    )
    by_type = [k for k, kind in stored.schema.items() if kind is not None and k not in stored.keys]
    dropped = {*roles, *request.exclude}
    features = [
        k for k in (by_type if request.columns is None else request.columns) if k not in dropped
    ]
    if not features and not set(stored.keys) - dropped:
        raise InputError(f"{stored.tables[0].name} has no columns to use as features")
    if reading.get("missing", "error") == "error" and not stored.columns_may_differ:
        for key in (each for each in (*roles, *features) if each in stored.keys):
            for path in (path for path, schema in stored.schemas if key not in schema):
                raise InputError(f"{path} is in no folder that gives {key!r} a value")
        check_agreement(stored.schemas, stored.schema.keys() - {*features, *roles})
    if request.weights is not None:
        for column in layout_of(stored.schemas, [request.weights]).lengths:
            raise not_numbers(column, stored.tables[0].name, "lists")
    text = [
        k for k in features if isinstance(kind := stored.schema[k], np.dtype) and kind.hasobject
    ]
    layout = layout_of(stored.schemas, features, request.labels, dict.fromkeys(text))
    source = source_in(stored, layout, request.weights)
    source.checks, source.request = Checks(sentinels), request
    return source


def _roles(stored: Stored, target: Any, groups: Any, weights: Any) -> dict[Column, str]:
    if groups is not None and target is None:
        raise InputError("groups needs a target too")
    are_several = isinstance(groups, list | tuple)
    given = {"target": target}
    given |= (
        {f"groups[{k}]": each for k, each in enumerate(groups)}
        if are_several
        else {"groups": groups}
    )
    roles: dict[Column, str] = {}
    for keyword, wanted in (given | {"weights": weights}).items():
        if wanted is not None:
            column = _usable(stored, keyword, stored.find(keyword, wanted))
            if roles.setdefault(column, keyword) != keyword:
                raise InputError(f"{roles[column]} and {keyword} are the same column, {column!r}")
    return roles


def _usable(stored: Stored, keyword: str, column: Column) -> Column:
    if stored.schema[column] is None:
        raise InputError(f"{keyword} cannot be {column!r}, which holds dates or an index")
    return column
