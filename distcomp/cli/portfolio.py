"""`distcomp portfolio`."""

import argparse
import sys
from typing import Any

from distcomp.cli import explaining, showing
from distcomp.cli.mandate_tables import same_file
from distcomp.cli.portfolio_options import FILE_HELP, add_portfolio_options
from distcomp.cli.reading import add_reading_options
from distcomp.cli.request import prepare, request_from
from distcomp.cli.returns import Returns, returns_from
from distcomp.cli.solving import add_solver_options, cluster_from, solve_from
from distcomp.io import terminal_safe, write_atomically
from distcomp.problems.risk.distribution import tail_figures
from distcomp.result import Result
from distcomp.runtime.engines.cluster import open_engine

EXAMPLES = """\
examples:
  distcomp portfolio returns.csv
  distcomp portfolio returns.csv --risk cvar --confidence 0.99 --objective min-risk
  distcomp portfolio prices.xlsx --prices --risk semideviation --max-weight 0.2 --plot out.png
  distcomp portfolio returns.csv --groups sectors.csv --constraint 'Tech <= 30%'
  distcomp portfolio returns.csv --mandate fund.toml --previous-weights old.csv --output new.csv
  distcomp portfolio 'shards/*.parquet' --workers 8 --address auto --json"""


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "portfolio", help="find the weights with the least risk", epilog=EXAMPLES
    )
    parser.add_argument("file", metavar="FILE", help=FILE_HELP)
    add_portfolio_options(parser)
    add_holdings_options(parser)
    add_solver_options(parser)
    add_reading_options(parser, returns=True)
    parser.set_defaults(run=run)


def add_holdings_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--output", metavar="FILE", help="write the weights as CSV, or as JSON if FILE is *.json")
    add("--plot", metavar="FILE", help="draw the convergence, the holdings and the losses")


def run(args: argparse.Namespace) -> int:
    prepare(args, rolls=True)
    return solve_and_show(args, returns_from(args))


def solve_and_show(args: argparse.Namespace, returns: Returns) -> int:
    request = request_from(args, returns)
    problem = request.problem(args.risk_aversion)
    with cluster_from(args) as cluster:
        result = solve_from(args, problem, cluster)
        if result.status == "infeasible":
            return explaining.show_infeasible(args, result, request.units)
        with open_engine(cluster=cluster) as engine:
            losses, report = problem.losses(engine, result.x), result.report
            if "var" not in report:
                report = report | tail_figures(losses, args.confidence)
            histogram = None if args.plot is None else losses.outline()
    if histogram is not None:
        from distcomp.cli.plots import plot_solve

        # First, so that its warnings are in the JSON.
        plot_solve(result, args.tol, histogram, report, args.plot)
    fields = showing.result_fields(result) | report | request.units
    if args.json:
        print(showing.json_text(fields), end="")
    else:
        explaining.print_holdings(result)
        showing.print_risks(report, args.risk)
        explaining.print_mandate(fields)
        showing.print_outcome(result)
    if args.output is not None:
        _write(args, result, fields)
    return 0 if result.converged else 1


def _write(args: argparse.Namespace, result: Result, fields: dict[str, Any]) -> None:
    previous = args.previous_weights
    if not result.converged and isinstance(previous, str) and same_file(previous, args.output):
        line = f"{args.output} is not written: it keeps the previous weights until a run converges"
        print(terminal_safe(line), file=sys.stderr)
    elif args.output.lower().endswith(".json"):
        write_atomically(args.output, showing.json_text(fields))
    else:
        write_atomically(args.output, showing.csv_text(*explaining.holdings(result)))
