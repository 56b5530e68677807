"""A model's `groups` and `constraints`, as rows over its variables and as caps on risk."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector, is_sparse
from distcomp.core.errors import InputError
from distcomp.models.aims import check_has_term
from distcomp.models.assets import Assets
from distcomp.models.constraint_text import parse
from distcomp.models.constraint_tokens import Tokenizer
from distcomp.problems.regions.mandate import LinearLimit
from distcomp.risks.terms import Cap
from distcomp.risks.text import cap_in

GROUPS_FORM = 'groups maps the name of each group to its assets, as in {"Tech": ["AAA", "BBB"]}'


def group_rows(groups: Any, assets: Assets) -> dict[str, Vector]:
    if groups is None:
        return {}
    if not hasattr(groups, "keys"):
        raise InputError(f"{GROUPS_FORM}; it cannot be a {type(groups).__name__}")
    rows: dict[str, Vector] = {}
    for key, members in groups.items():
        name = str(key)
        if name in assets.positions:
            raise InputError(f"group {name!r} has the name of an asset; {GROUPS_FORM}")
        if name in rows or not name.strip():
            raise InputError(f"each group needs a name of its own, not {name!r}")
        if isinstance(members, str | Integral):
            members = [members]
        if not isinstance(members, Iterable) or isinstance(members, dict):
            raise InputError(f"group {name!r} must be a list of assets, not {members!r:.60}")
        rows[name] = np.zeros(len(assets))
        rows[name][[assets.position(each, f"group {name!r}") for each in members]] = 1.0
    return rows


def limits_and_caps(
    constraints: Any, assets: Assets, groups: dict[str, Vector], confidence: float
) -> tuple[tuple[LinearLimit, ...], tuple[Cap, ...]]:
    """A cap's terms that state no confidence get this one."""
    if constraints is None:
        return (), ()
    if isinstance(constraints, str | dict) or not isinstance(constraints, Iterable):
        constraints = [constraints]

    def row_of(name: str) -> Vector:
        if name in groups:
            return groups[name]
        return np.eye(1, len(assets), assets.position(name, "constraints")).ravel()

    names, limits, caps = [*groups, *assets.names], list[LinearLimit](), list[Cap]()
    tokenizer = Tokenizer(names, assets.kind + " or group" * (assets.kind == "asset"))
    for number, each in enumerate(constraints):
        each = cap if isinstance(each, str) and (cap := cap_in(each, names)) is not None else each
        if isinstance(each, Cap):
            check_has_term(each.risk, f"the cap {each}")
            caps.append(replace(each, risk=each.risk.at(confidence)))
        elif isinstance(each, str):
            limits += parse(each, tokenizer, row_of)
        else:
            limits += _from_scipy(each, f"constraints[{number}]", assets)
    return tuple(filter(_limits_anything, limits)), tuple(caps)


def _from_scipy(given: Any, name: str, assets: Assets) -> Iterator[LinearLimit]:
    if not all(hasattr(given, part) for part in ("A", "lb", "ub")):
        raise InputError(
            f'{name} must be text such as "Tech <= 0.3" or a SciPy LinearConstraint, or a cap such '
            f'as risk("cvar") <= 0.03, not {given!r:.60}'
        )
    rows = np.array(given.A.toarray() if is_sparse(given.A) else given.A, np.float64, ndmin=2)
    if rows.shape[1] != len(assets):
        raise InputError(f"{name} has {rows.shape[1]} columns for {len(assets)} {assets.kind}s")
    lower, upper = (np.broadcast_to(side, len(rows)) for side in (given.lb, given.ub))
    if not np.isfinite(rows).all() or np.isnan([lower, upper]).any():
        raise InputError(f"{name} holds NaN, or an infinite coefficient")
    for k, row in enumerate(rows):
        label = name if len(rows) == 1 else f"{name}, row {k}"
        yield LinearLimit(label, row, float(lower[k]), float(upper[k]))


def _limits_anything(limit: LinearLimit) -> bool:
    """False where all weights meet the limit. One that none can meet is refused."""
    if limit.lower > limit.upper or limit.lower == np.inf or limit.upper == -np.inf:
        raise InputError(
            f"constraint {limit.name!r} is infeasible: nothing is at least {limit.lower:g} "
            f"and at most {limit.upper:g}"
        )
    if not limit.row.any() and not limit.lower <= 0 <= limit.upper:
        raise InputError(f"constraint {limit.name!r} is infeasible: no asset is left in it")
    return bool(limit.row.any() and np.isfinite([limit.lower, limit.upper]).any())
