"""`distcomp portfolio`, and the options that describe a portfolio."""

import argparse
from typing import Any

from distcomp import models
from distcomp.cli import showing
from distcomp.cli.reading import add_reading_options, read_returns_from
from distcomp.cli.solving import add_solver_options, solve_from
from distcomp.cli.sources import source_from
from distcomp.core import checks
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.engines.cluster import Cluster, open_engine
from distcomp.io import write_atomically
from distcomp.models import inputs
from distcomp.models.portfolio import as_source
from distcomp.objectives.losses import Losses, tail_figures
from distcomp.objectives.portfolio import EnvelopePortfolio, Portfolio
from distcomp.risks import OBJECTIVES, risk_names
from distcomp.risks.envelope import DEFAULT_CONFIDENCE

EXAMPLES = """\
examples:
  distcomp portfolio returns.csv
  distcomp portfolio returns.csv --risk cvar --confidence 0.99 --objective min-risk
  distcomp portfolio prices.xlsx --prices --risk semideviation --max-weight 0.2 --plot out.png
  distcomp portfolio 'shards/*.parquet' --workers 8 --address auto --json"""
FILE_HELP = "a table with a column for each asset; - for stdin; or a glob, folder or URI of shards"
CONSTRAINTS = {"budget": 1.0, "min_weight": 0.0, "max_weight": None}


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


def add_risk_options(group: Any, *, aversion: bool = True) -> None:
    add = group.add_argument
    add("--risk", choices=risk_names(), default="variance", help="(default: variance)")
    add(
        "--confidence",
        type=float,
        default=DEFAULT_CONFIDENCE,
        metavar="C",
        help="of cvar and evar, and of the VaR and CVaR shown (default: 0.95)",
    )
    if aversion:
        add("--risk-aversion", type=float, default=1.0, metavar="A", help="(default: 1)")
        add(
            "--objective",
            choices=OBJECTIVES,
            default="utility",
            help="the mean loss plus A times the risk term, or that term alone (default: utility)",
        )
    add("--l1", type=float, default=0.0, help="the weight of |x|_1 (default: 0)")
    add("--l2", type=float, default=0.0, help="the weight of |x|^2 / 2 (default: 0)")


def add_portfolio_options(parser: argparse.ArgumentParser, *, aversion: bool = True) -> None:
    group = parser.add_argument_group("the portfolio")
    add_risk_options(group, aversion=aversion)
    limit: dict[str, Any] = {"type": number_or_none, "default": argparse.SUPPRESS, "metavar": "W"}
    group.add_argument("--budget", help="what the weights sum to, or none (default: 1)", **limit)
    group.add_argument("--min-weight", help="for each asset, or none (default: 0)", **limit)
    group.add_argument("--max-weight", help="for each asset (default: none)", **limit)
    group.add_argument("--unconstrained", action="store_true", help="no budget and no bounds")
    group.add_argument(
        "--half-life",
        type=float,
        metavar="ROWS",
        help="halve a row's weight for so many newer ones",
    )


def add_holdings_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--output", metavar="FILE", help="write the weights as CSV, or as JSON if FILE is *.json")
    add("--plot", metavar="FILE", help="draw the convergence, the holdings and the losses")


def number_or_none(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def returns_from(args: argparse.Namespace) -> Source:
    if args.half_life is not None:
        checks.positive("--half-life", args.half_life)
    source = source_from(args)
    if source is not None:
        return source
    returns, weights = read_returns_from(args)
    if args.half_life is not None and not returns.index.is_monotonic_increasing:
        # Ages are counted from the last row, and some files have the newest first.
        order = returns.index.argsort(kind="stable")
        returns, weights = returns.iloc[order], None if weights is None else weights[order]
    return inputs.weighted(as_source(returns), weights, ["returns"])


def portfolio_from(
    args: argparse.Namespace, returns: Source, risk_aversion: float
) -> Portfolio | EnvelopePortfolio:
    given = {name: getattr(args, name) for name in CONSTRAINTS if hasattr(args, name)}
    if args.unconstrained and given:
        flag = next(iter(given)).replace("_", "-")
        raise InputError(
            f"--unconstrained contradicts --{flag}; drop one limit with --budget none "
            "or --min-weight none"
        )
    limits = dict.fromkeys(CONSTRAINTS) if args.unconstrained else CONSTRAINTS | given
    budget, lower, upper = limits.values()
    problem = models.portfolio(
        returns,
        args.risk,
        risk_aversion,
        args.l1,
        args.l2,
        budget,
        (lower, upper),
        half_life=args.half_life,
        confidence=args.confidence,
        objective=getattr(args, "objective", "utility"),
    )
    assert isinstance(problem, Portfolio | EnvelopePortfolio)
    return problem


def run(args: argparse.Namespace) -> int:
    showing.check_outputs(args)
    return solve_and_show(args, returns_from(args))


def solve_and_show(args: argparse.Namespace, returns: Source) -> int:
    problem = portfolio_from(args, returns, args.risk_aversion)
    with Cluster(args.workers, args.address, args.device) as cluster:
        result = solve_from(args, problem, cluster)
        with open_engine(cluster=cluster) as engine:
            losses, report = Losses(engine, problem.source, problem.linear, result.x), result.report
            if "var" not in report:
                report = report | tail_figures(losses, args.confidence)
            histogram = None if args.plot is None else losses.outline()
    fields = showing.result_fields(result) | report
    if args.json:
        print(showing.json_text(fields), end="")
    else:
        held = [item for item in result.weights.items() if item[1]]
        held.sort(key=lambda item: -abs(item[1]))
        showing.print_table(("asset", "weight"), [(name, f"{each:.6f}") for name, each in held])
        showing.say(f"\n{len(held)} of {result.x.size} assets held")
        showing.print_risks(report, args.risk)
        showing.print_outcome(result)
    if args.output is not None:
        table = showing.csv_text(("asset", "weight"), result.weights.items())
        as_json = args.output.lower().endswith(".json")
        write_atomically(args.output, showing.json_text(fields) if as_json else table)
    if histogram is not None:
        from distcomp.cli.plots import plot_solve

        plot_solve(result, args.tol, histogram, report, args.plot)
    return 0 if result.converged else 1
