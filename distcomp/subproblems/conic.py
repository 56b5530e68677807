"""Quadratic programs with linear and second-order cones, solved by Clarabel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import clarabel
import numpy as np
from scipy import sparse

from distcomp.core.arrays import Indices, Vector

# Some variables, and the matrix that multiplies them. A number or a vector stands for a diagonal.
Part: TypeAlias = tuple[Indices, Any]
Status: TypeAlias = Literal["solved", "infeasible", "unbounded", "failed"]

# For programs whose variables and objective are of about the size 1.
TOLERANCE = 1e-11
STATUSES: dict[str, Status] = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}


@dataclass(frozen=True)
class ConeSolution:
    status: Status
    y: Vector
    # For each row. The Lagrangian is the objective less their product with the rows' values.
    duals: Vector
    value: float
    # The duality gap.
    error: float


class ConeProgram:
    """Each constraint is on `offset` plus the sum of its parts, and returns its place in the duals."""

    def __init__(self) -> None:
        self.size = 0
        self._linear: list[Part] = []
        self._quadratic: list[tuple[Indices, Indices, Vector]] = []
        self._entries: list[tuple[Indices, Indices, Vector]] = []
        self._offsets: list[Vector] = []
        self._cones: list[Any] = []

    def variables(self, count: int) -> Indices:
        self.size += count
        return np.arange(self.size - count, self.size)

    def add_linear(self, variables: Indices, slopes: Any) -> None:
        self._linear.append((variables, slopes))

    def add_quadratic(self, variables: Indices, matrix: Any) -> None:
        """Half of the quadratic form."""
        rows, columns, values = _triplets(variables, matrix)
        self._quadratic.append((variables[rows], columns, values))

    def zero(self, offset: Any, *parts: Part) -> slice:
        return self._constrain(clarabel.ZeroConeT, offset, parts)

    def non_negative(self, offset: Any, *parts: Part) -> slice:
        return self._constrain(clarabel.NonnegativeConeT, offset, parts)

    def second_order(self, offset: Any, *parts: Part) -> slice:
        """The first row is at least the norm of the others."""
        return self._constrain(clarabel.SecondOrderConeT, offset, parts)

    def solve(self, polish: bool = True) -> ConeSolution:
        linear, offsets = np.zeros(self.size), np.concatenate([[], *self._offsets])
        for variables, slopes in self._linear:
            linear[variables] += slopes
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
        quadratic = sparse.triu(_matrix(self._quadratic, self.size, self.size), format="csc")
        rows = _matrix(self._entries, len(offsets), self.size)
        found = clarabel.DefaultSolver(
            quadratic, linear, -rows, offsets, self._cones, settings
        ).solve()
        return ConeSolution(
            STATUSES.get(str(found.status), "failed"),
            np.array(found.x),
            np.array(found.z),
            found.obj_val,
            abs(found.obj_val - found.obj_val_dual),
        )

    def _constrain(self, cone: Any, offset: Any, parts: Sequence[Part]) -> slice:
        offset, first = np.atleast_1d(offset), sum(map(len, self._offsets))
        if len(offset):
            for part in parts:
                rows, columns, values = _triplets(*part)
                self._entries.append((first + rows, columns, values))
            self._offsets.append(offset)
            self._cones.append(cone(len(offset)))
        return slice(first, first + len(offset))


def _triplets(variables: Indices, matrix: Any) -> tuple[Indices, Indices, Vector]:
    if np.ndim(matrix) < 2:
        return np.arange(len(variables)), variables, np.full(len(variables), matrix, np.float64)
    rows, columns = np.nonzero(matrix)
    return rows, variables[columns], matrix[rows, columns]


def _matrix(entries: list[tuple[Indices, Indices, Vector]], *shape: int) -> Any:
    if not entries:
        return sparse.csc_array(shape)
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csc_array((values, (rows, columns)), shape)
