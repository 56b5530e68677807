"""Read groups of assets from a table with columns of categories, such as sector and country."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distcomp.core.errors import InputError
from distcomp.io.find.asset_table import AssetTable, Spellings, read_by_asset
from distcomp.io.split.cells import is_missing, is_value
from distcomp.io.split.grid import naming
from distcomp.io.table import folded
from distcomp.io.wording import named, quoted

_YES, _NO = {"1", "1.0", "true", "yes", "x"}, {"", "0", "0.0", "false", "no"}
_CODE = re.compile(r"\d+")


@dataclass(frozen=True)
class AssetGroups:
    # Unknown assets are kept, for the caller to judge.
    members: dict[str, list[str]]
    listed: list[str]
    notes: list[str]


def read_asset_groups(path: str, assets: Sequence[str]) -> AssetGroups:
    """Each category is a group. So is a column of ones and zeros, under its header.

    A category that is in two columns, or has an asset's name, is named like `sector:Other`.
    """
    with naming(path):
        found = read_by_asset(path, Spellings(assets))
        return _from_json(found) if isinstance(found, dict) else _from_table(found, assets)


def _from_json(fields: dict[str, Any]) -> AssetGroups:
    for name, members in fields.items():
        if not isinstance(members, list):
            raise InputError(f"group {quoted(name)} must be a list of assets")
    groups = {name: list(map(str, members)) for name, members in fields.items()}
    return AssetGroups(groups, [name for members in groups.values() for name in members], [])


def _from_table(table: AssetTable, assets: Sequence[str]) -> AssetGroups:
    for row in table.rows:
        if not row.asset:
            raise InputError(f"line {row.line} names no asset")
    columns = [_categories(table, column) for column in range(len(table.header))]
    uses = Counter([*assets, *(name for groups in columns for name in groups)])
    members: dict[str, list[str]] = {}
    renamed = []
    for number, (title, groups) in enumerate(zip(table.header, columns, strict=True), 1):
        for name, group in groups.items():
            if uses[name] > 1:
                name = f"{title or number}:{name}"
                renamed.append(name)
            members.setdefault(name, []).extend(group)
    if not members:
        raise InputError("found no column of categories, such as sectors, beside the assets")
    notes = [f"to keep names apart, some groups are named {named(renamed, 5)}"] if renamed else []
    return AssetGroups(members, [row.asset for row in table.rows], notes)


def _categories(table: AssetTable, column: int) -> dict[str, list[str]]:
    title = table.header[column]
    cells = [(row.asset, " ".join(row.cells[column].split())) for row in table.rows]
    marks = {cell.lower() for _, cell in cells}
    if title and marks & _YES and marks <= _YES | _NO:
        return {title: [asset for asset, cell in cells if cell.lower() in _YES]}
    # NA is North America, or Namibia.
    cells = [(asset, cell) for asset, cell in cells if cell == "NA" or not is_missing(cell)]
    # Weights, dates and a saved index are no categories, but industry codes are.
    are_codes = title and all(_CODE.fullmatch(cell) for _, cell in cells)
    if all(is_value(cell) for _, cell in cells) and not are_codes:
        return {}
    spellings: dict[str, str] = {}
    groups: dict[str, list[str]] = {}
    for asset, cell in cells:
        # US, us and U.S. are one category: a limit must not miss a part of it.
        plain = folded(cell) if is_value(cell) else folded(cell).replace(".", "")
        groups.setdefault(spellings.setdefault(plain, cell), []).append(asset)
    return groups
