"""What solvers ask of a regulariser. A value and a prox suffice; the rest makes steps exact."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from distcomp.core.arrays import ROUNDING, Indices, Vector
from distcomp.core.errors import InputError
from distcomp.problems.penalties.entries import Budget, positions, selection

Built = TypeVar("Built", covariant=True)


class Polyhedron(NamedTuple):
    """`l1 |x|` entry by entry, within bounds, and with `sum(x) = budget` unless that is None."""

    l1: Any
    lower: Any
    upper: Any
    budget: float | None
    # In its place, budgets on separate blocks of entries. No ready-made model has any.
    blocks: tuple[Budget, ...] = ()

    @property
    def budgets(self) -> tuple[Budget, ...]:
        """Both kinds."""
        if self.budget is None:
            return self.blocks
        return (Budget(np.arange(len(self.lower)), self.budget),)

    def snapped(self, x: Vector, within: Any, kinks: Iterable[Vector] = ()) -> tuple[Vector, Any]:
        """`x` with each entry that is `within` of a bound or a kink put on it, and a mask of the
        other entries. The l1 penalty's kinks count too.
        """
        x, loose = np.clip(x, self.lower, self.upper), np.ones(len(x), bool)
        for place in (self.lower, self.upper, *kinks, np.where(self.l1 > 0, 0.0, np.inf)):
            near = loose & (np.abs(x - place) <= within)
            near &= (self.lower <= place) & (place <= self.upper)
            x, loose = np.where(near, place, x), loose & ~near
        return x, loose

    def implied_bounds(self) -> tuple[Vector, Vector]:
        """With a budget, an entry holds what the others' bounds leave."""
        if self.budget is None:
            return self.lower, self.upper
        most = self.budget - _sum_of_others(self.lower)
        least = _sum_of_others(-self.upper) + self.budget
        return np.maximum(self.lower, least), np.minimum(self.upper, most)


def _sum_of_others(lower: Vector) -> Vector:
    """For each entry, at most the sum of the rest. They may be minus infinity."""
    endless = np.isinf(lower)
    finite = np.where(endless, 0.0, lower)
    sums = finite.sum() - finite - ROUNDING * np.abs(finite).sum()
    return np.where(endless.sum() > endless, -np.inf, sums)


class Term(NamedTuple):
    """`part(x[entries])`."""

    entries: Any
    part: "Regularizer"


class PenaltyBuilder(Protocol[Built]):
    """A step solver's own form of each kind of penalty."""

    def polyhedron(self, sets: Polyhedron) -> Built: ...

    def group_norms(self, members: Indices, groups: Indices, weight: float) -> Built: ...

    def ball(self, radius: float) -> Built: ...

    def blocks(self, terms: Sequence[Term]) -> Built: ...

    def by_prox(self, regularizer: "Regularizer") -> Built: ...


class Regularizer(ABC):
    """A convex penalty or set. Get one from this module's functions, and add them with `+`.

    `on(entries)` applies it to `x[entries]` alone, `value(x)` is the penalty at a feasible point,
    and `prox(x, step)` is the minimiser of `step * r(y) + |y - x|^2 / 2`.
    """

    def on(self, entries: Any) -> "Regularizer":
        """This regulariser of `x[entries]`, for a slice, a list of positions or a mask."""
        return Blocks((Term(selection(entries), self),))

    @abstractmethod
    def value(self, x: Vector) -> float:
        """The penalty at a feasible `x`. Methods keep `x` feasible, so sets add nothing."""

    @abstractmethod
    def prox(self, x: Vector, step: float) -> Vector:
        """The minimiser of `step * r(y) + |y - x|^2 / 2`."""

    def project(self, x: Vector) -> Vector:
        """The nearest feasible point."""
        return self.prox(x, 0.0)

    def sized(self, dimension: int) -> "Regularizer":
        """This regulariser, checked against the number of variables."""
        return self

    def split_ridge(self, dimension: int) -> tuple[Vector, "Regularizer"]:
        """The weights of its l2 part, which belong in a metric, and the rest."""
        return np.zeros(dimension), self

    def is_ridge(self) -> bool:
        """Whether it has nothing but that l2 part."""
        return False

    def polyhedron(self) -> Polyhedron | None:
        """The rest, if it has this form. The prox then takes a step for each entry."""
        return None

    def shared(self, curvatures: Vector) -> Any:
        """The largest among each set of entries for which the prox takes one step."""
        return curvatures if self.polyhedron() else curvatures.max()

    def placed(self, entries: Indices, dimension: int) -> Term:
        """It on these of so many variables. One with a polyhedron extends itself to them all."""
        return Term(entries, self)

    def tangent(self, direction: Vector) -> Vector:
        """The part of `direction` that keeps the regulariser's equations."""
        return direction

    def describe(self, builder: PenaltyBuilder[Built]) -> Built:
        """All but the l2 part, in the builder's form."""
        return builder.by_prox(self)

    def known_by_fields(self) -> bool:
        """Whether a checkpoint can tell it from others by its fields, or has to try its prox."""
        return is_dataclass(self)

    def __add__(self, other: "Regularizer") -> "Regularizer":
        if not isinstance(other, Regularizer):
            return NotImplemented
        if not any(isinstance(each, Blocks) or each.is_ridge() for each in (self, other)):
            raise InputError(
                "only l1, l2, elastic_net, box, budget and simplex can be added to each other; "
                "put others on separate entries with .on(entries), or give the prox of the sum to "
                "regularizers.custom"
            )
        return Blocks((*_terms(self), *_terms(other)))

    def __radd__(self, other: int) -> "Regularizer":
        """For `sum`, which starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented


@dataclass(frozen=True, eq=False)
class Blocks(Regularizer):
    """A sum of regularisers of blocks of `x`. It is here because every regulariser makes one.

    Once it is sized, all polyhedral parts are one first term, which has nothing but l2 on the
    entries of the others. Those are separate, so the prox is that of each term in turn.
    """

    stored_name: ClassVar[str] = "blocks"

    terms: tuple[Term, ...]
    dimension: int | None = None

    def value(self, x: Vector) -> float:
        if self.dimension is None:
            return self.sized(x.size).value(x)
        return sum(part.value(x[entries]) for entries, part in self.terms)

    def prox(self, x: Vector, step: float | Vector) -> Vector:
        if self.dimension is None:
            return self.sized(x.size).prox(x, float(step))
        point, steps = np.array(x, dtype=np.float64), np.broadcast_to(step, x.shape)
        for entries, part in self.terms:
            own: Any = steps
            if part.polyhedron() is None:
                # The first term has shrunk the point for the l2 penalty, and the step follows.
                own = float(steps[entries[0]] / (1 + steps[entries[0]] * self._ridge[entries[0]]))
            point[entries] = part.prox(point[entries], own)
        return point

    def sized(self, dimension: int) -> Regularizer:
        if self.dimension == dimension:
            return self
        everything = np.arange(dimension)
        placed = list(self._placed(everything, dimension))
        terms = [each for each in placed if each.part.polyhedron() is None]
        if polyhedral := [each.part for each in placed if each.part.polyhedron() is not None]:
            terms.insert(0, Term(everything, sum(polyhedral[1:], polyhedral[0]).sized(dimension)))
        if len(terms) == 1 and np.array_equal(terms[0].entries, everything):
            return terms[0].part
        sized = Blocks(tuple(terms), dimension)
        sized._check_separate()
        return sized

    def split_ridge(self, dimension: int) -> tuple[Vector, Regularizer]:
        (entries, first), *others = self.terms
        if first.polyhedron() is None:
            return np.zeros(dimension), self
        ridge, rest = first.split_ridge(dimension)
        return ridge, replace(self, terms=(Term(entries, rest), *others))

    def shared(self, curvatures: Vector) -> Vector:
        shared = curvatures.copy()
        for entries, part in self.terms:
            shared[entries] = part.shared(curvatures[entries])
        return shared

    def tangent(self, direction: Vector) -> Vector:
        tangent = direction.copy()
        for entries, part in self.terms:
            tangent[entries] = part.tangent(tangent[entries])
        return tangent

    def describe(self, builder: PenaltyBuilder[Built]) -> Built:
        return builder.blocks(self.terms)

    def known_by_fields(self) -> bool:
        return all(part.known_by_fields() for _, part in self.terms)

    @cached_property
    def _ridge(self) -> Vector:
        assert self.dimension is not None
        return self.split_ridge(self.dimension)[0]

    def _placed(self, within: Indices, dimension: int) -> Iterator[Term]:
        for chosen, part in self.terms:
            entries = within[positions(chosen, len(within))]
            if isinstance(part, Blocks):
                yield from part._placed(entries, dimension)
            else:
                yield part.sized(len(entries)).placed(entries, dimension)

    def _check_separate(self) -> None:
        taken = np.zeros(len(self._ridge), dtype=bool)
        for entries, part in self.terms:
            if (sets := part.polyhedron()) is not None:
                taken = (sets.l1 > 0) | np.isfinite(sets.lower) | np.isfinite(sets.upper)
                for budget in sets.budgets:
                    taken[budget.entries] = True
                continue
            clashes = taken[entries] | (self._ridge[entries] != self._ridge[entries].min())
            if clashes.any():
                raise InputError(
                    f"two regularisers overlap at entry {entries[clashes][0]}, and no exact prox "
                    "of their sum is at hand: a ball, group lasso or custom regulariser shares its "
                    "entries only with an l2 penalty of one weight. Separate them, state one in "
                    "the problem's constraints, or give the prox of the sum to regularizers.custom"
                )
            taken[entries] = True


def _terms(regularizer: Regularizer) -> tuple[Term, ...]:
    if isinstance(regularizer, Blocks):
        return regularizer.terms
    return (Term(slice(None), regularizer),)
