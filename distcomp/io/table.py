"""What every file format is turned into, and how its columns are named and chosen."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import pandas as pd

from distcomp.core.errors import InputError, unknown_name
from distcomp.core.names import numbered
from distcomp.data.stored import Stored
from distcomp.data.tables import Column
from distcomp.io.limits import MAX_COLUMNS
from distcomp.io.options import Spelling
from distcomp.io.wording import as_gap, listed, named, option, quoted

Columns = str | int | Sequence[str | int]


@dataclass
class Table:
    """Numeric, text and date columns. The index says where each row is in the file."""

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    has_header: bool = True
    unnamed: set[str] = field(default_factory=set)
    # Under a header like yfinance's: column name -> (price field, ticker).
    quotes: dict[str, tuple[str, str]] = field(default_factory=dict)
    percent_columns: set[str] = field(default_factory=set)
    partly_percent_columns: set[str] = field(default_factory=set)
    # Text columns that hold some numbers: name -> (share of numbers, first row that is not one).
    partly_numeric: dict[str, tuple[float, int]] = field(default_factory=dict)
    # Columns that the file declares to be categories, though they may be written as numbers.
    categorical: set[str] = field(default_factory=set)
    # The columns of a pandas index.
    index: set[str] = field(default_factory=set)
    # Where the frame's index numbers the rows of shards or of a user's table: those rows, and the
    # stored column that each of these came from.
    origin: Stored | None = None
    stored: dict[str, Column] = field(default_factory=dict)

    @property
    def is_whole(self) -> bool:
        return self.origin is None or self.origin.rows_read == self.origin.n_rows

    @property
    def disorder(self) -> str | None:
        return None if self.origin is None else self.origin.disorder

    @cached_property
    def numeric(self) -> set[str]:
        return {str(name) for name, kind in self.frame.dtypes.items() if kind.kind == "f"}

    def select(self, names: list[str]) -> pd.DataFrame:
        """These columns, without a copy if they are all of them."""
        return self.frame if names == self.frame.columns.tolist() else self.frame[names]

    def refuse_text(self, name: str, advice: str) -> None:
        if name not in self.numeric:
            first_filled = int(self.frame[name].notna().argmax())
            _, row = self.partly_numeric.get(name, (0, first_filled))
            gap = as_gap(str(self.frame[name].iloc[row]))
            gap = f"; if it marks a gap, pass {gap}" if name in self.partly_numeric else ""
            raise InputError(f"{self.cell(row, name)}, which is not a number; {advice}{gap}")

    def place(self, row: int) -> str:
        label = self.frame.index[row]
        if self.origin is not None:
            return self.origin.place(label)
        return f"{self.frame.index.name} {spelt(label)}"

    def cell(self, row: int, column: str) -> str:
        value = self.frame[column].iloc[row]
        shown = spelt(value) if isinstance(value, float) else quoted(str(value))
        return f"{self.place(row)}, column {quoted(column)} holds {shown}"


@dataclass(frozen=True)
class Candidate:
    """A table that has been found in a file, and is parsed only if it is chosen."""

    title: str
    load: Callable[[], Table]
    has_numbers: bool = True


@lru_cache(maxsize=MAX_COLUMNS)
def folded(name: str) -> str:
    """The name without letter case, accents or padding."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


def spelt(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d}" if value == value.normalize() else str(value)
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def tidied(name: str) -> str:
    """One spelling for names that look the same."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def name_columns(header: Sequence[str]) -> tuple[list[str], set[str], list[str]]:
    """Distinct names, those among them that the file left blank, and notes on renaming."""
    tidy = list(map(tidied, header))
    tidy = ["" if name.startswith("Unnamed: ") else name for name in tidy]
    taken = set(tidy)
    blanks = {k: str(k) if str(k) not in taken else "unnamed" for k, n in enumerate(tidy) if not n}
    # The file's own names come first, so that they keep their spelling.
    stems = {k: name for k, name in enumerate(tidy) if name} | blanks
    by_position = dict(zip(stems, numbered(list(stems.values())), strict=True))
    names = [by_position[k] for k in range(len(tidy))]
    unnamed = {names[k] for k in blanks}
    renamed = [name for name, given in zip(names, tidy, strict=True) if given and name != given]
    return names, unnamed, [f"repeated names were numbered: {listed(renamed)}"] if renamed else []


class ColumnFinder:
    """Finds a column by exact name, then regardless of case and accents, then by position."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = list(names)
        self._exact = set(self._names)
        self._by_folded: dict[str, list[str]] = {}
        for name in self._names:
            self._by_folded.setdefault(folded(name), []).append(name)

    def __len__(self) -> int:
        return len(self._names)

    def named(self, wanted: str) -> str | None:
        if wanted in self._exact:
            return wanted
        matches = self._by_folded.get(folded(wanted), [])
        return matches[0] if len(matches) == 1 else None

    def find(self, wanted: str | int) -> str:
        if isinstance(wanted, str):
            name = self.named(wanted)
            if name is not None:
                return name
            if not wanted.strip().removeprefix("-").isdecimal():
                raise unknown_name("column", wanted, self._names)
        count = len(self._names)
        if not -count <= int(wanted) < count:
            raise InputError(
                f"there is no column {wanted}; give a position from 0 to {count - 1} "
                f"(-1 is the last) or one of: {listed(self._names, 40)}"
            )
        return self._names[int(wanted)]

    def find_all(self, wanted: Columns) -> list[str]:
        """The name of a column of lists stands for all its entries."""
        found: list[str] = []
        for each in self.as_list(wanted):
            is_list = f"{each}[0]" in self._exact and each not in self._exact
            found += (
                [k for k in self._names if k.startswith(f"{each}[")]
                if is_list
                else [self.find(each)]
            )
        return list(dict.fromkeys(found))

    def as_list(self, wanted: Columns) -> list[str | int]:
        """One entry a column. Commas separate names, unless a name contains them."""
        entries: list[str | int] = []
        for each in [wanted] if isinstance(wanted, str | int) else wanted:
            is_several = isinstance(each, str) and self.named(each) is None
            entries += filter(None, str(each).split(",")) if is_several else [each]
        return entries


def percent_note(table: Table, names: list[str], spelling: Spelling) -> list[str]:
    signed = [name for name in names if name in table.percent_columns]
    if not signed:
        return []
    as_fraction = spelling.get("percent") == "fraction"
    meaning = "0.05" if as_fraction else f"5, or as 0.05 with {option('percent', 'fraction')}"
    return [f"percent signs in {named(signed, 5)}: 5% is read as {meaning}"]
