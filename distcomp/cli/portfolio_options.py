"""The flags that describe a portfolio and its mandate."""

import argparse
from typing import Any

from distcomp.cli.flags import Once, Stated, one_of
from distcomp.cli.units import Percentage, amount, share
from distcomp.core.errors import InputError
from distcomp.models.aims import OBJECTIVES, PLAIN_OBJECTIVES
from distcomp.risks import risk_names
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.text import as_risk

FILE_HELP = "a table with a column for each asset; - for stdin; or a glob, folder or URI of shards"
MANDATE_HELP = """\
Costs (C) and returns (R) are in the units of the returns, for one row's period: the file's own, or
fractions with --prices, which alone takes 0.1% or 10bp. A weight (W) may be 0.2 or 20%. A flag
replaces the value in --mandate, and none lifts it; groups, constraints and sales add to it."""


def add_risk_options(group: Any, *, aversion: bool = True, of_returns: bool = False) -> None:
    def add(flag: str, **options: Any) -> None:
        group.add_argument(flag, action=Stated, **options)

    add(
        "--risk",
        type=risk_text,
        default="variance",
        help=f"{', '.join(risk_names())}, or a sum such as '0.7 * cvar(90%%) + 0.3 * mad' "
        "(default: variance)",
    )
    add(
        "--confidence",
        type=share,
        default=DEFAULT_CONFIDENCE,
        metavar="C",
        help="of cvar and evar, and of the VaR and CVaR shown (default: 0.95)",
    )
    if aversion:
        others = "; or the highest mean return, or return over risk" if of_returns else ""
        add("--risk-aversion", type=float, default=1.0, metavar="A", help="(default: 1)")
        add(
            "--objective",
            **one_of("objective", OBJECTIVES if of_returns else PLAIN_OBJECTIVES),
            default="utility",
            help=f"the mean loss plus A times the risk term, or that term alone{others} "
            "(default: utility)",
        )
    add("--l1", type=float, default=0.0, help="the weight of |x|_1 (default: 0)")
    add("--l2", type=float, default=0.0, help="the weight of |x|^2 / 2 (default: 0)")


def add_portfolio_options(parser: argparse.ArgumentParser, *, aversion: bool = True) -> None:
    group = parser.add_argument_group("the portfolio")
    add_risk_options(group, aversion=aversion, of_returns=True)
    add = group.add_argument
    limit: dict[str, Any] = {"type": share, "default": argparse.SUPPRESS, "metavar": "W"}
    add("--budget", action=Stated, help="what the weights sum to, or none (default: 1)", **limit)
    add("--min-weight", action=Stated, help="for each asset, or none (default: 0)", **limit)
    add("--max-weight", action=Stated, help="for each asset (default: none)", **limit)
    add("--unconstrained", action="store_true", help="no budget and no bounds")
    add(
        "--half-life",
        action=Stated,
        type=float,
        metavar="ROWS",
        help="halve a row's weight for so many newer ones",
    )
    _add_mandate_options(parser, ratio=aversion)


def _add_mandate_options(parser: argparse.ArgumentParser, *, ratio: bool) -> None:
    group = parser.add_argument_group("the mandate", MANDATE_HELP)

    def once(flag: str, kind: Any, metavar: str, text: str) -> None:
        group.add_argument(flag, action=Once, type=kind, metavar=metavar, help=text)

    once("--mandate", str, "FILE.toml", "these options and the portfolio's, under the same names")
    group.add_argument(
        "--groups",
        "--group",
        action="append",
        metavar="FILE|NAME=A,B",
        help="a table of assets and their sectors or other categories, or one group; repeatable",
    )
    group.add_argument(
        "--constraint",
        "--constraints",
        dest="constraints",
        action="append",
        metavar="TEXT",
        help="such as 'Tech <= 30%%', 'Equity >= 2 * Bonds' or 'cvar(99%%) <= 0.05'; repeatable",
    )
    once("--previous-weights", text_or_none, "FILE", "the holdings, such as an earlier --output")
    group.add_argument(
        "--sell",
        action="append",
        metavar="A,B,...",
        help="holdings to sell in full, such as those that have no returns any more",
    )
    once("--max-turnover", share, "W", "a cap on the sum of all purchases and sales")
    once("--transaction-costs", cost, "C|FILE", "for each unit of weight traded; or a table")
    once("--max-leverage", share, "W", "a cap on the sum of the weights' sizes")
    once("--benchmark-returns", text_or_none, "COLUMN|FILE", "a column is then no asset")
    once("--benchmark-weights", text_or_none, "FILE", "the benchmark as a portfolio of the assets")
    once("--max-tracking-error", amount, "R", "a cap on the deviation from the benchmark's returns")
    once("--min-return", amount, "R", "a floor on the mean return, before costs")
    once("--max-risk", amount, "R", "a cap on the risk term, which for a variance is a square")
    if ratio:
        once("--risk-free-rate", amount, "R", "for max-ratio (default: 0)")


def risk_text(text: str) -> str:
    try:
        return str(as_risk(text))
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def text_or_none(text: str) -> str | None:
    return None if text.lower() == "none" else text


def cost(text: str) -> float | Percentage | str | None:
    """An amount, or else a file's path."""
    try:
        return amount(text)
    except ValueError:
        return text
