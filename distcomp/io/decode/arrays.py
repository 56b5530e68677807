"""Tables in NumPy and Parquet files. Nothing is ever unpickled."""

import zipfile
from collections.abc import Hashable
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy
from numpy.typing import NDArray

from distcomp.core.errors import InputError
from distcomp.io.find.headers import merge_levels
from distcomp.io.table import Candidate, Table, name_columns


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

        frame = parquet.ParquetFile(stream).read().to_pandas()
        if not isinstance(frame.index, pd.RangeIndex):
            levels = frame.columns.nlevels
            names = [name or f"Unnamed: {n}" for n, name in enumerate(frame.index.names)]
            frame = frame.rename_axis(names).reset_index(
                allow_duplicates=True, col_level=levels - 1
            )
        return _frame_table(frame)

    return [Candidate("", load)]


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
        return _frame_table(pd.DataFrame(array))
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or array.size == 0:
        raise InputError(
            f"expected rows and columns of real numbers, not {array.dtype} of shape {array.shape}"
        )
    values = array.reshape(len(array), -1).astype(np.float64, copy=False)
    names = [str(position) for position in range(values.shape[1])]
    frame = pd.DataFrame(values, _row_numbers(len(values)), names, copy=False)
    return Table(frame, has_header=False, unnamed=set(names))


def _frame_table(frame: pd.DataFrame) -> Table:
    if frame.empty:
        raise InputError("the table holds no values")
    levels = [
        [str(name) for name in frame.columns.get_level_values(level)]
        for level in range(frame.columns.nlevels)
    ]
    header, fields = merge_levels(levels) if len(levels) > 1 else (levels[0], None)
    pairs = list(zip(fields or [""] * len(header), header, strict=True))
    names, unnamed, notes = name_columns([" ".join(pair).strip() for pair in pairs])
    data = {name: _plain_column(frame.iloc[:, n]) for n, name in enumerate(names)}
    quotes = {name: pair for name, pair in zip(names, pairs, strict=True) if all(pair)}
    return Table(pd.DataFrame(data, _row_numbers(len(frame))), notes, True, unnamed, quotes)


def _plain_column(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return column.array
    if column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column) == "decimal":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    places, distinct = pd.factorize(column if _is_hashable(column) else column.map(str, "ignore"))
    return np.array([*(str(cell).strip() for cell in distinct), None], dtype=object)[places]


def _is_hashable(column: pd.Series) -> bool:
    first = column.first_valid_index()
    return first is None or isinstance(column[first], Hashable)


def _row_numbers(count: int) -> pd.RangeIndex:
    return pd.RangeIndex(1, count + 1, name="row")
