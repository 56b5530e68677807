"""`distcomp.level`: from a user's callables and rows to a level."""

from typing import Any

from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.given import as_array, as_it_is, from_table, is_dataset
from distcomp.data.source import ArraySource
from distcomp.problems.levels.autodiff import AutodiffLevel
from distcomp.problems.levels.custom import CustomLevel, Oracle, ProductLevel
from distcomp.problems.levels.level import Level


def level(
    value: Oracle,
    jacobian: Oracle | str | None = None,
    rows: Any = None,
    *,
    name: str = "",
    sees_x: bool = False,
    vjp: Oracle | None = None,
) -> Level:
    """A level from a vectorised callable that returns its mean over a batch of rows.

    It is called as `(u, batch)`, where `u` is the previous level's output, or `x` for the first
    level. Without `rows` there is no `batch`.

    Args:
        value: returns a number or a vector.
        jacobian: "jax" or "torch", to have that library differentiate `value`; or a callable with
            the same arguments, which returns a dense or sparse matrix of outputs by inputs.
        rows: an array, a tuple of arrays of equal length (`batch` is then a tuple), or a source
            from `distcomp.data`.
        name: for messages and `oracle_calls`.
        sees_x: a later level is then called as `(x, u, batch)`, and `jacobian` or `vjp` returns a
            pair: for `x` and for `u`.
        vjp: in place of `jacobian`, a callable of `(u, batch, v)` that returns `v` times it.
    """
    if not callable(value):
        raise InputError("a level's value must be callable")
    if (jacobian is None) == (vjp is None) or not (
        isinstance(jacobian, str) or callable(vjp if jacobian is None else jacobian)
    ):
        raise InputError(
            'a level needs one way to its derivatives: a callable jacobian, "jax" or "torch" in '
            "its place, or a callable vjp"
        )
    if isinstance(rows, Source) and rows.weights is not None:
        raise InputError(
            "a level's callables take plain means, so its rows cannot have weights; "
            "read that column as one of the arrays, and use it in the callables"
        )
    source = None if rows is None else source_of_rows(rows)
    if isinstance(jacobian, str):
        return AutodiffLevel(value, jacobian, source, name, sees_x)
    if vjp is not None:
        return ProductLevel(value, vjp, source, name, sees_x)
    assert jacobian is not None
    return CustomLevel(value, jacobian, source, name, sees_x)


def source_of_rows(rows: Any) -> Source:
    rows = from_table(rows) if is_dataset(rows) else rows
    if isinstance(rows, Source):
        return as_it_is(rows)
    arrays = rows if isinstance(rows, tuple) else (rows,)
    return ArraySource(*(as_array(array, "rows") for array in arrays))
