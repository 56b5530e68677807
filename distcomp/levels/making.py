"""`distcomp.level`: from a user's callables and rows to a level."""

from typing import Any

from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.given import as_array
from distcomp.data.source import ArraySource
from distcomp.levels.custom import CustomLevel, Oracle
from distcomp.levels.level import Level


def level(
    value: Oracle,
    jacobian: Oracle,
    rows: Any = None,
    *,
    name: str = "",
    sees_x: bool = False,
) -> Level:
    """A level from two vectorised callables, each returning its mean over a batch of rows.

    They are called as `(u, batch)`, where `u` is the previous level's output, or `x` for the first
    level. Without `rows` there is no `batch`. With `sees_x`, a later level is called as
    `(x, u, batch)`, and `jacobian` returns the pair of Jacobians in `x` and in `u`.

    `rows` is an array, a tuple of arrays of equal length (`batch` is then a tuple), or a source
    from `distcomp.data`.
    """
    if not callable(value) or not callable(jacobian):
        raise InputError("a level needs two callables: its value and its jacobian")
    if isinstance(rows, Source) and rows.weights is not None:
        raise InputError(
            "a level's callables take plain means, so its rows cannot have weights; "
            "read that column as one of the arrays, and use it in the callables"
        )
    if rows is None or isinstance(rows, Source):
        source = rows
    else:
        arrays = rows if isinstance(rows, tuple) else (rows,)
        source = ArraySource(*(as_array(array, "rows") for array in arrays))
    return CustomLevel(value, jacobian, source, name, sees_x)
