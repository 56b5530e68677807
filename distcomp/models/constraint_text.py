"""Read text such as "Equity >= 2 * Bonds" as linear limits. It is parsed, never evaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError
from distcomp.models.constraint_tokens import COMPARISONS, Token, Tokenizer
from distcomp.problems.regions.mandate import LinearLimit

DEEPEST_BRACKETS = 50


@dataclass(frozen=True)
class _Linear:
    """`row . x + constant`. A number has no row."""

    row: Vector | None = None
    constant: float = 0.0

    def times(self, factor: float) -> "_Linear":
        return _Linear(None if self.row is None else factor * self.row, factor * self.constant)

    def plus(self, other: "_Linear") -> "_Linear":
        rows = [row for row in (self.row, other.row) if row is not None]
        return _Linear(np.sum(rows, axis=0) if rows else None, self.constant + other.constant)


def parse(text: str, tokenizer: Tokenizer, row_of: Callable[[str], Vector]) -> list[LinearLimit]:
    """A range is one limit. Any other chain is a limit for each comparison, named by its part."""
    text = text.strip()
    where = f"constraint {text!r}"
    tokens = tokenizer.split(text, where)
    marks = [k for k, each in enumerate(tokens) if each.kind == "sign" and each.text in COMPARISONS]
    signs = [tokens[k].text for k in marks]
    if not signs:
        raise InputError(f"{where} compares nothing; it needs <=, >= or ==")
    if {"<=", ">="} <= set(signs):
        raise InputError(f"{where}: a chain must run one way, as in 0.1 <= A <= 0.3")
    parts = [tokens[start + 1 : end] for start, end in pairwise([-1, *marks, len(tokens)])]
    with np.errstate(all="ignore"):
        sides = [_Parser(part, row_of, where).side() for part in parts]
        limits = [
            _limit(text[parts[k][0].start : parts[k + 1][-1].end], left, right, signs[k], where)
            for k, (left, right) in enumerate(pairwise(sides))
        ]
    if [side.row is None for side in sides] != [True, False, True]:
        return limits
    lower, upper = max(each.lower for each in limits), min(each.upper for each in limits)
    return [LinearLimit(text, limits[0].row, lower, upper)]


def _limit(name: str, left: _Linear, right: _Linear, sign: str, where: str) -> LinearLimit:
    at_most, at_least = sign != ">=", sign != "<="
    if left.row is None:
        left, right, at_most, at_least = right, left, at_least, at_most
    difference = left.plus(right.times(-1.0))
    if difference.row is None:
        raise InputError(f"{where}: {name!r} names no asset or group")
    if not np.isfinite([*difference.row, difference.constant]).all():
        raise InputError(f"{where} holds a number that is too large")
    level = 0.0 - difference.constant
    return LinearLimit(
        name, difference.row, level if at_least else -np.inf, level if at_most else np.inf
    )


class _Parser:
    """Recursive descent over one side of a comparison."""

    def __init__(self, tokens: list[Token], row_of: Callable[[str], Vector], where: str) -> None:
        self._left, self._row_of, self._where = tokens[::-1], row_of, where

    def side(self) -> _Linear:
        value = self._sum(0)
        if self._left:
            raise self._error(f"{self._left[-1].text!r} is out of place")
        return value

    def _sum(self, depth: int) -> _Linear:
        value = self._product(depth)
        while sign := self._take("+", "-"):
            value = value.plus(self._product(depth).times(-1.0 if sign == "-" else 1.0))
        return value

    def _product(self, depth: int) -> _Linear:
        value = self._factor(depth)
        while sign := self._take("*", "/"):
            other = self._factor(depth)
            if other.row is None and sign == "*":
                value = value.times(other.constant)
            elif other.row is None:
                if not other.constant:
                    raise self._error("it divides by zero")
                value = value.times(1 / other.constant)
            elif sign == "/":
                raise self._error(
                    "dividing by a name is not linear; write A / B <= 2 as A <= 2 * B"
                )
            elif value.row is None:
                value = other.times(value.constant)
            else:
                raise self._error("a product of names is not linear")
        return value

    def _factor(self, depth: int) -> _Linear:
        factor = 1.0
        while sign := self._take("+", "-"):
            factor *= -1.0 if sign == "-" else 1.0
        if self._take("("):
            if depth == DEEPEST_BRACKETS:
                raise self._error("its brackets are nested too deeply")
            value = self._sum(depth + 1)
            if not self._take(")"):
                raise self._error("a bracket is not closed")
            return value.times(factor)
        if not self._left or self._left[-1].kind == "sign":
            before = f" before {self._left[-1].text!r}" if self._left else ""
            raise self._error(f"a name or a number is missing{before}")
        token = self._left.pop()
        if token.kind == "name":
            return _Linear(factor * self._row_of(token.text))
        return _Linear(None, factor * token.value)

    def _take(self, *signs: str) -> str | None:
        if self._left and self._left[-1].kind == "sign" and self._left[-1].text in signs:
            return self._left.pop().text
        return None

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._where}: {cause}")
