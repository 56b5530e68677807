"""The mandate's options that name a file, read for the assets of the returns."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from distcomp.cli.flags import flag_of
from distcomp.cli.units import Percentage, Units
from distcomp.core.errors import InputError
from distcomp.io import terminal_safe
from distcomp.io.asset_groups import read_asset_groups
from distcomp.io.asset_values import read_asset_values
from distcomp.io.wording import counted, named, quoted
from distcomp.models.assets import Assets, unknown

WEIGHT_HEADERS = ("weight", "holding", "allocation")
HEADERS = {
    "previous_weights": (*WEIGHT_HEADERS, "previous weight", "previous"),
    "benchmark_weights": ("benchmark weight", "benchmark", *WEIGHT_HEADERS),
    "transaction_costs": ("cost", "transaction cost", "trading cost"),
}
# Weights that sum to this many budgets are percentages or sums of money.
TOO_MANY_BUDGETS = 10


def groups_from(parts: list[Any] | None, assets: Assets) -> dict[str, Any] | None:
    """Each part is a file, a group written as NAME=A,B, or a table of the mandate's file."""
    groups: dict[str, Any] = {}
    for part in parts or ():
        if is_file(part):
            part = _groups_in(part, assets)
        elif isinstance(part, str):
            name, _, members = part.partition("=")
            part = {name.strip(): [each.strip() for each in members.split(",") if each.strip()]}
        for name in part.keys() & groups.keys():
            raise InputError(f"group {name!r} is defined twice; rename one")
        groups |= part
    return groups or None


def is_file(group: object) -> bool:
    return isinstance(group, str) and ("=" not in group or os.path.isfile(group))


def _groups_in(path: str, assets: Assets) -> dict[str, list[str]]:
    found = read_asset_groups(path, assets.names)
    notes = [*found.notes, *_others(path, found.listed, assets)]
    groups = {
        name: [asset for asset in members if asset in assets.positions]
        for name, members in found.members.items()
    }
    grouped = {asset for members in groups.values() for asset in members}
    if alone := [asset for asset in assets.names if asset not in grouped]:
        notes.append(f"in no group: {named(alone, 5)}")
    _say(path, f"{counted(len(groups), 'group')} ({named(groups, 8)})", notes)
    return groups


def weights_from(
    option: str, given: Any, assets: Assets, budget: float | None, output: str | None = None
) -> Any:
    """`output` is a file that the run will write, which may be this one if that loses nothing."""
    if not isinstance(given, str):
        return given
    found = read_asset_values(given, assets.names, HEADERS[option])
    if output is not None and same_file(given, output) and not found.replaceable:
        raise InputError(
            f"--output {output} would overwrite {flag_of(option)}, which is not laid out as an "
            "earlier output; write to another file"
        )
    # An earlier output lists every asset, also those that were not held and have since gone.
    weights = {name: w for name, w in found.values.items() if w or name in assets.positions}
    cash = {name: weights.pop(name) for name in [*weights] if assets.is_cash(name)}
    for name in weights:
        (assets.holding if option == "previous_weights" else assets.position)(name, given)
    total = sum(weights.values())
    if budget and abs(total) > TOO_MANY_BUDGETS * abs(budget):
        raise InputError(
            f"{given}: the weights sum to {total:g}, but the budget is {budget:g}; write them as "
            "shares of it, such as 0.25 or 25%"
        )
    held = sum(map(bool, weights.values()))
    _say(
        given,
        f"{option.replace('_', ' ')} of {counted(held, 'asset')}, summing to {total:.6g}",
        [f"taken as cash, which is no trade: {quoted(k)} ({w:g})" for k, w in cash.items()],
    )
    return weights


def costs_from(given: Any, assets: Assets, units: Units) -> Any:
    option = flag_of("transaction_costs")
    if isinstance(given, str):
        found = read_asset_values(given, assets.names, HEADERS["transaction_costs"])
        notes = _others(given, found.values, assets)
        costs = {name: each for name, each in found.values.items() if name in assets.positions}
        if free := [asset for asset in assets.names if asset not in costs]:
            notes.append(f"no cost for {named(free, 5)}")
        _say(given, f"the costs of {counted(len(costs), 'asset')}", notes)
        given = {name: Percentage(c) if found.in_percent else c for name, c in costs.items()}
    if isinstance(given, dict):
        return {name: units.cost(f"{option} of {name!r}", each) for name, each in given.items()}
    if isinstance(given, list):
        return [units.cost(option, each) for each in given]
    return units.cost(option, given)


def same_file(one: str, other: str) -> bool:
    return len({os.path.realpath(os.path.expanduser(path)) for path in (one, other)}) == 1


def _others(path: str, listed: Iterable[str], assets: Assets) -> list[str]:
    """A table may cover more assets than the returns. If it also lacks one, that may be a typo."""
    names = dict.fromkeys(listed)
    others = [name for name in names if name not in assets.positions]
    lacking = [name for name in assets.names if name not in names and name not in assets.gone]
    if others and lacking:
        raise unknown("asset", others[0], lacking, path)
    return [f"passed over, as not in the returns: {named(others, 5)}"] if others else []


def _say(path: str, what: str, notes: Iterable[str] = ()) -> None:
    print(terminal_safe("; ".join([f"read {path}: {what}", *notes])), file=sys.stderr)
