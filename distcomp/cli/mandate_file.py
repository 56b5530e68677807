"""`--mandate FILE.toml`: a portfolio's options in a file, under the library's names."""

import argparse
import os
import sys
import tomllib
from collections.abc import Callable, Iterator
from typing import Any

from distcomp.cli.flags import flag_of, number_or_none, stated
from distcomp.cli.portfolio_options import cost, text_or_none
from distcomp.cli.units import amount, share
from distcomp.core.aliases import matched
from distcomp.core.errors import InputError, unknown_name
from distcomp.io import terminal_safe
from distcomp.io.split.grid import naming, text_lines
from distcomp.models.aims import OBJECTIVES
from distcomp.risks.text import as_risk

# How each key that holds one value reads it from text, as its flag does.
SINGLE: dict[str, Callable[[str], Any]] = {
    "risk": lambda text: str(as_risk(text)),
    "objective": lambda text: matched("objective", text, OBJECTIVES),
    "sample_weight": str,
    **dict.fromkeys(("risk_aversion", "l1", "l2"), float),
    **dict.fromkeys(("confidence", "budget", "min_weight", "max_weight"), share),
    "half_life": number_or_none,
    **dict.fromkeys(("max_turnover", "max_leverage"), share),
    **dict.fromkeys(("max_tracking_error", "min_return", "max_risk", "risk_free_rate"), amount),
    "benchmark_returns": text_or_none,
    **dict.fromkeys(("previous_weights", "benchmark_weights"), text_or_none),
    "transaction_costs": cost,
}
# These may also be a table or a list by asset, whose entries are read so.
BY_ASSET = {"previous_weights": share, "benchmark_weights": share, "transaction_costs": amount}
KEYS = (*SINGLE, "bounds", "groups", "constraints", "sell")
# A frontier chooses these itself.
OF_ONE_PORTFOLIO = ("objective", "risk_aversion", "risk_free_rate")


def apply_mandate_file(args: argparse.Namespace) -> None:
    """Fill `args` from the file. A flag replaces its value, but groups and constraints add up."""
    if args.mandate is None:
        return
    with naming(args.mandate):
        folder = os.path.dirname(os.path.expanduser(args.mandate))
        values = {key: _value(key, value, folder) for key, value in _load(args.mandate).items()}
        _refuse_two_bounds(values)
    flagged = stated(args) | ({"weights"} if getattr(args, "weights", None) else set())
    for key, value in values.items():
        name = "weights" if key == "sample_weight" else key
        if key in ("groups", "constraints", "sell"):
            setattr(args, key, [*value, *(getattr(args, key) or ())])
        elif name in flagged:
            _note(f"{flag_of(name)} replaces {key} in {args.mandate}")
        elif key in OF_ONE_PORTFOLIO and key not in args:
            _note(f"{key} in {args.mandate} is not used: a frontier is traced by risk aversion")
        elif key == "sample_weight" and name not in args:
            raise InputError(f"{args.mandate}: generated rows have no column for sample_weight")
        else:
            setattr(args, name, value)


def _note(text: str) -> None:
    print(terminal_safe(f"note: {text}"), file=sys.stderr)


def _load(path: str) -> dict[str, Any]:
    lines = text_lines(path)
    if lines is None:
        raise InputError("a mandate is a text file in TOML")
    if not "".join(lines).strip():
        raise InputError("the file is empty")
    try:
        return tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"this is not valid TOML: {error}. Text, percentages and names with spaces need quotes"
        ) from None


def _value(key: str, value: Any, folder: str) -> Any:
    if key not in KEYS:
        raise unknown_name("key", key, KEYS)
    if isinstance(value, dict):
        value = dict(_flat(key, value))
    if key == "constraints":
        texts = value if isinstance(value, list) else [value]
        if not all(isinstance(text, str) for text in texts):
            raise InputError('constraints must be a list of text, such as ["Tech <= 0.3"]')
        return texts
    if key == "sell":
        return [str(each) for each in (value if isinstance(value, list) else [value])]
    if key == "groups":
        parts = value if isinstance(value, list) else [value]
        if not all(isinstance(part, str | dict) for part in parts):
            raise InputError("groups must be a table of lists of assets, or the paths of files")
        return [_path(part, folder) if isinstance(part, str) else part for part in parts]
    if key == "bounds":
        return _each(key, value, share)
    if key in BY_ASSET and isinstance(value, dict | list):
        return _each(key, value, BY_ASSET[key])
    value = _single(key, value, SINGLE[key])
    if isinstance(value, str) and key in BY_ASSET:
        return _path(value, folder)
    if isinstance(value, str) and key == "benchmark_returns":
        return _path(value, folder) if os.path.isfile(_path(value, folder)) else value
    return value


def _flat(key: str, table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML reads the name 0700.HK, unquoted, as a table within a table."""
    for name, value in table.items():
        if name in KEYS:
            raise InputError(f"{name} stands under [{key}]; move it above the first [table]")
        if isinstance(value, dict):
            yield from ((f"{name}.{inner}", each) for inner, each in _flat(key, value))
        else:
            yield name, value


def _each(key: str, value: Any, read: Callable[[str], Any]) -> Any:
    if isinstance(value, dict):
        return {name: _each(f"{key} of {name!r}", v, read) for name, v in _flat(key, value)}
    if isinstance(value, list):
        return [_each(key, each, read) for each in value]
    return _single(key, value, read)


def _single(key: str, value: Any, read: Callable[[str], Any]) -> Any:
    try:
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise ValueError
        return read(str(value))
    except InputError:
        raise
    except ValueError:
        kind = "text" if read in (str, text_or_none) or key in ("risk", "objective") else "a number"
        raise InputError(f"{key} must be {kind}, not {value!r:.60}") from None


def _path(path: str, folder: str) -> str:
    return os.path.join(folder, os.path.expanduser(path))


def _refuse_two_bounds(values: dict[str, Any]) -> None:
    for key in ("min_weight", "max_weight"):
        if key in values and not isinstance(values.get("bounds", {}), dict):
            raise InputError(f"bounds and {key} both limit every asset; keep one")
