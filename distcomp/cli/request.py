"""From a command's options to the arguments of `models.portfolio`."""

import argparse
import re
import sys
from dataclasses import dataclass, replace
from typing import Any

from distcomp import models
from distcomp.cli import mandate_tables as tables
from distcomp.cli import showing
from distcomp.cli.flags import flag_of, stated
from distcomp.cli.mandate_file import apply_mandate_file
from distcomp.cli.returns import Returns, benchmark_file
from distcomp.cli.units import IN_RETURN_UNITS, Percentage, Units
from distcomp.core import checks
from distcomp.core.errors import InputError
from distcomp.data.columns import several
from distcomp.data.weights import decayed
from distcomp.models import bounds, mandate
from distcomp.models.aims import PLAIN_OBJECTIVES
from distcomp.models.assets import Assets
from distcomp.problems.risk.problem import RiskProblem
from distcomp.risks import RISKS
from distcomp.risks.terms import Cap
from distcomp.risks.text import cap_in

LIMITS = ("budget", "min_weight", "max_weight", "bounds")


@dataclass(frozen=True)
class Request:
    """A portfolio, but for its risk aversion. Its files have been read."""

    returns: Returns
    arguments: dict[str, Any]

    def problem(self, risk_aversion: float) -> RiskProblem:
        return models.portfolio(self.returns.source, risk_aversion=risk_aversion, **self.arguments)

    @property
    def units(self) -> dict[str, str]:
        """As a field of the output, where an argument is in the returns' units."""
        matters = any(name in self.arguments for name in IN_RETURN_UNITS)
        matters |= any(isinstance(each, Cap) for each in self.arguments.get("constraints", ()))
        return {"units": str(self.returns.units)} if matters else {}


def prepare(args: argparse.Namespace, *, rolls: bool = False) -> None:
    """Read `--mandate`, and refuse outputs that would destroy an input.

    With `rolls`, the output may replace the previous weights, as the next run's.
    """
    apply_mandate_file(args)
    showing.check_outputs(args)
    read = [("mandate", args.mandate), ("benchmark_returns", benchmark_file(args))]
    read += [("groups", part) for part in args.groups or () if tables.is_file(part)]
    read += [(name, getattr(args, name)) for name in tables.HEADERS]
    for written in ("output", "plot", "checkpoint"):
        target = getattr(args, written, None)
        for name, path in read if target is not None else ():
            allowed = rolls and (written, name) == ("output", "previous_weights")
            if isinstance(path, str) and tables.same_file(path, str(target)) and not allowed:
                raise InputError(f"--{written} {target} would overwrite {flag_of(name)}")


def mandate_options(args: argparse.Namespace) -> list[str]:
    """Those that are given, as flags."""
    given = [
        flag_of(name)
        for name in (*mandate.ARGUMENTS, "sell")
        if getattr(args, name, None) is not None
    ]
    objective = getattr(args, "objective", "utility")
    return given if objective in PLAIN_OBJECTIVES else [f"--objective {objective}", *given]


def request_from(args: argparse.Namespace, returns: Returns) -> Request:
    own, units = Assets.of(returns.source), returns.units
    sold = several(args.sell, own.positions)
    assets = own.with_gone(sold)
    budget, sides = _limits(args, assets)
    root = RISKS[args.risk].as_norm if args.risk in RISKS else None
    if isinstance(args.max_risk, Percentage) and root not in (None, args.risk):
        raise InputError(
            f"--max-risk caps the {args.risk}, which is a square and takes no percent sign; write "
            f"a number, or use --risk {root}"
        )
    output = getattr(args, "output", None)
    terms = (
        {
            name: units.number(flag_of(name), getattr(args, name, None))
            for name in IN_RETURN_UNITS
            if name != "transaction_costs"
        }
        | {
            "sell": sold or None,
            "max_turnover": args.max_turnover,
            "max_leverage": args.max_leverage,
        }
        | {
            "groups": tables.groups_from(args.groups, assets),
            "previous_weights": tables.weights_from(
                "previous_weights", args.previous_weights, assets, budget, output
            ),
            "benchmark_weights": tables.weights_from(
                "benchmark_weights", args.benchmark_weights, assets, budget
            ),
            "benchmark_returns": returns.benchmark,
            "transaction_costs": tables.costs_from(args.transaction_costs, assets, units),
        }
    )
    if args.constraints is not None:
        names = [*(terms["groups"] or ()), *assets.names]
        terms["constraints"] = [_in_units(each, names, units) for each in args.constraints]
    arguments = {name: getattr(args, name) for name in ("risk", "l1", "l2")}
    if args.half_life is not None:
        half_life = checks.positive("--half-life", args.half_life)
        returns = replace(returns, source=decayed(returns.source, half_life, returns.ranks))
    arguments |= {"confidence": args.confidence, "budget": budget, "bounds": sides}
    arguments["objective"] = getattr(args, "objective", "utility")
    return Request(returns, arguments | {k: v for k, v in terms.items() if v is not None})


def _in_units(text: str, names: list[str], units: Units) -> str | Cap:
    """A cap on risk is in the returns' units, as `--max-risk` is."""
    cap = cap_in(text, names)
    if cap is None or not re.search(r"%\s*($|>=|\u2265)", text):
        return (
            text
            if cap is None
            else replace(cap, bound=units.number(f"the cap in {text!r}", cap.bound))
        )
    for name in (each.name for each in cap.risk.terms if each.name in RISKS):
        if RISKS[name].as_norm not in (None, name):
            raise InputError(
                f"constraint {text!r}: the {name} is a square and takes no percent sign"
            )
    return replace(cap, bound=units.number(f"the cap in {text!r}", Percentage(cap.bound)))


def _limits(args: argparse.Namespace, assets: Assets) -> tuple[float | None, Any]:
    """The budget and the bounds. Assets that a mandate's bounds name keep their own."""
    given = [name for name in LIMITS if name in args]
    if args.unconstrained and given:
        other = flag_of(given[0]) if given[0] in stated(args) else f"{given[0]} in {args.mandate}"
        raise InputError(
            f"--unconstrained contradicts {other}; drop one limit with --budget none "
            "or --min-weight none"
        )
    if args.unconstrained:
        return None, None
    sides = list(bounds.split(getattr(args, "bounds", bounds.DEFAULT_BOUNDS)))
    for k, name in enumerate(("min_weight", "max_weight")):
        if name in args and isinstance(sides[k], dict):
            sides[k] = dict.fromkeys(assets.names, getattr(args, name)) | sides[k]
        elif name in args:
            sides[k] = getattr(args, name)
            if "bounds" in args:
                print(f"note: {flag_of(name)} replaces that side of bounds", file=sys.stderr)
    return getattr(args, "budget", 1.0), tuple(sides)
