"""What makes two solves the same, in a form that holds on another machine or release.

Code is never hashed: its bytes change with Python's version and hide what it closes over. Levels
and a user's regulariser are known by their answers at fixed points.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.errors import OracleError
from distcomp.core.snapshot import NO_INPUT
from distcomp.core.source import Source
from distcomp.data.generated import GeneratedSource
from distcomp.problems.levels.products import stays_operator
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.problem import Problem
from distcomp.runtime.storage.row_hash import RowHash
from distcomp.solver.run import Run

# A risk measure shows only across several rows.
LEAST_PROBE_ROWS, MOST_PROBE_ROWS = 16, 1024
PROBE_CELLS = 1 << 20


def problem_identity(run: Run, given: Problem, start: Vector | None) -> dict[str, Any]:
    """Each aspect under its name in messages. The run's budget and generator are not touched.

    The run's problem is `given` once prepared, which may have replaced its rows by their mean.
    """
    problem, centre = run.problem, run.problem.x0 if start is None else start
    wave = np.sin(np.arange(1.0, problem.dimension + 1) ** 1.5)
    rows: dict[Source | None, Batch] = {None: NO_ROWS}
    for source in problem.sources:
        count = _probe_rows(source)
        spaced = np.arange(count) * source.n_rows // count
        rows[source] = Batch(run.engine.gather(source, spaced).arrays)
    points = [centre + 1e-3 * np.abs(wave), centre + wave / np.sqrt(wave.size)]
    return {
        "data": [_data(run, source) for source in given.sources],
        "number of variables": problem.dimension,
        "regulariser": _regulariser(problem.regularizer, wave),
        "mandate": parameters(problem.settings()),
        "x0": [start is None, centre],
        "model parameters or callables": [
            [parameters(level.settings()) for level in problem.levels],
            [_answers(_levels, problem, rows, x) for x in points],
        ],
    }


def changed_fields(value: Any) -> dict[str, Any]:
    """A dataclass's fields, but for those at their defaults: a release may add more."""
    pairs = ((field, parameters(getattr(value, field.name))) for field in fields(value))
    return {f.name: given for f, given in pairs if not agree(given, parameters(_default(f)))}


def parameters(value: Any) -> Any:
    if is_dataclass(value):
        # Only a user's own class lacks a name that is kept for ever.
        return {
            "is a": getattr(value, "stored_name", type(value).__name__),
            **changed_fields(value),
        }
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Real | np.ndarray | np.generic):
        return np.array(value, dtype=np.float64)
    if isinstance(value, list | tuple):
        return [parameters(each) for each in value]
    return getattr(value, "__qualname__", type(value).__name__)


def agree(first: Any, second: Any, noise: float = 1e-12) -> bool:
    """Equal, but for rounding in arrays. An answer that is NaN tells nothing.

    A computed array has `noise` relative to its largest entry. Parameters, in a dict, have none.
    """
    if type(first) is not type(second):
        return False
    if isinstance(first, dict):
        same = first.keys() == second.keys()
        return same and all(agree(first[key], second[key], 0.0) for key in first)
    if isinstance(first, list):
        return len(first) == len(second) and all(map(partial(agree, noise=noise), first, second))
    if not isinstance(first, np.ndarray):
        return bool(first == second)
    if first.shape != second.shape:
        return False
    size = np.abs(first).max(initial=0.0, where=np.isfinite(first))
    close = np.isclose(first, second, rtol=1e-10, atol=noise * size)
    return bool((close | np.isnan(first) | np.isnan(second)).all())


def _default(field: Field[Any]) -> Any:
    return field.default if field.default_factory is MISSING else field.default_factory()


def _probe_rows(source: Source) -> int:
    """It depends on shapes alone, so that the same rows are probed however they are stored."""
    affordable = PROBE_CELLS // max(1, sum(map(math.prod, source.shapes)))
    return min(source.n_rows, MOST_PROBE_ROWS, max(LEAST_PROBE_ROWS, affordable))


def _data(run: Run, source: Source) -> tuple[Any, ...]:
    if isinstance(source, GeneratedSource):
        # Its rows can round differently on each machine. The levels' answers depend on them.
        weights = () if source.weights is None else run.engine.reduce(source, RowHash())[1][-1:]
        return source.n_rows, source.shapes, source.seed, source.exact, *weights
    return source.n_rows, source.shapes, run.engine.reduce(source, RowHash())[1]


def without_weights(data: tuple[Any, ...]) -> tuple[Any, ...]:
    """Of a source that has weights. Their hash is the last."""
    return (*data[:-1], data[-1][:-1]) if isinstance(data[-1], tuple) else data[:-1]


def _regulariser(regularizer: Regularizer, wave: Vector) -> Any:
    if regularizer.known_by_fields():
        return parameters(regularizer)
    return [_answers(_prox, regularizer, size * wave, size / 10) for size in (1e-3, 1.0, -1e3)]


def _prox(regularizer: Regularizer, x: Vector, step: float) -> Iterator[Vector]:
    point = regularizer.prox(x, step)
    yield point
    yield np.array([regularizer.value(point)])


def _levels(problem: Problem, rows: dict[Source | None, Batch], near: Vector) -> Iterator[Vector]:
    x, u = problem.regularizer.project(near), NO_INPUT
    for level in problem.levels:
        value = level.value(x, u, rows[level.source])
        if stays_operator(level, value.size, x.size + u.size):
            product = level.vjp(x, u, rows[level.source], np.cos(np.arange(value.size))[None])[0]
        else:
            product = level.jacobian(x, u, rows[level.source]) @ np.cos(np.arange(x.size + u.size))
        yield np.concatenate([value, product])
        u = value


def _answers(probe: Callable[..., Iterator[Vector]], *arguments: Any) -> list[Vector]:
    """As many as there are before a callable refuses a point outside its domain."""
    answers = []
    with suppress(OracleError):
        for answer in probe(*arguments):
            answers.append(answer)
    return answers
