"""`distcomp demo`."""

import argparse
import sys
from typing import Any

from distcomp.cli import portfolio
from distcomp.cli.portfolio_options import add_portfolio_options
from distcomp.cli.request import prepare
from distcomp.cli.returns import Returns
from distcomp.cli.solving import add_solver_options
from distcomp.cli.units import Units
from distcomp.core.errors import InputError
from distcomp.data import factor_returns

EXAMPLES = """\
examples:
  distcomp demo
  distcomp demo --workers 2 --rows 4000000 --risk semideviation
  distcomp demo --risk cvar --objective min-risk --plot cvar.png"""


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("demo", help="solve a large generated portfolio", epilog=EXAMPLES)
    add = parser.add_argument_group("the generated returns").add_argument
    add("--rows", type=int, default=1_000_000, metavar="N", help="(default: 1000000)")
    add("--assets", type=int, default=50, metavar="N", help="(default: 50)")
    add_portfolio_options(parser)
    portfolio.add_holdings_options(parser)
    add_solver_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    prepare(args, rolls=True)
    if args.benchmark_returns is not None:
        raise InputError("generated rows have no benchmark's returns; use --benchmark-weights")
    returns = factor_returns(args.rows, args.assets)
    shape = f"{args.rows:,} rows of {args.assets} assets"
    print(f"generating {shape}: heavy-tailed five-factor returns, in percent", file=sys.stderr)
    return portfolio.solve_and_show(args, Returns(returns, Units(whole=100.0)))
