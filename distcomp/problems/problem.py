"""A problem: a chain of levels, and a region."""

from collections.abc import Callable, Sequence
from copy import copy
from enum import Enum
from typing import Any, NamedTuple, Self

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError, OracleError
from distcomp.core.jacobians import chain_gradient
from distcomp.core.names import numbered
from distcomp.core.snapshot import NO_INPUT, Hessian, HessianRequest, Linearization, Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import Reader
from distcomp.core.updates import PoolLayout
from distcomp.data.source import ArraySource
from distcomp.losses.centring import Centring
from distcomp.losses.gram import GramTask
from distcomp.problems.estimators import CompiledEstimator
from distcomp.problems.levels.constraints import constrained_chain, outer_before_constraints
from distcomp.problems.levels.level import Level, Outer
from distcomp.problems.levels.products import linearized
from distcomp.problems.minorant import Minorant
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.regions.region import Region


class Smoothing(NamedTuple):
    """A path of easier problems, by a smoothing parameter in the objective's units."""

    # A parameter whose problem is easy from the present point, and that of the problem itself.
    first: float
    last: float
    problem: Callable[[float], "Problem"]


class Feature(Enum):
    """What some methods cannot take, and others are made for. Each value is for messages."""

    LIMITS = "a mandate's limits, costs or targets"
    CONSTRAINTS = "constraints"
    KINKED_OUTER = "an outer function that is not smooth"
    TAIL = "the risks cvar, evar, mad and worst"
    ROW_KINKS = (
        "a risk with a kink in each row's loss, as cvar, mad and worst have and evar has not"
    )
    MIXED_TAIL = "evar beside other risks or constraints"


class Problem:
    """Minimise `u_last + regularizer(x)`, where `u_k` is level k's mean at `(x, u_(k-1))`.

    Each of `constraints` is a level of `x` alone whose outputs must be at most zero, and each of
    `equalities` is one whose outputs must be zero. `x0` is the default start, and `names` label the
    entries of `x` in the result.
    """

    # What each array of a source is called in messages.
    array_names: tuple[str, ...] = ()
    # Set by a presolve. The variables that the solver sees are then not the user's.
    centring: Centring = Centring()
    # Whether the objective without its regulariser is a quadratic function of `x`.
    is_quadratic = False
    # Where `x` multiplies the rows of one table: the linear models that it is made of.
    scores_per_row = 1
    # Whether it overrides `hessian`, whether that can give Gauss and Newton's matrix, and whether
    # it overrides `gram`.
    has_hessian = has_gauss_newton = has_gram = False
    # False where only `prepare` can tell the number of variables.
    is_sized = True
    # The precision in which mini-batch steps call its functions.
    step_type: Any = np.float64

    def __init__(
        self,
        levels: Sequence[Level],
        dimension: int,
        regularizer: Regularizer | None = None,
        *,
        constraints: Sequence[Level] = (),
        x0: Any = None,
        names: Sequence[str] | None = None,
        equalities: Sequence[Level] = (),
    ) -> None:
        self.dimension = checks.whole("dimension", dimension)
        chain = _named(levels, "level")
        if not chain or chain[0].as_outer():
            raise InputError("a problem needs at least one level before its outer function")
        others = _named(constraints or (), "constraint"), _named(equalities or (), "equation")
        self.levels = _sharing_sources(constrained_chain(chain, *others))
        if regularizer is not None and not isinstance(regularizer, Regularizer):
            raise InputError("regularizer must come from distcomp.regularizers")
        self.region = Region((regularizer or Polyhedral()).sized(self.dimension))
        self.names = None if names is None else tuple(numbered(list(map(str, names))))
        if self.names is not None and len(self.names) != self.dimension:
            raise InputError(f"{len(self.names)} names were given for {self.dimension} variables")
        self.x0 = self.point(np.zeros(self.dimension) if x0 is None else x0)

    def __repr__(self) -> str:
        names = ", ".join(each.name for each in self.levels)
        return f"<Problem of {self.dimension} variables and {self.n_rows} rows; levels: {names}>"

    @property
    def regularizer(self) -> Regularizer:
        return self.region.regularizer

    @property
    def features(self) -> set[Feature]:
        if not self.constrained:
            return set() if self.smooth else {Feature.KINKED_OUTER}
        kinked = outer_before_constraints(self.levels) is not None
        return {Feature.CONSTRAINTS, *[Feature.KINKED_OUTER] * kinked}

    @property
    def runs_user_code(self) -> bool:
        return any((each.as_constraint() or each).runs_user_code for each in self.levels)

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Of the arrays that `x` is made of."""
        return ((self.dimension,),)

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
        return self.levels[-1].as_outer()

    @property
    def constrained(self) -> bool:
        return self.outer is not None and self.outer.constrains

    @property
    def smooth(self) -> bool:
        return self.levels[-1].smooth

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

    @property
    def first_point(self) -> Vector:
        """Where to start when the user does not say."""
        return self.x0

    def starting_at(self, x: Vector) -> Self:
        other = copy(self)
        other.x0 = x
        return other

    def snapshot(self, x: Vector, levels: list[Linearization]) -> Snapshot:
        """Put the levels' exact values and Jacobians together."""
        constraints = [k for k, each in enumerate(self.levels) if each.as_constraint()]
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

    # A ready-made problem overrides those of the methods below that it can do better. Without
    # them a solve is slower, or has no proof and is challenged: no test is left out.

    def prepare(self, reader: Reader, presolve: bool) -> "Problem":
        """The problem to solve, once facts that only the workers can find are known.

        With `presolve`, it may be in variables that suit a solver better.
        """
        return self

    def for_steps(self) -> "Problem":
        """The same, where its snapshots only score points, and may leave out the gradients."""
        return self

    def settings(self) -> Any:
        """What else than its levels and regulariser tells it from others in a checkpoint."""
        return None

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        """The exact snapshot at `x`. `near` is an earlier one on the same rows, if there is any."""
        levels, u = [], NO_INPUT
        for k, level in enumerate(self.levels):
            outputs = near.levels[k].value.size if near and level.has_vjp else None
            levels.append(linearized(reader, level, x, u, outputs))
            u = levels[-1].value
        return self.snapshot(x, levels)

    def with_gradients(self, reader: Reader, at: Snapshot) -> Snapshot:
        """The same snapshot, with the gradients if it left them out."""
        return at

    def exactly(self, reader: Reader, at: Snapshot) -> Snapshot:
        """The same snapshot, with the exact objective where a method made do with a bound."""
        return at

    def hessian(self, reader: Reader, at: Snapshot, request: HessianRequest) -> Hessian:
        """In place of one from the levels' products, or from finite differences."""
        raise NotImplementedError

    def gram(self, at: Snapshot, request: HessianRequest) -> GramTask:
        """The Hessian but for a few rank-one terms, where that is a Gram matrix of the rows."""
        raise NotImplementedError

    def compiled_estimator(
        self, at: Snapshot, layout: PoolLayout, whole: Batch | None
    ) -> CompiledEstimator | None:
        """`whole` holds all rows, where the last level is to read them in every step."""
        return None

    def smoothing(self, at: Snapshot) -> Smoothing | None:
        return None

    def why_no_bound(self) -> str | None:
        """Why no lower bound on the optimum can be proven, and what would give one."""
        return (
            "this problem is not known to be convex. The ready-made portfolios, and learning with "
            "a penalty and a convex risk, have one"
        )

    def minorant(self, at: Snapshot, multipliers: Vector | None) -> Minorant:
        """For a problem that has a bound. `multipliers` are as in a `HessianRequest`."""
        raise NotImplementedError

    def least_value(self, at: Snapshot) -> float:
        """For a problem that has a bound: what it never falls below, without its regulariser."""
        return -np.inf

    def no_minimum(self, at: Snapshot) -> str | None:
        """Why the minimum is not attained, if this snapshot proves as much."""
        return None

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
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
