"""`distcomp compare`: several methods on one portfolio."""

import argparse
import sys
import warnings
from contextlib import redirect_stdout
from dataclasses import asdict
from typing import Any

from distcomp.cli import showing
from distcomp.cli.portfolio_options import FILE_HELP, add_portfolio_options
from distcomp.cli.reading import add_reading_options
from distcomp.cli.request import mandate_options, prepare, request_from
from distcomp.cli.returns import returns_from
from distcomp.cli.solving import add_engine_options, cluster_from
from distcomp.core.errors import ConvergenceWarning, InputError
from distcomp.methods.choice import method_named, method_names
from distcomp.workflows.compare import compare

EXAMPLES = """\
examples:
  distcomp compare returns.csv --plot gaps.png
  distcomp compare returns.csv --methods scvrg,vrsc-pg,agd --unconstrained --l1 5e-7 --json"""
DEFAULT_METHODS = "auto,scvrg,gock,vrsc-pg,agd,scgd"


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("compare", help="race methods on a portfolio", epilog=EXAMPLES)
    parser.add_argument("file", metavar="FILE", help=FILE_HELP)
    add = parser.add_argument_group("comparing").add_argument
    choices = (
        f"parted by commas or spaces: {', '.join(method_names())} (default: {DEFAULT_METHODS})"
    )
    add("--methods", nargs="+", action="extend", metavar="NAME", help=choices)
    add("--tol", type=float, default=1e-9, help="the share of the gap to stop at (default: 1e-9)")
    add("--max-passes", type=float, default=100.0, metavar="N", help="for each (default: 100)")
    add("--seed", type=int, default=0, help="for the sampled rows (default: 0)")
    add_portfolio_options(parser)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--plot", metavar="FILE", help="draw the gaps against passes and against time")
    add_engine_options(parser)
    add_reading_options(parser, returns=True)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    prepare(args)
    names = ",".join(args.methods or [DEFAULT_METHODS]).replace(",", " ").split()
    for name in names:
        # A misspelt name should not wait for a large file to be read.
        method_named(name)
    if given := mandate_options(args):
        raise InputError(
            f"{given[0]} states a mandate, which only the method auto solves, so there is nothing "
            "to compare; use distcomp portfolio"
        )
    problem = request_from(args, returns_from(args)).problem(args.risk_aversion)
    options = {name: getattr(args, name) for name in ("tol", "max_passes", "seed")}
    with warnings.catch_warnings(), redirect_stdout(sys.stderr), cluster_from(args) as cluster:
        warnings.simplefilter("always", ConvergenceWarning)
        comparison = compare(problem, names, cluster=cluster, **options)
    if args.json:
        print(showing.json_text(asdict(comparison)), end="")
    else:
        showing.say(repr(comparison))
    if args.plot is not None:
        comparison.plot(args.plot)
    return 0
