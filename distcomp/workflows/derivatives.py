"""A check of each level's Jacobian against differences of its values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import EPSILON, Array, Indices, Vector, stack_rows
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.errors import InputError, OracleError
from distcomp.core.jacobians import is_finite
from distcomp.core.snapshot import NO_INPUT
from distcomp.core.source import Source
from distcomp.problems.levels.level import Level
from distcomp.problems.levels.products import stays_operator
from distcomp.problems.problem import Problem

SAMPLE_ROWS = 200
# Points this far from the start are checked, since a start such as zero hides most mistakes.
OFFSETS = (0.3, 1e-3, 1e-7)
# The scale of an oracle is unknown, so its differences are taken over all of these relative steps.
# With a whole ratio between them, rounded values would give the same wrong slope several times.
STEPS = np.exp(np.arange(-24, 38, 2))
# More inputs than this are moved in groups, and one by one only within a group that is wrong.
GROUPS = 500
# A large Jacobian that is known by its products is checked on so many sums of its rows.
COMBINATIONS = 2
# A product may differ from the sum of its parts by this share of their size, as in float32.
LINEAR = 1e-4


@dataclass(frozen=True)
class Probe:
    """One level at one point. `inputs` holds `x`, then the previous level's output."""

    level: Level
    rows: Batch
    dimension: int
    inputs: Vector
    value: Vector
    jacobian: Array

    @property
    def what(self) -> str:
        return "vjp" if self.level.has_vjp else "jacobian"

    def mistakes(self, entries: Indices) -> Iterator[str]:
        for group in np.array_split(entries, min(GROUPS, len(entries))):
            found = self._mismatch(group)
            if found is not None and len(group) > 1:
                yield from self.mistakes(group)
            elif found is not None:
                (output, slope), entry = found, int(group[0])
                of = f"x[{entry}]" if entry < self.dimension else f"u[{entry - self.dimension}]"
                yield (
                    f"the {self.what} of level {self.level.name!r} is wrong at output {output}, "
                    f"input {of}: it gives {self.jacobian[output, entry]:.6g}, but differences of "
                    f"the value give {slope:.6g}"
                )

    def _mismatch(self, group: Indices) -> tuple[int, float] | None:
        """An output whose differences settle on a slope that no shorter step contradicts."""
        direction = np.zeros(self.inputs.size)
        direction[group] = np.where(self.inputs[group], np.abs(self.inputs[group]), 1.0)
        claimed = self.jacobian @ direction
        ahead, behind = self._moved(1e-5 * direction), self._moved(-1e-5 * direction)
        if (np.abs((ahead - behind) / 2e-5 - claimed) <= 1e-6 * np.abs(claimed)).all():
            return None

        steps = STEPS[:, None]
        ahead, behind = (
            np.array([self._moved(sign * step * direction) for step in STEPS]) for sign in (1, -1)
        )
        slopes = (ahead - behind) / (2 * steps)
        single = any(array.dtype == np.float32 for array in self.rows.arrays)
        rounding = (1e-7 if single else 100 * EPSILON) * (np.abs(ahead) + np.abs(behind)) / steps
        kink = np.abs(ahead + behind - 2 * self.value) / steps
        drift = np.abs(np.diff(slopes, axis=0, prepend=np.nan, append=np.nan))
        doubt = rounding + kink + drift[:-1] + drift[1:]
        # Where longer steps change the value and these do not, rounding has hidden the change.
        changed = (np.abs(ahead - self.value) > 0) | (np.abs(behind - self.value) > 0)
        doubt[~changed & changed.any(axis=0)] = np.inf
        misses = np.abs(slopes - claimed)
        terms = abs(self.jacobian) @ np.abs(self.inputs) + np.abs(self.value)
        allowed = 1e-4 * np.abs(claimed) + (1e-6 if single else 1e-12) * terms
        for output in np.flatnonzero((misses > 20 * doubt + allowed).any(axis=0)).tolist():
            miss, noise = misses[:, output], rounding[:, output]
            settled = np.flatnonzero(miss > 20 * doubt[:, output] + allowed[output])
            if settled.size and not ((miss + noise)[: settled[0]] < miss[settled[0]] / 3).any():
                surest = settled[np.argmin(doubt[settled[:3], output])]
                return output, float(slopes[surest, output] / direction[group[0]])
        return None

    def _moved(self, move: Vector) -> Vector:
        x, u = np.split(self.inputs + move, [self.dimension])
        try:
            return self.level.value(x, u, self.rows)
        except OracleError:
            # A long step may leave the level's domain.
            return np.full(self.value.size, np.nan)


class Combinations(Level):
    """A few random sums of a level's outputs, whose Jacobian is small and tests its products."""

    has_vjp = True

    def __init__(self, level: Level, outputs: int) -> None:
        self.level, self.name = level, level.name
        self.weights = np.random.default_rng(0).standard_normal((COMBINATIONS, outputs))

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return self.weights @ self.level.value(x, u, batch)

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Array:
        return self.level.vjp(x, u, batch, self.weights)


@checks.keywords
def check_derivatives(problem: Problem, x: Any = None, seed: int = 0) -> None:
    """Raise `OracleError`, naming the level and the entry, if a Jacobian does not fit its value.

    It looks at a few rows, at `x` or else at random points near the start. Kinks are passed over.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a distcomp Problem, not {type(problem).__name__}")
    rng = np.random.default_rng(checks.whole("seed", seed, least=0))
    sizes = np.abs(problem.x0)
    sizes = np.where(sizes > 0, sizes, sizes.mean() or 1.0)
    nearby = (problem.x0 + each * sizes * rng.uniform(0.1, 1, sizes.size) for each in OFFSETS)
    points = [problem.point(each) for each in (nearby if x is None else [x])]
    samples = {source: _first_rows(source) for source in problem.sources}
    rows = [NO_ROWS if level.source is None else samples[level.source] for level in problem.levels]
    with np.errstate(all="ignore"):
        unchecked = [_check_chain(problem, rows, point) for point in points]
    if all(unchecked):
        raise OracleError(f"level {unchecked[-1]!r} is not finite at any of the points checked")


def _first_rows(source: Source) -> Batch:
    if source.weights is None:
        return Batch(source.read(0, min(SAMPLE_ROWS, source.n_rows))).on_host()
    return Batch(source.take(np.flatnonzero(source.weights.values())[:SAMPLE_ROWS]))


def _check_chain(problem: Problem, samples: list[Batch], x: Vector) -> str | None:
    """Returns the name of the first level that is not finite here, if there is one."""
    u = NO_INPUT
    for level, rows in zip(problem.levels, samples, strict=True):
        if constraint := level.as_constraint():
            level, u = constraint, NO_INPUT
        if level.as_outer() and (level is problem.levels[-1] or not level.smooth):
            continue
        value = level.value(x, u, rows)
        large = stays_operator(level, value.size, x.size + u.size)
        checked = Combinations(level, value.size) if large else level
        jacobian = checked.jacobian(x, u, rows)
        if not (is_finite(value) and is_finite(jacobian)):
            return level.name
        if rows.arrays and value.any():
            doubled = level.value(x, u, Batch(stack_rows([rows.arrays] * 2)))
            if np.allclose(doubled, 2 * value, rtol=1e-6, atol=0.0):
                raise OracleError(
                    f"level {level.name!r} sums over its batch; it must take the mean"
                )
        inputs = np.concatenate([x, u])
        probe = Probe(checked, rows, x.size, inputs, checked.value(x, u, rows), jacobian)
        for mistake in probe.mistakes(np.arange(inputs.size)):
            raise OracleError(mistake + ". Those outputs are random sums of its own" * large)
        if level.has_vjp and not large:
            _check_linear(level, x, u, rows, jacobian)
        u = value
    return None


def _check_linear(level: Level, x: Vector, u: Vector, rows: Batch, jacobian: Array) -> None:
    """The Jacobian was made from unit vectors, for which a product can be right by chance."""
    cotangents = Combinations(level, len(jacobian)).weights
    missed = np.abs(level.vjp(x, u, rows, cotangents) - cotangents @ jacobian)
    if missed.max() > LINEAR * (np.abs(cotangents) @ np.abs(jacobian)).max():
        raise OracleError(
            f"the vjp of level {level.name!r} is not linear in its last argument, the cotangent"
        )
