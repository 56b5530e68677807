"""A problem: a chain of levels and a regulariser."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distcomp import checks
from distcomp.arrays import Matrix, Vector
from distcomp.constraints import Appended, Constrained
from distcomp.data.source import ArraySource, Source
from distcomp.errors import InputError, OracleError
from distcomp.levels import (
    NO_INPUT,
    Level,
    Linear,
    Linearize,
    Outer,
    chain_gradient,
    chain_jacobian,
)
from distcomp.names import numbered
from distcomp.regularizers import Regularizer, Separable
from distcomp.tasks import Reader


@dataclass(frozen=True)
class Root:
    """A term `weight * sqrt(square)` of the objective, which has a kink where `square` is 0."""

    weight: float
    square: float
    square_gradient: Vector
    # The gradient of the objective's other terms.
    other_gradient: Vector
    # The term's derivative in `square`, and whether its second derivative counts. Smoothing
    # replaces both.
    slope: float
    bends: bool = True


@dataclass(frozen=True)
class Snapshot:
    """Everything that one exact pass tells about the point `x`."""

    x: Vector
    # With the regulariser.
    objective: float
    # Without the regulariser; a subgradient where the outer function is not smooth.
    gradient: Vector
    levels: list[Linear]
    # The largest constraint value, or 0.
    violation: float = 0.0
    # What a model keeps from the pass for its own use.
    details: dict[str, float] = field(default_factory=dict)
    root: Root | None = None

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.objective + self.violation + self.gradient.sum()))

    def inner(self) -> tuple[Vector, Matrix]:
        """The input of the last level, and its Jacobian in `x`."""
        return self.levels[-1].u, chain_jacobian([each.jacobian for each in self.levels[:-1]])


@dataclass(frozen=True)
class Curvature:
    """An estimate of the Hessian."""

    # A vector where only the diagonal was asked for.
    matrix: Matrix
    # The size of the terms that were summed into each diagonal entry.
    diagonal: Vector
    # False where the sample is seen to have missed rows that matter.
    representative: bool = True


class Problem:
    """Minimise `u_last + regularizer(x)`, where `u_k` is level k's mean at `(x, u_(k-1))`.

    Each of `constraints` is a level of `x` alone whose outputs must be at most zero. `x0` is the
    default start, and `names` label the entries of `x` in the result.
    """

    # What each array of a source is called in messages.
    array_names: tuple[str, ...] = ()

    def __init__(
        self,
        levels: Sequence[Level],
        dimension: int,
        regularizer: Regularizer | None = None,
        *,
        constraints: Sequence[Level] = (),
        x0: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.dimension = checks.whole("dimension", dimension)
        chain = _named(levels, "level")
        if not chain or isinstance(chain[0], Outer):
            raise InputError("a problem needs at least one level before its outer function")
        if constraints:
            chain += [*map(Appended, _named(constraints, "constraint")), Constrained()]
        if any(isinstance(each, Outer) and not each.smooth for each in chain[:-1]):
            raise InputError("a nonsmooth outer function must come last, with no constraints")
        self.levels = _sharing_sources(chain)
        if regularizer is not None and not isinstance(regularizer, Regularizer):
            raise InputError("regularizer must come from distcomp.regularizers")
        self.regularizer = (regularizer or Separable()).sized(self.dimension)
        self.names = None if names is None else tuple(numbered(list(map(str, names))))
        if self.names is not None and len(self.names) != self.dimension:
            raise InputError(f"{len(self.names)} names were given for {self.dimension} variables")
        self.x0 = self.point(np.zeros(self.dimension) if x0 is None else x0)

    def __repr__(self) -> str:
        names = ", ".join(each.name for each in self.levels)
        return f"<Problem of {self.dimension} variables and {self.n_rows} rows; levels: {names}>"

    @property
    def sources(self) -> list[Source]:
        found = {id(each.source): each.source for each in self.levels}
        return [source for source in found.values() if source is not None]

    @property
    def n_rows(self) -> int:
        """The rows in one pass."""
        return max(1, sum(source.n_rows for source in self.sources))

    @property
    def exact(self) -> bool:
        return all(source.exact for source in self.sources)

    @property
    def outer(self) -> Outer | None:
        return self.levels[-1] if isinstance(self.levels[-1], Outer) else None

    @property
    def constrained(self) -> bool:
        return isinstance(self.outer, Constrained)

    @property
    def smooth(self) -> bool:
        return self.outer is None or self.outer.smooth

    def point(self, x: Any) -> Vector:
        """The feasible point nearest to a user's `x`, which may be keyed by name."""
        if hasattr(x, "keys") and self.names is not None:
            by_name = {str(name): value for name, value in x.items()}
            if set(by_name) != set(self.names):
                odd = sorted(set(by_name) ^ set(self.names))
                raise InputError(f"x0 must name each variable once; these differ: {odd[:10]}")
            x = [by_name[name] for name in self.names]
        try:
            point = np.array(x, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError("x0 must be a vector of numbers") from None
        if point.shape != (self.dimension,):
            raise InputError(f"x0 has shape {point.shape}, expected ({self.dimension},)")
        if not np.isfinite(point).all():
            raise InputError(f"x0 is not finite at entry {np.argmin(np.isfinite(point))}")
        return self.regularizer.project(point)

    def snapshot(self, x: Vector, levels: list[Linear]) -> Snapshot:
        """Put the levels' exact values and Jacobians together."""
        constraints = [k for k, each in enumerate(self.levels) if isinstance(each, Appended)]
        objective, last = min(constraints, default=0) - 1, levels[-1]
        if levels[objective].value.size != 1:
            raise OracleError(
                f"the last level, {self.levels[objective].name!r}, must return one number, not "
                f"{levels[objective].value.size} (an oracle returns the mean over its batch)"
            )
        return Snapshot(
            x=x,
            objective=float(last.value[0]) + self.regularizer.value(x),
            gradient=chain_gradient([each.jacobian for each in levels]),
            levels=levels,
            violation=float(np.max(last.u[1:], initial=0.0)) if self.constrained else 0.0,
        )

    # A model overrides the methods below where it knows better.

    def prepare(self, reader: Reader) -> "Problem":
        """The problem to solve, once facts that only the workers can find are known."""
        return self

    def conditioned(self, reader: Reader) -> "Problem":
        """The prepared problem in variables that suit a solver better, if there are any."""
        return self

    def taken(self, x: Vector) -> Vector:
        """The user's `x` in this problem's variables."""
        return x

    def shown(self, x: Vector) -> Vector:
        """The reverse of `taken`."""
        return x

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        """The exact snapshot at `x`. `near` is an earlier one on the same rows, if there is any."""
        levels, u = [], NO_INPUT
        for level in self.levels:
            task = Linearize(level, x, u)
            value, jacobian = (
                task.means(()) if level.source is None else reader.reduce(level.source, task).arrays
            )
            levels.append(Linear(x, u, value, jacobian))
            u = value
        return self.snapshot(x, levels)

    def curvature(
        self, reader: Reader, at: Snapshot, weights: Vector | None, sample: int | None, full: bool
    ) -> Curvature | None:
        """The Hessian on `sample` rows, or None to have it found by finite differences.

        With an outer function it is that of `weights` times the outer function's input.
        """
        return None

    def rounding_heights(self, at: Snapshot) -> tuple[float, float]:
        """In the objective's units: a rounding of corners that is easy from `at`, and its own."""
        return 0.0, 0.0

    def softened(self, height: float) -> "Problem":
        """The problem with its corners rounded to `height`."""
        return self

    def safe_share(self, at: Snapshot, step: Vector) -> float:
        """The share of `step` that keeps well inside the objective's domain."""
        return 1.0

    def no_minimum(self, at: Snapshot) -> str | None:
        """Why the minimum is not attained, if this snapshot proves as much."""
        return None

    def report(self, reader: Reader, x: Vector) -> dict[str, Any]:
        """Figures about the solution that belong in the result."""
        return {}


def _named(levels: Sequence[Level], kind: str) -> list[Level]:
    if not isinstance(levels, Sequence) or not all(isinstance(each, Level) for each in levels):
        raise InputError(f"{kind}s must be a list of what distcomp.level returns")
    named = [copy(each) for each in levels]
    for number, each in enumerate(named, start=1):
        each.name = each.name or f"{kind} {number}"
    return named


def _sharing_sources(levels: list[Level]) -> list[Level]:
    """Levels over the very same arrays share one source, which is loaded and counted once."""
    seen: dict[tuple[int, ...], Source] = {}
    for level in levels:
        if isinstance(level.source, ArraySource):
            level.source = seen.setdefault(tuple(map(id, level.source.arrays)), level.source)
    return levels
