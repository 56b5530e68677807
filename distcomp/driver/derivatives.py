"""A check of each level's Jacobian against differences of its values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import EPSILON, Indices, Matrix, Vector, stack_rows
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.errors import InputError, OracleError
from distcomp.core.snapshot import NO_INPUT
from distcomp.core.source import Source
from distcomp.levels.level import Level
from distcomp.objectives.problem import Problem

SAMPLE_ROWS = 200
# Points this far from the start are checked, since a start such as zero hides most mistakes.
OFFSETS = (0.3, 1e-3, 1e-7)
# The scale of an oracle is unknown, so its differences are taken over all of these relative steps.
# With a whole ratio between them, rounded values would give the same wrong slope several times.
STEPS = np.exp(np.arange(-24, 38, 2))
# More inputs than this are moved in groups, and one by one only within a group that is wrong.
GROUPS = 500


@dataclass(frozen=True)
class Probe:
    """One level at one point. `inputs` holds `x`, then the previous level's output."""

    level: Level
    rows: Batch
    dimension: int
    inputs: Vector
    value: Vector
    jacobian: Matrix

    def mistakes(self, entries: Indices) -> Iterator[str]:
        for group in np.array_split(entries, min(GROUPS, len(entries))):
            found = self._mismatch(group)
            if found is not None and len(group) > 1:
                yield from self.mistakes(group)
            elif found is not None:
                (output, slope), entry = found, int(group[0])
                of = f"x[{entry}]" if entry < self.dimension else f"u[{entry - self.dimension}]"
                yield (
                    f"the jacobian of level {self.level.name!r} is wrong at output {output}, "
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
        terms = np.abs(self.jacobian) @ np.abs(self.inputs) + np.abs(self.value)
        allowed = 1e-4 * np.abs(claimed) + (1e-6 if single else 1e-12) * terms
        for output in range(len(claimed)):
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
        if level.as_outer() and level is problem.levels[-1]:
            break
        value, jacobian = level.value(x, u, rows), level.jacobian(x, u, rows)
        if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
            return level.name
        if rows.arrays and value.any():
            doubled = level.value(x, u, Batch(stack_rows([rows.arrays] * 2)))
            if np.allclose(doubled, 2 * value, rtol=1e-6, atol=0.0):
                raise OracleError(
                    f"level {level.name!r} sums over its batch; it must take the mean"
                )
        probe = Probe(level, rows, x.size, np.concatenate([x, u]), value, jacobian)
        for mistake in probe.mistakes(np.arange(probe.inputs.size)):
            raise OracleError(mistake)
        u = value
    return None
