"""`distcomp frontier`: portfolios over a range of risk aversions, on rows that are loaded once."""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from distcomp.cli import showing
from distcomp.cli.portfolio import FILE_HELP, add_portfolio_options, portfolio_from, returns_from
from distcomp.cli.reading import add_reading_options
from distcomp.cli.solving import add_solver_options, solve_quietly
from distcomp.core import checks
from distcomp.core.source import Source
from distcomp.engines.cluster import Cluster, open_engine
from distcomp.io import write_atomically
from distcomp.risks import RISKS

EXAMPLES = """\
examples:
  distcomp frontier returns.csv --plot frontier.png
  distcomp frontier returns.csv --risk semideviation --risk-aversions 0.1,0.3,1 --output w.csv"""


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("frontier", help="trace return against risk", epilog=EXAMPLES)
    parser.add_argument("file", metavar="FILE", help=FILE_HELP)
    add = parser.add_argument_group("the frontier").add_mutually_exclusive_group().add_argument
    add("--points", type=int, default=15, metavar="N", help="over a fitting range (default: 15)")
    add("--risk-aversions", type=numbers, metavar="A,B,...", help="the values to solve for")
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
    showing.check_outputs(args)
    checks.whole("--points", args.points)
    for aversion in args.risk_aversions or ():
        checks.non_negative("--risk-aversions", aversion)
    points = list(_trace(args, returns_from(args)))
    failed = [point for point in points if point["status"] != "converged"]
    fields = {"status": failed[0]["status"] if failed else "converged", "points": points}
    risk_name = _risk_name(args)
    columns = ("risk_aversion", "mean_return", risk_name, "status")
    if failed:
        count = f"{len(failed)} of {len(points)} points"
        print(f"warning: {count} did not converge: {failed[0]['message']}", file=sys.stderr)
    if args.json:
        print(showing.json_text(fields), end="")
    else:
        header = ("risk aversion", "mean return", risk_name, "assets", "passes", "status")
        showing.print_table(header, (_cells(point, columns[:3]) for point in points))
    if args.output is not None:
        rows = ([*(each[name] for name in columns), *each["weights"].values()] for each in points)
        table = showing.csv_text((*columns, *points[0]["weights"]), rows)
        as_json = args.output.lower().endswith(".json")
        write_atomically(args.output, showing.json_text(fields) if as_json else table)
    if args.plot is not None:
        from distcomp.cli.plots import plot_frontier

        plot_frontier([each for each in points if each not in failed], risk_name, args.plot)
    return 1 if failed else 0


def _risk_name(args: argparse.Namespace) -> str:
    return RISKS[args.risk].plotted_as if args.risk in RISKS else str(args.risk)


def _trace(args: argparse.Namespace, returns: Source) -> Iterator[dict[str, Any]]:
    """From the most cautious portfolio on, each starting from the one before."""
    template, start = portfolio_from(args, returns, 1.0), None
    with (
        Cluster(args.workers, args.address, args.device) as cluster,
        open_engine(cluster=cluster) as engine,
    ):
        aversions = args.risk_aversions or template.fitting_aversions(engine, args.points)
        for aversion in sorted(aversions, reverse=True):
            problem = portfolio_from(args, returns, aversion)
            result = solve_quietly(args, problem, x0=start, cluster=cluster)
            if result.status == "unbounded" and start is not None and not args.risk_aversions:
                return
            print(f"risk aversion {aversion:.4g}: {result.status}", file=sys.stderr, flush=True)
            start = result.x if result.converged else start
            mean, risk = template.return_and_risk(engine, result.x)
            point = {"risk_aversion": aversion, "mean_return": mean, _risk_name(args): risk}
            yield point | showing.result_fields(result)


def _cells(point: dict[str, Any], numbers: tuple[str, ...]) -> list[str]:
    held = np.count_nonzero(list(point["weights"].values()))
    figures = [f"{point[name]:.5g}" for name in numbers]
    return [*figures, str(held), f"{point['passes']:.1f}", point["status"]]
