"""The rows that a portfolio command works on: the assets' returns, and a benchmark's."""

import argparse
import os
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from distcomp.cli.reading import choices_from, read_returns_from, spelling_from
from distcomp.cli.sources import told, with_stored
from distcomp.cli.telling import tell
from distcomp.cli.units import Units
from distcomp.core import checks
from distcomp.core.arrays import Indices, Vector
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.stored import Stored
from distcomp.io import read_returns
from distcomp.io.table import ColumnFinder
from distcomp.io.wording import named
from distcomp.models import inputs
from distcomp.models.assets import unknown
from distcomp.models.portfolio import as_source
from distcomp.models.tables.in_place import returns_in_place


@dataclass(frozen=True)
class Returns:
    source: Source
    units: Units = field(default_factory=Units)
    # None also where the benchmark is the source's second array.
    benchmark: Vector | None = None
    # Each row's place in time, where that is needed and is not its place in the source.
    ranks: Indices | None = None


def returns_from(args: argparse.Namespace) -> Returns:
    if args.half_life is not None:
        checks.positive("--half-life", args.half_life)
    in_file = benchmark_file(args)
    column = None if in_file else args.benchmark_returns
    args = copy(with_stored(args, "groups"))
    if column is not None and args.columns is not None:
        args.columns = [*args.columns, column]
    options = choices_from(args), spelling_from(args)
    # A benchmark's own file is matched with the rows by their dates.
    can_stay = isinstance(args.file, Stored) and not in_file and args.table is None
    if can_stay and (placed := returns_in_place(args.file, *options, column)) is not None:
        return Returns(told(placed), Units.of(args, placed.first.frame), None, placed.ranks)
    returns, weights = read_returns_from(args)
    benchmark = None
    if in_file:
        benchmark = _aligned(args, in_file, returns.index)
    elif column is not None:
        name = ColumnFinder(returns.columns).named(column)
        if name is None:
            raise unknown("column or file", column, returns.columns, "--benchmark-returns")
        benchmark = returns.pop(name).to_numpy()
    source = inputs.weighted(as_source(returns), weights, ["returns"])
    return Returns(source, Units.of(args, returns), benchmark)


def benchmark_file(args: argparse.Namespace) -> str | None:
    given: str | None = args.benchmark_returns
    return given if given is not None and os.path.isfile(os.path.expanduser(given)) else None


def _aligned(args: argparse.Namespace, path: str, rows: "pd.Index[Any]") -> Vector:
    """The file's one column, read as the returns are, on the same dates."""
    table = read_returns(
        path,
        prices=args.prices,
        # Without dates, a dropped row would shift all that follow it.
        missing=args.missing if isinstance(rows, pd.DatetimeIndex) else "error",
        decimal=args.decimal,
        dates=False if args.dates is False else None,
        day_first=args.day_first,
        assume_returns=args.assume_returns,
        percent=args.percent,
        missing_values=args.missing_values,
    )
    tell(table.attrs["summary"])
    if table.shape[1] != 1:
        raise InputError(f"{path}: a benchmark is one column, not {named(table.columns, 5)}")
    series = table.iloc[:, 0]
    dated = all(isinstance(index, pd.DatetimeIndex) for index in (rows, series.index))
    if dated and not series.index.equals(rows):
        if series.index.has_duplicates:
            raise InputError(f"{path}: a date is repeated, so its rows match none of the returns'")
        if len(lacking := rows.difference(series.index)):
            raise InputError(f"{path}: the benchmark has no return for {lacking[0]}")
        extra = series.index.difference(rows)
        if args.prices and len(extra := extra[(extra > rows.min()) & (extra < rows.max())]):
            raise InputError(
                f"{path}: the assets have no price for {extra[0]}, so the returns would span "
                "different periods; put the benchmark in their file, and name its column"
            )
        series = series.reindex(rows)
    if len(series) != len(rows):
        raise InputError(f"{path}: the benchmark has {len(series)} returns for {len(rows)} rows")
    return series.to_numpy()
