"""Quadratic programs with linear and second-order cones, solved by Clarabel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import clarabel
import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Indices, Vector
from distcomp.solver.conic.polish import StandardForm, polished
from distcomp.solver.linalg.triplets import Block, joined

# Some variables, and the matrix that multiplies them. A number or a vector stands for a diagonal.
Part: TypeAlias = tuple[Indices, Any]
Status: TypeAlias = Literal["solved", "infeasible", "unbounded", "failed"]

# For programs whose variables and objective are of about the size 1. Clarabel gives up, however far
# from the solution, when rounding lifts a residual well above its tolerance: then it gets the next.
TOLERANCES = (1e-11, 1e-8)
# However Clarabel ends, a point with at most this error, relative to the terms, is a solution.
USABLE = 1e-6
CERTIFICATES: dict[str, Status] = {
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
    # The largest of the duality gap, a constraint's violation and the Lagrangian's slope.
    error: float
    # Whether the optimality conditions hold to rounding, with variables exactly on their bounds.
    polished: bool = False


class ConeProgram:
    """A constraint is on `offset` plus the sum of its parts, and gives its place in the duals."""

    def __init__(self) -> None:
        self.size = 0
        self._linear: list[Part] = []
        self._quadratic: list[Block] = []
        self._entries: list[Block] = []
        self._offsets: list[Vector] = []
        self._kinds: list[Any] = []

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
        form = self._standard_form()
        for tolerance in TOLERANCES:
            solution = self._attempt(form, tolerance, polish)
            if solution.status != "failed":
                break
        return solution

    def _attempt(self, form: StandardForm, tolerance: float, polish: bool) -> ConeSolution:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        found = clarabel.DefaultSolver(
            form.quadratic.upper_triangle().compressed(),
            form.linear,
            form.rows._replace(values=-form.rows.values).compressed(),
            form.offsets,
            [kind(len(rows)) for kind, rows in zip(self._kinds, self._offsets, strict=True)],
            settings,
        ).solve()
        y, duals = np.array(found.x), np.array(found.z)
        if certified := CERTIFICATES.get(str(found.status)):
            return ConeSolution(certified, y, duals, found.obj_val, np.inf)
        # A solve that failed may have ended at numbers of any size.
        with np.errstate(all="ignore"):
            exact = polished(form, y, duals) if polish else None
            solution = _assessed(form, y, duals)
            if exact is not None:
                better = _assessed(form, *exact)
                if not better.error > max(solution.error, LONG_ROUNDING * _size(form, *exact)):
                    return replace(better, status="solved", polished=True)
        return solution

    def _standard_form(self) -> StandardForm:
        linear, offsets = np.zeros(self.size), np.concatenate([[], *self._offsets])
        for variables, slopes in self._linear:
            linear[variables] += slopes
        heads, equations, first = np.ones(len(offsets), bool), np.zeros(len(offsets), bool), 0
        for kind, rows in zip(self._kinds, self._offsets, strict=True):
            heads[first + 1 : first + len(rows)] = kind is not clarabel.SecondOrderConeT
            equations[first : first + len(rows)] = kind is clarabel.ZeroConeT
            first += len(rows)
        return StandardForm(
            joined(self._quadratic, self.size, self.size),
            linear,
            joined(self._entries, len(offsets), self.size),
            offsets,
            np.flatnonzero(heads),
            equations[heads],
        )

    def _constrain(self, cone: Any, offset: Any, parts: Sequence[Part]) -> slice:
        offset, first = np.atleast_1d(offset), sum(map(len, self._offsets))
        if len(offset):
            for part in parts:
                rows, columns, values = _triplets(*part)
                self._entries.append((first + rows, columns, values))
            self._offsets.append(offset)
            self._kinds.append(cone)
        return slice(first, first + len(offset))


def _assessed(form: StandardForm, y: Vector, duals: Vector) -> ConeSolution:
    slacks, gradient = form.slacks(y), form.gradient(y, duals)
    firsts, squares = slacks[form.heads], slacks**2
    squares[form.heads] = 0.0
    outside = np.sqrt(np.add.reduceat(squares, form.heads)) - firsts
    violations = np.where(form.equations, firsts, np.maximum(outside, 0.0))
    gap = duals @ slacks + y @ gradient
    error = float(np.abs(np.concatenate([[gap], violations, gradient])).max())
    value = float(y @ (form.linear + form.quadratic.times(y) / 2))
    usable = error <= USABLE * max(1.0, abs(value), float(np.abs(form.linear).max()))
    return ConeSolution("solved" if usable else "failed", y, duals, value, error)


def _size(form: StandardForm, y: Vector, duals: Vector) -> float:
    """That of the terms of the error."""
    return float(np.abs(form.linear) @ np.abs(y) + np.abs(form.offsets) @ (1 + np.abs(duals)))


def _triplets(variables: Indices, matrix: Any) -> Block:
    if np.ndim(matrix) < 2:
        diagonal = np.full(len(variables), matrix, np.float64)
        rows = np.flatnonzero(diagonal)
        return rows, variables[rows], diagonal[rows]
    rows, columns = np.nonzero(matrix)
    return rows, variables[columns], matrix[rows, columns]
