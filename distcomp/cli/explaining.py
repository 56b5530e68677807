"""What the commands say about a mandate: trades, the limits that bind, and those that conflict."""

import argparse
import sys
from typing import Any

from distcomp.cli import showing
from distcomp.io import terminal_safe
from distcomp.io.asset_values import OUTPUT_COLUMNS
from distcomp.result import Result

FIGURES = ("ratio", "turnover", "transaction_costs", "leverage", "tracking_error")


def holdings(result: Result) -> tuple[tuple[str, ...], list[tuple[Any, ...]]]:
    """A header, and a row for each asset."""
    trades = result.report.get("trades")
    if trades is None:
        return ("asset", OUTPUT_COLUMNS[0]), list(result.weights.items())
    # Rounded, so that the subtraction's error does not show in the previous weights.
    rows = [
        (name, weight, round(weight - trades[name], 14) + 0.0, trades[name])
        for name, weight in result.weights.items()
    ]
    return ("asset", *OUTPUT_COLUMNS), rows


def print_holdings(result: Result) -> None:
    header, rows = holdings(result)
    shown = sorted((row for row in rows if any(row[1:])), key=lambda row: -abs(row[1]))
    forms = (".6f", ".6f", "+.6f")
    cells = ([name, *map(format, numbers, forms)] for name, *numbers in shown)
    showing.print_table(header, cells)
    traded = f", {sum(bool(row[-1]) for row in rows)} traded" if "trade" in header else ""
    showing.say(f"\n{sum(bool(row[1]) for row in rows)} of {result.x.size} assets held{traded}")


def print_mandate(fields: dict[str, Any]) -> None:
    figures = [f"{name.replace('_', ' ')} {fields[name]:.6g}" for name in FIGURES if name in fields]
    if figures:
        showing.say(", ".join(figures))
    print_units(fields)
    if "binding" in fields and fields.get("groups"):
        showing.say()
        rows = [(name, f"{weight:.6f}") for name, weight in fields["groups"].items()]
        showing.print_table(("group", "weight"), rows)
    print_binding(fields)


def print_binding(fields: dict[str, Any]) -> None:
    if "binding" not in fields:
        return
    showing.say()
    if fields["binding"]:
        limits = [
            (each["limit"], f"{round(each['value'], 14) + 0.0:.6g}", f"{each['shadow_price']:.4g}")
            for each in fields["binding"]
        ]
        showing.print_table(("binding limit", "value", "shadow price"), limits)
        showing.say("a shadow price is the objective's fall for each unit that the limit is eased")
    else:
        showing.say("no limit binds")
    showing.say()


def print_units(fields: dict[str, Any]) -> None:
    if "units" in fields:
        showing.say(f"returns, costs, floors and caps are read {fields['units']}")


def show_infeasible(args: argparse.Namespace, result: Result, extra: dict[str, Any]) -> int:
    """Say why there is no answer. The solve's last weights are not one, so nothing is written."""
    conflict = result.report.get("conflict", [])
    if args.json:
        blank = dict.fromkeys(("objective", "stationarity", "gap_bound", "weights"))
        fields = showing.result_fields(result) | blank | {"conflict": conflict} | extra
        print(showing.json_text(fields), end="")
    else:
        showing.say(f"infeasible: {terminal_safe(result.message)}")
        for name in conflict:
            showing.say(f"  {terminal_safe(name)}")
        print_units(extra)
    for path in filter(None, (args.output, args.plot)):
        print(terminal_safe(f"{path} is not written"), file=sys.stderr)
    return 1
