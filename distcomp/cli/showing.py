"""What the commands print and write."""

import argparse
import csv
import io
import json
import math
import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import ROUND_CEILING, Context
from typing import Any

from distcomp.cli.telling import warned
from distcomp.core.errors import InputError
from distcomp.data.files import is_pattern
from distcomp.data.listing import list_files
from distcomp.io import check_writable, csv_safe, terminal_safe
from distcomp.result import Result

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse, before any long work, a file that cannot be written or is wanted for another use."""
    used: dict[str, str] = {}
    for option in ("file", "model", "checkpoint", "output", "plot"):
        path = getattr(args, option, None)
        if path is None:
            continue
        written = option in ("checkpoint", "output", "plot")
        real = os.path.realpath(os.path.expanduser(path))
        if written and os.path.isfile(real) and real in _shards(args):
            raise InputError(f"--{option} {path} would overwrite one of the files of {args.file}")
        earlier = used.setdefault(real, option)
        if written and earlier != option:
            raise InputError(f"--{option} {path} would overwrite the {earlier} of the same name")
        if option == "plot" and not path.lower().endswith(PICTURE_SUFFIXES):
            raise InputError(f"--plot {path} must end in one of: {', '.join(PICTURE_SUFFIXES)}")
        if written:
            check_writable(path)


def _shards(args: argparse.Namespace) -> set[str]:
    # A bad pattern is reported when it is read.
    with suppress(InputError):
        if "file" in args and is_pattern(args.file):
            return {os.path.realpath(file.path) for file in list_files(args.file)}
    return set()


def result_fields(result: Result) -> dict[str, Any]:
    """What `--json` says of every solve."""
    names = (
        "status",
        "message",
        "objective",
        "stationarity",
        "gap_bound",
        "rows",
        "passes",
        "seconds",
        "method",
    )
    fields = {name: getattr(result, name) for name in names}
    if result.multipliers is not None:
        fields |= {"multipliers": result.multipliers.tolist(), "violation": result.violation}
    return fields | {"weights": result.weights}


def json_text(fields: dict[str, Any]) -> str:
    return json.dumps(_finite(fields | {"warnings": warned()}), indent=2, allow_nan=False) + "\n"


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [csv_safe(cell) if isinstance(cell, str) else cell for cell in row]
        for row in (header, *rows)
    )
    return text.getvalue()


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is aligned left and the others right. No cell is read as markup."""
    from rich.cells import cell_len

    lines = [[terminal_safe(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [gap + cell for gap, cell in zip(gaps[1:], line[1:], strict=True)]
        say("  ".join([line[0] + gaps[0], *cells]).rstrip())


def print_risks(report: dict[str, Any], risk: str) -> None:
    """Over one row's period, and in the rows' units."""
    level = f"{100 * report['confidence']:.10g}%"
    names = {
        "expected_return": "expected return",
        "expected_loss": "expected loss",
        "risk": f"risk term ({risk})",
        "var": f"VaR {level}",
        "cvar": f"CVaR {level}",
    }
    say(", ".join(f"{name} {report[key]:.6g}" for key, name in names.items() if key in report))
    if "terms" in report:
        say(", ".join(f"{name} {value:.6g}" for name, value in report["terms"].items()))


def print_outcome(result: Result) -> None:
    bound = "" if result.gap_bound is None else f", gap bound {_rounded_up(result.gap_bound)}"
    say(
        f"{result.status}: objective {result.objective:.10g}, estimated gap "
        f"{result.stationarity:.1e}{bound}, {result.passes:.1f} passes over {result.rows:,} rows "
        f"in {result.seconds:.2f} s"
    )


def _rounded_up(bound: float) -> str:
    return f"{float(Context(2, ROUND_CEILING).create_decimal(bound)):.1e}"


def say(line: str = "") -> None:
    """Print, spelling out what the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
