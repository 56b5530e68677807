"""A model's variables by name, such as assets, and the arguments that hold something for each."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError, unknown_name
from distcomp.core.source import Source
from distcomp.models import inputs

# With or without a currency, as in "USD Cash" and "Cash (EUR)".
_CURRENCY = r"(?:[a-z]{3}|[$\u20ac\u00a3])"
_CASH = re.compile(
    rf"(?:{_CURRENCY}[\W_]+|[$]|total )?cash(?:[\W_]+{_CURRENCY}\W*| balance)?"
    r"|cash (?:&|and) (?:cash )?equivalents?|kasse|liquidit(?:y|\u00e4t|\u00e9s)",
    re.IGNORECASE,
)


class UnknownNameError(InputError):
    """A name that is no asset or group."""


def unknown(kind: str, name: str, known: Iterable[str], where: str) -> UnknownNameError:
    """Tickers are short, so the guess ignores letter case and needs less likeness than usual."""
    names = list(known)
    by_case = {each.casefold(): each for each in names}
    for close in get_close_matches(name.casefold(), by_case, n=1, cutoff=0.3):
        return UnknownNameError(
            f"{where}: unknown {kind} {name!r} (did you mean {by_case[close]!r}?)"
        )
    return UnknownNameError(f"{where}: {unknown_name(kind, name, names)}")


class Assets:
    def __init__(self, names: Sequence[str], kind: str = "asset") -> None:
        """`kind` is what messages call one of them."""
        self.names, self.kind = tuple(names), kind
        # The last of them, which have no returns and can only be sold.
        self.gone: tuple[str, ...] = ()

    @classmethod
    def of(cls, source: Source) -> "Assets":
        return cls(source.columns or tuple(map(str, range(source.shapes[0][0]))))

    def with_gone(self, sold: Iterable[object]) -> "Assets":
        gone = tuple(name for name in dict.fromkeys(map(str, sold)) if name not in self.positions)
        assets = Assets((*self.names, *gone))
        assets.gone = gone
        return assets

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def position(self, name: object, where: str) -> int:
        text = str(name)
        if text not in self.positions:
            raise unknown(self.kind, text, self.names, where)
        if len(self.positions) < len(self) and self.names.count(text) > 1:
            raise InputError(f"{where}: several columns are named {text!r}; rename them")
        return self.positions[text]

    def is_cash(self, name: object) -> bool:
        """Whether this row of a statement is money that is not invested."""
        return str(name) not in self.positions and bool(_CASH.fullmatch(str(name).strip()))

    def holding(self, name: object, where: str) -> int:
        """The position of a name among the previous weights."""
        try:
            return self.position(name, where)
        except UnknownNameError as error:
            raise UnknownNameError(
                f"{error}. If it has left the universe, pass --sell {shlex.quote(str(name))} "
                f"(sell=[{str(name)!r}]); if it is money, call it Cash"
            ) from None

    def vector(self, given: Any, argument: str) -> Vector:
        """From an array, or from a mapping or Series by name, in which assets left out are 0."""
        if hasattr(given, "columns") and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if hasattr(given, "keys"):
            return self._by_name(list(given.items()), argument)
        if isinstance(given, str | Real):
            raise InputError(
                f"{argument} must be an array or a mapping from {self.kind} names, not {given!r}"
            )
        values = np.array(inputs.vector(given, argument), dtype=np.float64)
        if len(values) != len(self):
            raise InputError(f"{argument} has {len(values)} entries for {len(self)} {self.kind}s")
        for position in np.flatnonzero(~np.isfinite(values)):
            checks.finite(f"{argument} of {self.names[position]!r}", float(values[position]))
        return values

    def _by_name(self, items: list[tuple[object, object]], argument: str) -> Vector:
        for name, count in Counter(str(name) for name, _ in items).most_common(1):
            if count > 1:
                raise InputError(f"{argument} names {name!r} {count} times")
        values = np.zeros(len(self))
        for key, value in items:
            values[self.position(key, argument)] = checks.finite(f"{argument} of {key!r}", value)
        return values
