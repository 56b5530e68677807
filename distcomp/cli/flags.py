"""Kinds of flags that the commands share."""

import argparse
from collections.abc import Collection
from typing import Any

from distcomp.cli.telling import warn
from distcomp.core.aliases import matched
from distcomp.core.errors import InputError


class Stated(argparse.Action):
    """Store a value, and note that it was given: a default yields to a mandate's file."""

    def __call__(self, parser: Any, args: Any, value: Any, flag: str | None = None) -> None:
        if self.dest in stated(args) and getattr(args, self.dest) != value:
            self.repeated(parser, f"{flag} is given more than once")
        args.stated = {*stated(args), self.dest}
        setattr(args, self.dest, value)

    def repeated(self, parser: argparse.ArgumentParser, complaint: str) -> None:
        warn(f"{complaint}; the last is used")


class Once(Stated):
    def repeated(self, parser: argparse.ArgumentParser, complaint: str) -> None:
        parser.error(f"{complaint}; keep one")


def stated(args: argparse.Namespace) -> set[str]:
    return getattr(args, "stated", set())


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def one_of(kind: str, valid: Collection[str]) -> dict[str, Any]:
    """The options of a flag that takes one of these names, in any spelling."""

    def name(text: str) -> str:
        try:
            return matched(kind, text, valid)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return {"type": name, "choices": valid}


def number_or_none(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)
