"""What a solve returns."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.runtime.storage.format import Format


@dataclass(frozen=True)
class Record:
    """One check of the iterate: at the start, and after each epoch.

    Attributes:
        epoch: the epochs made so far; 0 at the start.
        passes: the rows read so far, as a multiple of the rows in one pass.
        seconds: the time since the solve began.
        objective: the objective at the iterate, with the regulariser.
        stationarity: the estimated gap to the optimum, relative to the objective.
        violation: the largest constraint value above zero.
    """

    epoch: int
    passes: float
    seconds: float
    objective: float
    stationarity: float
    violation: float

    @property
    def x(self) -> Vector | None:
        """The iterate, in the record that a callback gets. It is neither compared nor saved, and
        in a history it is None.
        """
        return vars(self).get("_x")

    def _at(self, x: Vector) -> "Record":
        shown = replace(self)
        vars(shown)["_x"] = x
        return shown


@dataclass(frozen=True)
class OracleCalls:
    """For each level, the rows on which its value and its Jacobian were evaluated."""

    levels: list[str]
    values: list[int]
    jacobians: list[int]

    @property
    def total(self) -> int:
        return sum(self.values) + sum(self.jacobians)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `solve` returns. It prints as a summary.

    Attributes:
        x: the solution or, unless the solve converged or was stopped, the best point seen.
        names: the names of the entries of `x`, or None.
        objective: the objective at `x`, with the regulariser.
        status: "converged", "max_passes", "stalled", "diverged", "unbounded", "infeasible" or
            "stopped".
        message: why the solve ended, and what to do about it.
        stationarity: the estimated gap to the optimum, relative to the objective and capped at 1,
            from a full pass at `x`.
        passes: the rows read, as a multiple of `rows`.
        rows: the rows in one pass.
        seconds: the time that the solve took.
        method: the name of the method that ran, which for "auto" is the one that it chose.
        oracle_calls: for each of its `levels`, the rows on which it evaluated `values` and
            `jacobians`; `total` is their sum.
        history: a `Record` for the start and for each epoch.
        exact: False where the rows come from a simulator, so that the objective is an estimate.
        multipliers: one for each output of the constraints, or None without any.
        violation: the largest constraint value above zero.
        paper_stationarity: the measure that the method's own paper defines, at its last iterate,
            or None.
        report: a model's own figures about the solution, such as a portfolio's VaR.
        gap_bound: proven to be at least `objective` less the optimum; None where nothing can be
            proven.
    """

    x: Vector
    names: list[str] | None
    objective: float
    status: str
    message: str
    stationarity: float
    passes: float
    rows: int
    seconds: float
    method: str
    oracle_calls: OracleCalls
    history: list[Record]
    exact: bool = True
    multipliers: Vector | None = None
    violation: float = 0.0
    paper_stationarity: float | None = None
    report: dict[str, Any] = field(default_factory=dict)
    gap_bound: float | None = None

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    @property
    def weights(self) -> dict[str, float]:
        """`x` by name, or by position where there are no names."""
        return dict(zip(self._labels(), self.x.tolist(), strict=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `Result.load` reads, in this release or any later one."""
        RESULT_FORMAT.write(path, self)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read a file that `save` wrote."""
        return RESULT_FORMAT.read(path)

    def __repr__(self) -> str:
        estimate = "" if self.exact else " (an estimate from simulated rows)"
        lines = [
            ("status", f"{self.status}: {self.message}"),
            ("objective", f"{self.objective:.12g}{estimate}"),
            ("stationarity", f"{self.stationarity:.2g}"),
            ("gap bound", "none" if self.gap_bound is None else f"{self.gap_bound:.2g}"),
            ("method", self.method),
            ("work", f"{self.passes:.1f} passes over {self.rows:,} rows in {self.seconds:.3g} s"),
        ]
        if self.multipliers is not None:
            lines.append(("violation", f"{self.violation:.2g}"))
            lines.append(("multipliers", np.array2string(self.multipliers, precision=6)))
        labels, held = self._labels(), int(np.count_nonzero(self.x))
        largest = np.argsort(-np.abs(self.x), kind="stable")[: min(held, 8)]
        shown = [f"{labels[entry]!r}: {self.x[entry]:.6g}" for entry in largest]
        more = ", ..." if held > len(shown) else ""
        lines.append(("x", f"{held} of {self.x.size} non-zero {{{', '.join(shown)}{more}}}"))
        return "\n".join(f"{label:<13}{text}" for label, text in lines)

    def _labels(self) -> list[str]:
        return self.names or [str(entry) for entry in range(self.x.size)]


RESULT_FORMAT = Format("result", 2, Result, lambda data, version: data | {"gap_bound": None})
