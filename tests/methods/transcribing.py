"""A tiny nonlinear chain whose rows are their own numbers, so that samples can be replayed."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

import distcomp as dc
from distcomp.runtime.engines.local import LocalEngine
from distcomp.solver.run import Run

L1 = 0.05
X0 = np.array([0.9, -0.4, 0.01])


@dataclass
class Component:
    """The maps `tanh(A_j u + b_j)`; a last level adds `|u|^2 / 2`."""

    slopes: np.ndarray
    offsets: np.ndarray
    last: bool

    def value(self, u, rows=None):
        values = [np.tanh(self.slopes[j] @ u + self.offsets[j]) for j in self._chosen(rows)]
        return np.mean(values, axis=0) + self.last * (u @ u) / 2

    def jacobian(self, u, rows=None):
        jacobians = [
            self.slopes[j] / np.cosh(self.slopes[j] @ u + self.offsets[j])[:, None] ** 2
            for j in self._chosen(rows)
        ]
        return np.mean(jacobians, axis=0) + self.last * u

    def _chosen(self, rows):
        return range(len(self.slopes)) if rows is None else rows


def chain(levels=2, l2=0.0):
    """The problem and its components. The levels have 7, 5 and 6 rows."""
    rng = np.random.default_rng(5)
    widths = [3, *[2, 4][: levels - 1], 1]
    parts = [
        Component(rng.normal(size=(n, out, into)), rng.normal(size=(n, out)), out == 1)
        for n, (into, out) in zip((7, 5, 6), pairwise(widths), strict=False)
    ]
    made = [dc.level(each.value, each.jacobian, np.arange(len(each.slopes))) for each in parts]
    return dc.Problem(made, 3, dc.regularizers.elastic_net(L1, l2), x0=X0), parts


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step * L1, 0)


class RecordingRun(Run):
    def __init__(self, problem):
        super().__init__(problem, LocalEngine(), seed=1, tol=0.0, max_passes=1e4)
        # The row numbers of each step's batches, and of each gather.
        self.steps, self.gathers = [], []

    def batches(self, plan, steps):
        for batches in super().batches(plan, steps):
            self.steps.append([batch.arrays[0] for batch in batches])
            yield batches

    def gather(self, source, indices):
        self.gathers.append(indices)
        return super().gather(source, indices)


def follow(problem, method, epochs):
    """The point that the method hands in after each epoch, and its run."""
    run, points = RecordingRun(problem), []
    state = method.init(run, run.snapshot(X0))
    for _ in range(epochs):
        state = method.epoch(run, state, run.snapshot(state.x))
        points.append(state.x)
    run.engine.close()
    return points, run


def assert_same(points, expected):
    assert np.abs(np.diff([X0, *expected], axis=0)).max(axis=1).min() > 1e-4
    np.testing.assert_allclose(points, expected, rtol=0, atol=1e-12)
