"""Classes by name. The commands' choices and the tests of each kind come from these."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from distcomp.core.aliases import found_among, matched

Member = TypeVar("Member")


class Registry(dict[str, type[Member]]):
    def __init__(
        self, kind: str, check: Callable[[Member], object] | None, *members: type[Member]
    ) -> None:
        """`check` gets a member with its default parameters, and raises TypeError on a fault."""
        self._kind, self._check = kind, check
        for member in members:
            self.register(member)

    def register(self, member: type[Member]) -> type[Member]:
        """Add a class under its `name`. One that is incomplete raises TypeError now."""
        name = vars(member).get("name")
        try:
            if not isinstance(name, str) or name in self:
                raise TypeError(f"it needs a `name` of its own, other than {', '.join(self)}")
            example = member()
            if self._check is not None:
                self._check(example)
        except TypeError as error:
            raise TypeError(f"{member.__name__} is not a complete {self._kind}: {error}") from error
        self[name] = member
        return member

    def named(self, name: object) -> type[Member]:
        return self[matched(self._kind, name, self)]

    def has(self, name: object, trait: Callable[[type[Member]], bool]) -> bool:
        """False for a name that is unknown."""
        return (found := found_among(name, self)) is not None and trait(self[found])


# Central differences over this step are good to about its square, far inside the tolerance.
STEP, TOLERANCE = 1e-5, 1e-4


def check_derivatives_agree(
    what: str, function: Callable[[Any], Sequence[Any]], points: Iterable[Any]
) -> None:
    """`function` gives a value and two derivatives, and has no kink at `points`."""
    for point in points:
        behind, here, ahead = (function(point + move) for move in (-STEP, 0.0, STEP))
        if len(here) != 3:
            raise TypeError(f"{what} must give a value, a slope and a curvature")
        for order, derivative in enumerate(("slope", "curvature")):
            found = (ahead[order] - behind[order]) / (2 * STEP)
            if not np.all(abs(found - here[order + 1]) <= TOLERANCE * (1 + abs(found))):
                raise TypeError(
                    f"the {derivative} of {what} at {point} is {here[order + 1]}, "
                    f"but differences give {found}"
                )
