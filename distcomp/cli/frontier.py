"""`distcomp frontier`: portfolios over a range of risk aversions, on rows that are loaded once."""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from distcomp.cli import explaining, showing
from distcomp.cli.portfolio_options import FILE_HELP, add_portfolio_options
from distcomp.cli.reading import add_reading_options
from distcomp.cli.request import Request, prepare, request_from
from distcomp.cli.returns import returns_from
from distcomp.cli.solving import add_solver_options, cluster_from, solve_quietly
from distcomp.cli.telling import warn
from distcomp.core import checks
from distcomp.io import write_atomically
from distcomp.result import Result
from distcomp.risks.text import as_risk
from distcomp.runtime.engines.cluster import open_engine
from distcomp.workflows.frontier import frontier, shown_risk

EXAMPLES = """\
examples:
  distcomp frontier returns.csv --plot frontier.png
  distcomp frontier returns.csv --risk semideviation --risk-aversions 0.1,0.3,1 --output w.csv
  distcomp frontier returns.csv --mandate fund.toml"""
# What each point takes from a mandate's report.
REPORTED = (*explaining.FIGURES, "groups", "trades", "binding")


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("frontier", help="trace return against risk", epilog=EXAMPLES)
    parser.add_argument("file", metavar="FILE", help=FILE_HELP)
    add = parser.add_argument_group("the frontier").add_mutually_exclusive_group().add_argument
    add("--points", type=int, default=15, metavar="N", help="over a fitting range (default: 15)")
    add(
        "--risk-aversions",
        type=numbers,
        action="extend",
        metavar="A,B,...",
        help="the values to solve for",
    )
    add_portfolio_options(parser, aversion=False)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--output", metavar="FILE", help="write the points as CSV, or as JSON if FILE is *.json")
    add("--plot", metavar="FILE", help="draw the frontier and the holdings along it")
    add_solver_options(parser, checkpoint=False)
    add_reading_options(parser, returns=True)
    parser.set_defaults(run=run)


def numbers(text: str) -> list[float]:
    return [float(each) for each in text.split(",")]


def run(args: argparse.Namespace) -> int:
    prepare(args)
    checks.whole("--points", args.points)
    for aversion in args.risk_aversions or ():
        checks.non_negative("--risk-aversions", aversion)
    request, points = request_from(args, returns_from(args)), []
    for result, point in _trace(args, request):
        if result.status == "infeasible":
            return explaining.show_infeasible(args, result, request.units | {"points": []})
        points.append(point)
    failed = [point for point in points if point["status"] != "converged"]
    fields = {"status": failed[0]["status"] if failed else "converged", "points": points}
    fields |= request.units
    risk_name = _risk_name(args)
    figures = ["risk_aversion", "mean_return", risk_name]
    figures += [name for name in explaining.FIGURES if all(name in each for each in points)]
    columns = (*figures, "status")
    if failed:
        count = f"{len(failed)} of {len(points)} points"
        warn(f"{count} did not converge: {failed[0]['message']}")
    if args.plot is not None:
        from distcomp.cli.plots import plot_frontier

        plot_frontier([each for each in points if each not in failed], risk_name, args.plot)
    if args.json:
        print(showing.json_text(fields), end="")
    else:
        header = (*(name.replace("_", " ") for name in figures), "assets", "passes", "status")
        showing.print_table(header, (_cells(point, figures) for point in points))
        _print_binding(points)
        explaining.print_units(fields)
    if args.output is not None:
        rows = ([*(each[name] for name in columns), *each["weights"].values()] for each in points)
        table = showing.csv_text((*columns, *points[0]["weights"]), rows)
        as_json = args.output.lower().endswith(".json")
        write_atomically(args.output, showing.json_text(fields) if as_json else table)
    return 1 if failed else 0


def _risk_name(args: argparse.Namespace) -> str:
    term, *others = shown_risk(as_risk(args.risk)).terms
    return "risk" if others or term.weight != 1 else term.name


def _trace(args: argparse.Namespace, request: Request) -> Iterator[tuple[Result, dict[str, Any]]]:
    with cluster_from(args) as cluster, open_engine(cluster=cluster) as engine:
        for aversion, result, mean, risk in frontier(
            request.problem,
            as_risk(args.risk).at(args.confidence),
            lambda problem, start: solve_quietly(args, problem, x0=start, cluster=cluster),
            engine,
            args.risk_aversions or args.points,
        ):
            print(f"risk aversion {aversion:.4g}: {result.status}", file=sys.stderr, flush=True)
            point = {"risk_aversion": aversion, "mean_return": mean, _risk_name(args): risk}
            report = {key: result.report[key] for key in REPORTED if key in result.report}
            yield result, point | showing.result_fields(result) | report


def _print_binding(points: list[dict[str, Any]]) -> None:
    counts = Counter(each["limit"] for point in points for each in point.get("binding", ()))
    if counts:
        showing.say()
        rows = [(name, f"{count} of {len(points)}") for name, count in counts.most_common()]
        showing.print_table(("binding limit", "points"), rows)


def _cells(point: dict[str, Any], numbers: list[str]) -> list[str]:
    held = np.count_nonzero(list(point["weights"].values()))
    figures = [f"{point[name]:.5g}" for name in numbers]
    return [*figures, str(held), f"{point['passes']:.1f}", point["status"]]
