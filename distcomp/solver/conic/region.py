"""A region of weights as the constraints of a cone program."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from distcomp.core.arrays import Indices, Vector
from distcomp.problems.regions.limits import Distance, Linear, Tracking
from distcomp.problems.regions.region import Region
from distcomp.solver.conic.program import ConeProgram, ConeSolution

# Finds a limit's dual vector among all duals, in the program's objective's units.
Finder: TypeAlias = Callable[[Vector], Vector]

# An interior-point method loses digits to large numbers, so no limit is more steps away than this.
FAR = 1e6


class RegionProgram(ConeProgram):
    """The `LimitBuilder` of cone programs. The weights are `origin + steps * y`.

    With `elastic`, each inequality may be missed by `miss` times its unit, which may be negative.
    """

    def __init__(
        self, region: Region, origin: Vector, steps: Vector, elastic: bool = False
    ) -> None:
        super().__init__()
        self.origin, self.steps, self.y = origin, steps, self.variables(len(origin))
        self.miss = self.variables(int(elastic))
        self._size = float(steps.max())
        sets = region.sets
        fixed = sets.lower == sets.upper
        self.zero(((origin - sets.lower) / steps)[fixed], (self.y[fixed], 1.0))
        for sign, bounds in ((1.0, sets.lower), (-1.0, sets.upper)):
            held = np.isfinite(bounds) & ~fixed
            room = np.minimum(sign * (origin - bounds) / steps, FAR)
            self.non_negative(room[held], (self.y[held], sign))
        if sets.budget is not None:
            row = self.y, -steps[None] / self._size
            self.zero((sets.budget - origin.sum()) / self._size, row)
        self.finders = [each.describe(self) for each in region.limits]

    def weights(self, found: ConeSolution) -> Vector:
        return self.origin + self.steps * found.y[self.y]

    def add_distance(self, centre: Vector, weights: Vector) -> Finder:
        """Add `weights . |x - centre|` to the objective."""
        chosen = np.flatnonzero(weights)
        distances, find = self._absolute(centre, chosen)
        self.add_linear(distances, (weights * self.steps)[chosen])
        return find

    def linear(self, limit: Linear) -> Finder:
        size = float(np.abs(limit.row * self.steps).max()) or 1.0
        room = (limit.bound - limit.value(self.origin)) / size
        row = self.y, -(limit.row * self.steps)[None] / size
        if limit.is_equation:
            place = self.zero(room, row)
        else:
            place = self.non_negative(min(room, FAR), row, (self.miss, 1.0))
        return lambda duals: duals[place] / size

    def distance(self, limit: Distance) -> Finder:
        distances, find = self._absolute(limit.centre, np.arange(len(self.y)))
        row = distances, -self.steps[None] / self._size
        self.non_negative(limit.bound / self._size, row, (self.miss, 1.0))
        return find

    def tracking(self, limit: Tracking) -> Finder:
        rows = np.vstack([0 * self.steps, limit.root * self.steps]) / limit.bound
        offsets = np.append(1.0, limit.residual(self.origin) / limit.bound)
        place = self.second_order(offsets, (self.y, rows), (self.miss, 1.0))
        return lambda duals: -duals[place][1:] / limit.bound

    def _absolute(self, centre: Vector, chosen: Indices) -> tuple[Indices, Finder]:
        """Variables that are at least `|x - centre|`, in steps."""
        distances, offsets = (
            self.variables(len(chosen)),
            ((self.origin - centre) / self.steps)[chosen],
        )
        above, below = (
            self.non_negative(-sign * offsets, (distances, 1.0), (self.y[chosen], -sign))
            for sign in (1.0, -1.0)
        )

        def subgradient(duals: Vector) -> Vector:
            slopes = np.zeros(len(self.y))
            slopes[chosen] = (duals[above] - duals[below]) / self.steps[chosen]
            return slopes

        return distances, subgradient
