"""A table that is given to a model is read as the commands read one file.

This module needs pandas, so it is imported only once a model has been given a table.
"""

from collections.abc import Iterator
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
from distcomp.io.wording import named
from distcomp.models import in_place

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
        if (placed := in_place.returns_in_place(stored, choices, spelling, benchmark)) is not None:
            return _source(request, placed), placed.ranks
        found = returns.read_whole(stored, None, choices, spelling)
    frame, labels = found.frame, []
    if benchmark is not None:
        name = in_place.benchmark_in(found.assets, found.table, str(request.labels[0]))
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
        if (placed := in_place.labelled_in_place(stored, roles, spelling)) is not None:
            return _source(request, placed)
        return in_place.source_of(labelled.read_whole(stored, None, roles, spelling))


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


def _source(request: Request, placed: in_place.Described) -> Source:
    """A program knows the columns by their own names, and prints no summary."""
    source, frame = placed.source, request.stored.frame
    if placed.sample.quotes:
        source.columns = tuple(placed.names)
    elif frame is not None:
        own = dict(zip(request.stored.schema, map(str, frame.columns), strict=True))
        source.columns = tuple(own[name] for name in source.columns or ())
    if placed.left_out:
        warn_of_data(
            f"{request.stored.name}: left out, as dates, row labels or volumes: "
            f"{named(placed.left_out)}. Exclude them to silence this, or pass an array to use them"
        )
    return source


@contextmanager
def _advising() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if "=" not in str(error):
            raise
        where = "Such keywords go to dc.data.from_table or from_files"
        raise InputError(f"{error}. {where}") from error.__cause__
