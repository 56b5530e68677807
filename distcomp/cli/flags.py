"""Kinds of flags that the commands share."""

import argparse
from typing import Any

from distcomp.cli.telling import warn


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


def number_or_none(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)
