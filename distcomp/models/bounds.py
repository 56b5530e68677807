"""The forms that a model's `bounds` may take."""

from typing import Any

import numpy as np

from distcomp.core.errors import InputError, unknown_name, warn_of_data
from distcomp.models.assets import Assets, UnknownNameError

DEFAULT_BOUNDS = (0.0, None)


def split(bounds: Any) -> tuple[Any, Any]:
    """The lower and the upper side, each None, a number, an array or a mapping."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "keys"):
        pairs = {name: _pair(pair) for name, pair in bounds.items()}
        bounds = [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]
    return _pair(bounds)


def sides(bounds: Any, assets: Assets, least: float = 0.0) -> tuple[Any, Any]:
    """The two sides, each a number or one for each asset. A mapping's others are at `least`."""
    lower, upper = split(_by_side(bounds, len(assets), assets.kind))
    return _side(lower, -np.inf, least, assets), _side(upper, np.inf, np.inf, assets)


def _by_side(bounds: Any, count: int, kind: str) -> Any:
    """A list with a pair for each asset, as SciPy takes it, becomes a pair of lists."""
    is_listed = isinstance(bounds, list | tuple | np.ndarray) and np.iterable(bounds)
    if not is_listed or not all(_is_pair(each) for each in bounds):
        return bounds
    sides = [[each[side] for each in bounds] for side in (0, 1)]
    if len(bounds) == count != 2:
        return sides
    if len(bounds) != count:
        raise InputError(f"bounds has {len(bounds)} pairs for {count} {kind}s")
    by_asset = all(None in (low, high) or low <= high for low, high in bounds)
    if (
        by_asset
        and sides != [list(each) for each in bounds]
        and np.any(np.diff(np.array(bounds, float)) != 0)
    ):
        warn_of_data(
            f"bounds for two {kind}s are read as (lowers, uppers), so the first {kind}'s are "
            f"({sides[0][0]}, {sides[0][1]}). To give a pair for each, use a mapping by name"
        )
    return bounds


def _is_pair(given: Any) -> bool:
    return isinstance(given, list | tuple | np.ndarray) and np.iterable(given) and len(given) == 2


def _pair(given: Any) -> tuple[Any, Any]:
    try:
        lower, upper = given
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a pair (lower, upper), not {given!r}") from None
    return lower, upper


def _side(given: Any, unbounded: float, default: float, assets: Assets) -> Any:
    if hasattr(given, "keys"):
        by_name = {str(name): value for name, value in given.items()}
        for name in by_name.keys() - set(assets.names):
            raise UnknownNameError(*unknown_name(assets.kind, name, assets.names).args)
        given = [by_name.get(name, default) for name in assets.names]
    if isinstance(given, list | tuple):
        return [unbounded if each is None else each for each in given]
    return unbounded if given is None else given
