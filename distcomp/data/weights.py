"""Weights for rows: given as a vector, read from a column, or decaying with age."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Array, Indices, Vector
from distcomp.core.errors import InputError
from distcomp.core.source import RowWeights, Source

# Beyond this range, sums and products of weights could overflow or underflow.
SAFE_SIZES = (1e-100, 1e100)
# Its multiples fall evenly on any period in the rows. Past so many, they would lose their digits.
GOLDEN_RATIO, SEEDS = (1 + 5**0.5) / 2, 1 << 30
ALL_ZERO = "every row's weight is zero; at least one weight must be positive"


@dataclass(frozen=True, eq=False)
class GivenWeights(RowWeights):
    vector: Vector

    def part(self, start: int, stop: int) -> "GivenWeights":
        return GivenWeights(self.vector[start:stop])

    def values(self) -> Vector:
        return self.vector


@dataclass(frozen=True)
class ColumnWeights(RowWeights):
    """The one column of `source`, whose rows are numbered from `first_row` in messages."""

    source: Source
    name: str
    first_row: int = 0

    def part(self, start: int, stop: int) -> "ColumnWeights":
        return ColumnWeights(self.source.part(start, stop), self.name, self.first_row + start)

    def values(self) -> Vector:
        # A copy, as a mapped file may be rewritten while a Cluster keeps these rows.
        values = np.array(self.source.read(0, self.source.n_rows)[0][:, 0], dtype=np.float64)
        _check(values, self.name, self.first_row)
        if values.max() > SAFE_SIZES[1] ** 2:
            raise InputError(f"{self.name} holds {values.max():g}, which sums would overflow")
        return values


@dataclass(frozen=True)
class DecayingWeights(RowWeights):
    """Each row's weight halves for every `half_life` of its age, which is counted in rows."""

    is_computed = True

    ages: range | Indices
    half_life: float
    base: RowWeights | None

    def part(self, start: int, stop: int) -> "DecayingWeights":
        base = None if self.base is None else self.base.part(start, stop)
        return DecayingWeights(self.ages[start:stop], self.half_life, base)

    def values(self) -> Vector:
        values = np.exp2(_listed(self.ages) / -self.half_life)
        if self.base is not None:
            values *= self.base.values()
        # Subnormal numbers would only slow each pass.
        return np.where(values < np.finfo(np.float64).tiny, 0.0, values)


@dataclass(frozen=True)
class SplitWeights(RowWeights):
    """Zero for the rows on one side of a split that holds `share` of them out, evenly spread."""

    places: range | Indices
    share: float
    held_out: bool
    base: RowWeights | None

    def part(self, start: int, stop: int) -> "SplitWeights":
        base = None if self.base is None else self.base.part(start, stop)
        return SplitWeights(self.places[start:stop], self.share, self.held_out, base)

    def values(self) -> Vector:
        luck = _listed(self.places) * GOLDEN_RATIO % 1
        kept: Vector = 1.0 * ((luck < self.share) == self.held_out)
        return kept if self.base is None else kept * self.base.values()


def _listed(numbers: range | Indices) -> Indices:
    return (
        np.arange(numbers.start, numbers.stop, numbers.step)
        if isinstance(numbers, range)
        else numbers
    )


def split(
    source: Source, share: float, seed: int, ranks: Indices | None = None
) -> tuple[Source, Source]:
    """The rows to fit and those held out. `ranks` are as for `decayed`."""
    first = seed % SEEDS
    places = range(first, first + source.n_rows) if ranks is None else first + ranks
    fitted, held_out = (SplitWeights(places, share, each, source.weights) for each in (False, True))
    return source.weighted(fitted), source.weighted(held_out)


def given_weights(vector: Array, rows: int, name: str) -> GivenWeights:
    values = np.array(vector, dtype=np.float64)
    if values.shape != (rows,):
        raise InputError(f"{name} has {values.size} weights for {rows} rows")
    _check(values, name, 0)
    largest = values.max()
    if not largest:
        raise InputError(f"{name}: {ALL_ZERO}")
    return GivenWeights(values if SAFE_SIZES[0] < largest < SAFE_SIZES[1] else values / largest)


def decayed(source: Source, half_life: float, ranks: Indices | None = None) -> Source:
    """The source with its weights halved for every `half_life` rows before the newest.

    `ranks` has each row's place in time, from 0, where that is not its place in the source.
    """
    ages = range(source.n_rows - 1, -1, -1) if ranks is None else source.n_rows - 1 - ranks
    return source.weighted(DecayingWeights(ages, half_life, source.weights))


def _check(values: Vector, name: str, first_row: int) -> None:
    usable = (values >= 0) & (values < np.inf)
    if not usable.all():
        row = int(np.argmin(usable))
        found = "NaN" if np.isnan(values[row]) else f"{values[row]:g}"
        raise InputError(
            f"{name} has {found} at row {first_row + row}, counting from 0; "
            "a weight must be finite and not negative"
        )
