"""The entries of `x` that a regulariser acts on: a slice, a list of positions or a mask."""

from typing import Any, NamedTuple

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Indices
from distcomp.core.errors import InputError


class Budget(NamedTuple):
    """`sum(x[entries]) = total`."""

    entries: Indices
    total: float


def selection(given: Any) -> Any:
    """What can be checked before the number of variables is known."""
    try:
        if isinstance(given, slice):
            given.indices(0)
            return given
        chosen = np.array(given, ndmin=1)
        if chosen.ndim == 1 and (chosen.dtype.kind in "biu" or not chosen.size):
            return chosen
    except (TypeError, ValueError):
        pass
    raise InputError(f"entries must be a slice, a list of positions or a mask, not {given!r}")


def positions(chosen: Any, dimension: int) -> Indices:
    if isinstance(chosen, np.ndarray) and chosen.dtype.kind == "b":
        if len(chosen) != dimension:
            raise InputError(f"a mask has {len(chosen)} entries for {dimension} variables")
    elif isinstance(chosen, np.ndarray):
        if (beyond := chosen[(chosen < -dimension) | (chosen >= dimension)]).size:
            raise InputError(f"a regulariser is on entry {beyond[0]} of {dimension} variables")
        chosen = chosen.astype(np.intp)
    entries: Indices = np.arange(dimension)[chosen]
    if not entries.size:
        raise InputError(f"a regulariser is on none of the {dimension} variables")
    if (counts := np.bincount(entries)).max() > 1:
        raise InputError(f"a regulariser's entries hold entry {counts.argmax()} twice")
    return entries


def disjoint(budgets: list[Budget], dimension: int) -> list[Budget]:
    """The same equations on separate entries: a budget leaves out those that lie within it."""
    owner, found = np.full(dimension, -1), list[Budget]()
    for entries, total in sorted(budgets, key=lambda each: len(each.entries)):
        inner = [found[number] for number in np.unique(owner[entries]) if number >= 0]
        own, spent = entries[owner[entries] < 0], sum(each.total for each in inner)
        if len(own) + sum(len(each.entries) for each in inner) > len(entries):
            crossed = next(each for each in inner if not np.isin(each.entries, entries).all())
            raise InputError(
                f"two budgets share entry {np.intersect1d(crossed.entries, entries)[0]} and "
                "neither lies within the other, so their sum has no exact prox; state one of "
                "them in the problem's constraints"
            )
        if own.size:
            owner[own] = len(found)
            found.append(Budget(own, total - spent))
        elif abs(total - spent) > LONG_ROUNDING * sum(abs(each.total) for each in inner):
            raise InputError(f"the budgets {spent:g} and {total:g} cannot both hold")
    return found
