"""Tables in NumPy and Parquet files, in shards and in frames. Nothing is ever unpickled."""

import zipfile
from ast import literal_eval
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.lib import format as npy
from numpy.typing import NDArray

from distcomp.core.errors import InputError
from distcomp.core.names import label_text, numbered
from distcomp.data.arrow import HEAD_ROWS, UNNAMED_INDEX, flattened, index_columns, schema_of
from distcomp.data.stored import Stored
from distcomp.data.tables import Schema
from distcomp.io.find.headers import merge_levels
from distcomp.io.table import Candidate, Table, name_columns

_NUMBERS = ("decimal", "boolean", "empty")


def npy_tables(stream: IO[bytes]) -> list[Candidate]:
    return [Candidate("", lambda: _array_table(_read_array(stream)))]


def npz_tables(archive: zipfile.ZipFile) -> list[Candidate]:
    def read(name: str) -> NDArray[Any]:
        with archive.open(f"{name}.npy") as member:
            return _read_array(member)

    def load(name: str) -> Table:
        if name != "X" or "y" not in shapes or shapes["y"][:1] != shapes["X"][:1]:
            return _array_table(read(name))
        table = _array_table(read("X"))
        table.frame["y"] = _plain_column(pd.Series(read("y").reshape(len(table.frame))))
        table.notes.append("array 'y' is the last column")
        return table

    shapes = {}
    for name in archive.namelist():
        with archive.open(name) as member:
            shapes[name.removesuffix(".npy")] = _read_header(member)[0]
    # Vectors saved beside a matrix are its dates or names.
    matrices = [name for name, shape in shapes.items() if len(shape) == 2]
    return [Candidate(name, partial(load, name)) for name in matrices or shapes]


def parquet_tables(stream: IO[bytes]) -> list[Candidate]:
    def load() -> Table:
        from pyarrow import parquet

        whole = parquet.ParquetFile(stream).read()
        whole = pa.table(whole.columns, numbered(whole.column_names), None, whole.schema.metadata)
        schema = schema_of("the file", whole.schema, lambda name: whole[name][:HEAD_ROWS])
        return _arrow_table(whole, schema)

    return [Candidate("", load)]


def stored_table(stored: Stored) -> Table:
    if stored.frame is None:
        table = _arrow_table(stored.read(), stored.schema)
    else:
        wanted = set(stored.columns_read)
        positions = [k for k, column in enumerate(stored.schema) if column in wanted]
        table = _pandas_table(stored.frame.iloc[: stored.rows_read].iloc[:, positions])
        table.stored = dict(
            zip(table.frame.columns[len(table.index) :], stored.columns_read, strict=True)
        )
    table.origin, table.frame.index = stored, pd.RangeIndex(len(table.frame))
    if not stored.has_names:
        table.has_header, table.unnamed = False, set(table.frame.columns) - set(stored.keys)
    return table


def _arrow_table(held: Any, schema: Schema) -> Table:
    flat, origins = flattened(held, schema)
    index = index_columns(held.schema)
    header = [["" if UNNAMED_INDEX.fullmatch(name) else name] for name in flat.column_names]
    if (depth := len((held.schema.pandas_metadata or {}).get("column_indexes", ()))) > 1:
        # pandas writes the levels of a name as a tuple.
        header = [
            literal_eval(k) if k.startswith("('") else [*[""] * (depth - 1), k] for (k,) in header
        ]
    table = _frame_table(flat.to_pandas(date_as_object=False), header)
    table.stored = dict(zip(table.frame.columns, origins, strict=True))
    table.index = {name for name, column in table.stored.items() if column in index}
    return table


def _pandas_table(frame: pd.DataFrame) -> Table:
    depth, index = frame.columns.nlevels, frame.index
    names = [] if isinstance(index, pd.RangeIndex | pd.TimedeltaIndex) else index.names
    header = [[*[""] * (depth - 1), "" if name is None else name] for name in names]
    header += [list(name) if depth > 1 else [name] for name in frame.columns]
    frame = frame.set_axis(pd.RangeIndex(len(frame))).set_axis(range(frame.shape[1]), axis=1)
    for level in range(len(names)):
        frame.insert(level, -1 - level, index.get_level_values(level))
    table = _frame_table(frame, header)
    table.index = set(table.frame.columns[: len(names)])
    return table


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    major, _ = npy.read_magic(stream)
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _read_array(stream: IO[bytes]) -> NDArray[Any]:
    if _read_header(stream)[1].hasobject:
        raise InputError(
            "the array holds pickled Python objects, which are never loaded; save it as floats"
        )
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _array_table(array: NDArray[Any]) -> Table:
    if array.dtype.names and array.ndim == 1:
        return _pandas_table(pd.DataFrame(array))
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or array.size == 0:
        raise InputError(
            f"expected rows and columns of real numbers, not {array.dtype} of shape {array.shape}"
        )
    values = array.reshape(len(array), -1).astype(np.float64, copy=False)
    names = [str(position) for position in range(values.shape[1])]
    frame = pd.DataFrame(values, _row_numbers(len(values)), names, copy=False)
    return Table(frame, has_header=False, unnamed=set(names))


def _frame_table(frame: pd.DataFrame, labels: list[Any]) -> Table:
    """`labels` has the levels of each column's name."""
    if frame.empty:
        raise InputError("the table holds no values")
    levels = [list(map(str, level)) for level in zip(*labels, strict=True)]
    header, fields = merge_levels(levels) if len(levels) > 1 else (levels[0], None)
    pairs = list(zip(fields or [""] * len(header), header, strict=True))
    names, unnamed, notes = name_columns([" ".join(pair).strip() for pair in pairs])
    frame.columns, frame.index = pd.Index(names, dtype="object"), _row_numbers(len(frame))
    # Floats are converted together, which is far quicker where there are many columns.
    others = [k for k, kind in frame.dtypes.items() if kind not in (np.float64, np.float32)]
    plain = (frame.drop(columns=others) if others else frame).astype(np.float64)
    if others:
        rest = pd.DataFrame({name: _plain_column(frame[name]) for name in others}, frame.index)
        plain = pd.concat([plain, rest], axis=1)[frame.columns]
    quotes = {name: pair for name, pair in zip(names, pairs, strict=True) if all(pair)}
    return Table(plain, notes, True, unnamed, quotes)


def _plain_column(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind != "O":
        column = pd.Series(np.asarray(column))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return column.array
    if column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column) in _NUMBERS:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    places, distinct = pd.factorize(column if _is_hashable(column) else column.map(str, "ignore"))
    texts = pd.Series([*map(label_text, distinct), None], dtype=object)
    # Whole numbers in text may be codes, but decimals are measurements.
    with suppress(ValueError):
        if ((numbers := texts.to_numpy(np.float64, na_value=np.nan)) > np.floor(numbers)).any():
            return numbers[places]
    return pd.Series(texts.to_numpy()).array.take(places)


def _is_hashable(column: pd.Series) -> bool:
    first = column.first_valid_index()
    return first is None or isinstance(column[first], Hashable)


def _row_numbers(count: int) -> pd.RangeIndex:
    return pd.RangeIndex(1, count + 1, name="row")
