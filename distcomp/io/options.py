"""The options that settle what a file leaves ambiguous."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypedDict

from distcomp.core.errors import InputError, unknown_name

PERCENT_RULES = ("keep", "fraction")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


class Spelling(TypedDict, total=False):
    """How a file is written. Whatever is left out, or None, is recognised from the file."""

    encoding: str | None
    separator: str | None
    decimal: str | None
    header: bool | None
    percent: str | None
    sentinels: bool | None
    missing_values: str | float | Sequence[str | float] | None


def check_choice(kind: str, value: object, valid: Sequence[object]) -> None:
    if value not in valid:
        raise unknown_name(kind, value, valid)


def checked_spelling(given: Mapping[str, Any], own_keywords: Sequence[str] = ()) -> Spelling:
    for keyword in given:
        check_choice("keyword", keyword, [*own_keywords, *Spelling.__annotations__])
    for keyword, valid in (
        ("decimal", (".", ",")),
        ("percent", PERCENT_RULES),
        ("header", (True, False)),
        ("sentinels", (True, False)),
    ):
        if given.get(keyword) is not None:
            check_choice(f"{keyword} option", given[keyword], valid)
    separator = given.get("separator")
    if separator is not None:
        separator = _SEPARATOR_NAMES.get(separator, separator)
        if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
            raise InputError(
                f"the separator must be one ASCII character, 'tab' or 'space', not {separator!r}"
            )
    return Spelling(
        encoding=given.get("encoding"),
        separator=separator,
        decimal=given.get("decimal"),
        header=given.get("header"),
        percent=given.get("percent"),
        sentinels=given.get("sentinels"),
        missing_values=missing_values(given),
    )


def missing_values(spelling: Mapping[str, Any]) -> list[str] | None:
    """Each as text. Commas part them, unless they are decimal marks."""
    given = spelling.get("missing_values")
    if given is None:
        return None
    several = given if isinstance(given, list | tuple | set | frozenset) else [given]
    if not all(isinstance(each, str | Real) for each in several):
        raise InputError(f"missing_values must be words or numbers, not {given!r:.60}")
    mark = ";" if spelling.get("decimal") == "," else ","
    return [part.strip() for each in several for part in str(each).split(mark) if part.strip()]
