"""From what `from_files` and `from_table` were asked for, or a bare table, to a model's rows."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, TypeVar

import pandas as pd

from distcomp.core.arrays import Indices
from distcomp.core.errors import InputError, warn_of_data
from distcomp.core.source import Source
from distcomp.data.given import stored_in
from distcomp.data.request import Request
from distcomp.data.source import ArraySource
from distcomp.data.weights import given_weights
from distcomp.io import labelled, returns
from distcomp.io.columns.order import time_ranks
from distcomp.io.decode.arrays import stored_table
from distcomp.io.options import Spelling
from distcomp.io.table import Table
from distcomp.io.wording import named
from distcomp.models.tables import in_place

Options = TypeVar("Options", returns.Choices, labelled.Roles)


def returns_from(
    request: Request, ordered_for: str | None, keeps_gaps: bool
) -> tuple[Source, Indices | None]:
    """With each row's place in time, if it is needed and is not its place in the source."""
    stored, (benchmark, groups) = request.stored, _labels(request)
    if groups:
        raise InputError("returns have no groups of rows, and no target but a benchmark")
    choices, spelling = _options(
        request, returns.Choices(ordered_for=ordered_for, keeps_gaps=keeps_gaps)
    )
    if choices.columns is not None and benchmark is not None:
        choices = replace(choices, columns=[*choices.columns, benchmark])  # type: ignore[misc]
    with _advising():
        placed = in_place.returns_in_place(stored, choices, spelling, benchmark)
        found = placed.first if placed else returns.read_whole(stored, None, choices, spelling)
    _warn_of_left_out(request, found.table, found.assets)
    if placed is not None:
        if found.table.quotes:
            placed.source.columns = tuple(placed.names)
            return placed.source, placed.ranks
        return _named(request, placed.source), placed.ranks
    frame, labels = found.frame, []
    if benchmark is not None:
        name = in_place.benchmark_in(found, str(request.labels[0]))
        labels = [frame.pop(found.assets[name]).to_numpy()]
    source = ArraySource(frame.to_numpy(), *labels, columns=list(frame.columns))
    weights = None if found.weights is None else given_weights(found.weights, len(frame), "weights")
    return source.weighted(weights), found.ranks


def labelled_from(request: Request, keeps_gaps: bool) -> Source:
    """The columns of the target and the groups are no features."""
    stored, (target, groups) = request.stored, _labels(request)
    given = labelled.Roles(target, groups=groups, needs_target=False, keeps_gaps=keeps_gaps)
    roles, spelling = _options(replace(request, exclude=[*request.exclude, *request.labels]), given)
    with _advising():
        placed = in_place.labelled_in_place(stored, roles, spelling)
        data = placed.first if placed else labelled.read_whole(stored, None, roles, spelling)
    if data.labels is not None:
        _warn_of_left_out(request, data.labels, ())
    return _named(request, placed.source) if placed else in_place.source_of(data)


def ranks_by_index(frame: pd.DataFrame, use: str) -> Indices | None:
    """For a frame whose columns are known to be assets."""
    table = stored_table(stored_in(pd.DataFrame({"asset": 0.5}, frame.index), "the table"))
    return time_ranks(table, returns.labels_in(table, returns.Choices(ordered_for=use)), use)


def _labels(request: Request) -> tuple[int | None, list[int]]:
    positions = request.stored.positions(request.labels)
    return positions[0] if positions else None, positions[1:]


def _options(request: Request, given: Options) -> tuple[Options, Spelling]:
    stored, reading = request.stored, dict(request.reading or {})
    spelling = Spelling(
        sentinels=request.sentinels, missing_values=reading.pop("missing_values", None)
    )
    for keyword in reading.keys() - {each.name for each in fields(given)}:
        raise InputError(f"{keyword}= does not apply to this model")
    options: dict[str, Any] = {
        "columns": None if request.columns is None else stored.positions(request.columns),
        "exclude": stored.positions(request.exclude),
        "weights": None if request.weights is None else stored.positions([request.weights])[0],
    }
    return replace(given, **options, **reading), spelling


def _named(request: Request, source: Source) -> Source:
    """The columns of a pandas frame keep its names, even where those repeat."""
    if (frame := request.stored.frame) is not None:
        own = dict(zip(request.stored.schema, map(str, frame.columns), strict=True))
        source.columns = tuple(own[name] for name in source.columns or ())
    return source


def _warn_of_left_out(request: Request, table: Table, used: Collection[str]) -> None:
    """A program prints no summary, and may count on every column of numbers."""
    stored, unused = request.stored, table.numeric - set(used)
    meant = {*request.labels, request.weights, *request.exclude, *stored.keys}
    left_out = [
        name
        for name, own in table.stored.items()
        if name in unused and own not in meant and stored.schema[own] is not None
    ]
    if left_out and request.columns is None and not table.quotes:
        warn_of_data(
            f"{stored.name}: left out, as dates, row labels or volumes: {named(left_out)}. "
            "Exclude them to silence this, or pass an array to use them"
        )


@contextmanager
def _advising() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if "=" not in str(error):
            raise
        where = "Such keywords go to dc.data.from_table or from_files"
        raise InputError(f"{error}. {where}") from error.__cause__
