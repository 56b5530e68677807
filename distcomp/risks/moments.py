"""What a pass keeps of some rows' losses."""

from dataclasses import dataclass

from distcomp.core.arrays import Vector
from distcomp.core.batch import blend
from distcomp.runtime.kernels.sums import Sums


@dataclass(frozen=True)
class Moments:
    """Weighted means, but for the first two."""

    weight: float
    largest: float
    mean: float
    mean_gradient: Vector
    # Of a risk measure's shape at `loss - centre`: its value, its slope, and its gradient in x.
    centre: float
    spread: float
    slope: float
    gradient: Vector

    @classmethod
    def of(cls, sums: Sums, weight: float, largest: float, mean: float) -> "Moments":
        plain, shaped = sums.gradients
        return cls(
            weight, largest, mean, plain, sums.centre, sums.values[0], sums.slopes[0], shaped
        )

    def blended(self, other: "Moments") -> "Moments":
        """Those of both sets of rows, which is right where they have the same centre."""
        pairs = list(zip(vars(self).values(), vars(other).values(), strict=True))[2:]
        means = (blend(mine, self.weight, theirs, other.weight) for mine, theirs in pairs)
        return Moments(self.weight + other.weight, max(self.largest, other.largest), *means)
