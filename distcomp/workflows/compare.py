"""Several methods on one problem, side by side."""

import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from distcomp.core import checks
from distcomp.core.errors import ConvergenceWarning, InputError, unknown_name
from distcomp.driver.solve import solve
from distcomp.methods.choice import method_named
from distcomp.methods.method import Method
from distcomp.problems.problem import Problem
from distcomp.result import Result
from distcomp.runtime.engines.cluster import Cluster
from distcomp.runtime.storage.atomic import atomic_path
from distcomp.workflows.metering import Metered

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COSTS = {"passes": "passes over the rows", "oracle_calls": "oracle calls", "seconds": "seconds"}
LEAST_DRAWN = 1e-14
NOT_APPLICABLE = "not applicable"


@dataclass(frozen=True)
class Trace:
    """One method's run. The lists have an entry for its start and one for each epoch."""

    # A solve's status, where "converged" means that the gap fell to `tol`, or "not applicable".
    status: str
    # Why the method does not apply or broke off.
    reason: str = ""
    # The gap to the optimum, as a share of the gap at the start.
    gaps: list[float] = field(default_factory=list)
    passes: list[float] = field(default_factory=list)
    oracle_calls: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table of each method's least gap and its costs.

    Attributes:
        optimum: the objective that the gaps are measured from.
        traces: each method's run, by its label. A run has a `status`, which may be "not
            applicable", and the `reason` for that or for breaking off. Its lists `gaps`, `passes`,
            `oracle_calls` and `seconds` have an entry for the start and one for each epoch. A gap
            is a share of the gap at the start.
    """

    optimum: float
    traces: dict[str, Trace]

    def __repr__(self) -> str:
        rows = [["method", "gap", "passes", "oracle calls", "seconds", "status"]]
        rows += [[label, *_cells(trace)] for label, trace in self.traces.items()]
        first, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "  ".join([label.ljust(first), *map(str.rjust, figures, widths), status])
            for label, *figures, status in rows
        ]
        footer = f"optimum {self.optimum:.12g}; gaps are shares of the gap at the start"
        return "\n".join([*lines, "", footer])

    def draw(self, axes: "Axes", against: str = "passes") -> None:
        """Draw the gaps on Matplotlib axes, against "passes", "oracle_calls" or "seconds"."""
        from distcomp.io import plot_safe

        if against not in COSTS:
            raise unknown_name("cost", against, COSTS)
        for number, (label, trace) in enumerate(self.traces.items()):
            if trace.gaps:
                gaps = [max(gap, LEAST_DRAWN) for gap in trace.gaps]
                style = f"C{number % 10}." + ("-" if number < 10 else "--")
                axes.plot(getattr(trace, against), gaps, style, ms=3, label=plot_safe(label))
        axes.set(xlabel=COSTS[against], ylabel="gap / starting gap", yscale="log", xlim=(0, None))
        # A method that diverges must not flatten the others.
        least = min((min(each.gaps) for each in self.traces.values() if each.gaps), default=0.1)
        axes.set_ylim(min(max(least, LEAST_DRAWN), 0.1) / 3, 10)
        axes.ticklabel_format(axis="x", scilimits=(-3, 4))
        axes.grid(alpha=0.3)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The gaps against passes and against time, saved to `path` if there is one."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(11, 4.5), layout="constrained")
        by_passes, by_time = figure.subplots(1, 2)
        self.draw(by_passes, "passes")
        self.draw(by_time, "seconds")
        if by_passes.lines:
            figure.legend(handles=by_passes.lines, loc="outside right upper")
        if path is not None:
            kinds = figure.canvas.get_supported_filetypes()
            suffix = os.path.splitext(path)[1][1:].lower()
            if suffix not in kinds:
                raise unknown_name("picture format", suffix, kinds)
            with atomic_path(path) as scratch:
                figure.savefig(scratch, dpi=120)
        return figure


@checks.keywords
def compare(
    problem: Problem,
    methods: Iterable[str | Method[Any]] | Mapping[str, str | Method[Any]],
    x0: Any = None,
    tol: float = 1e-9,
    max_passes: float = 100.0,
    seed: int = 0,
    workers: int = 0,
    address: str | None = None,
    *,
    cluster: Cluster | None = None,
    device: str = "cpu",
) -> Comparison:
    """Run each method until its gap is `tol` times the starting gap, or for `max_passes` passes.

    `methods` lists names and configured methods, or maps labels to them. The optimum is the lowest
    objective found, by a first solve with "auto" or by any method. That solve, and every pass
    that only scores a method, is off the clock and out of the count.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a distcomp Problem, not {type(problem).__name__}")
    labelled = _labelled(methods)
    tol, max_passes = checks.non_negative("tol", tol), checks.positive("max_passes", max_passes)
    start = None if x0 is None else problem.point(x0)
    shared = Cluster(workers, address, device) if cluster is None else nullcontext(cluster)
    with shared as opened, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        solved = partial(solve, problem, seed=seed, cluster=opened)
        reference = solved(x0=problem.x0 if start is None else start, tol=1e-13)
        if reference.status in ("unbounded", "infeasible"):
            raise InputError(f"there is no optimum to compare against: {reference.message}")
        gap = partial(_gap, reference, reference.objective)
        runs: dict[str, tuple[Result, Metered]] = {}
        for label, method in labelled.items():
            if method.refusal(problem) is None:
                metered = Metered(method, start, gap)
                runs[label] = solved(metered, tol=tol, max_passes=max_passes), metered

    # Under constraints a lower objective may come from breaking them.
    lowest = [] if problem.constrained else [result.objective for result, _ in runs.values()]
    optimum = min([reference.objective, *lowest])
    if reference.stationarity > 1e-6:
        warnings.warn(
            f"the optimum is only the lowest objective found: {reference.message}",
            ConvergenceWarning,
            stacklevel=3,
        )
    traces = {
        label: _trace(*runs[label], reference, optimum)
        if label in runs
        else Trace(NOT_APPLICABLE, f"{method.name} {method.refusal(problem)}")
        for label, method in labelled.items()
    }
    return Comparison(optimum, traces)


def _labelled(methods: Any) -> dict[str, Method[Any]]:
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    if isinstance(methods, Mapping):
        labelled = {str(label): method_named(method) for label, method in methods.items()}
    else:
        labelled = {}
        for given in methods:
            method = method_named(given)
            label = given if isinstance(given, str) else method.name
            earlier = sum(each.split(" #")[0] == label for each in labelled)
            labelled[f"{label} #{earlier + 1}" if earlier else label] = method
    if not labelled:
        raise InputError("methods must hold at least one method")
    return labelled


def _gap(reference: Result, optimum: float, objective: float, violation: float) -> float:
    """With constraints, an objective below the optimum and a violation both count as gap."""

    def distance(objective: float, violation: float) -> float:
        constrained = reference.multipliers is not None
        return abs(objective - optimum) + violation if constrained else objective - optimum

    first = reference.history[0]
    at_start = distance(first.objective, first.violation)
    # A start at the optimum leaves only rounding to measure against.
    scale = at_start if at_start > 1e-12 * abs(optimum) else abs(optimum) or 1.0
    return max(distance(objective, violation), 0.0) / scale


def _trace(result: Result, metered: Metered, reference: Result, optimum: float) -> Trace:
    passes, calls, seconds, objectives, violations = map(list, zip(*metered.readings, strict=True))
    gaps = list(map(partial(_gap, reference, optimum), objectives, violations))
    status = "converged" if metered.has_arrived else result.status
    reason = "" if status in ("converged", "max_passes") else result.message
    return Trace(status, reason, gaps, passes, calls, seconds)


def _cells(trace: Trace) -> tuple[str, ...]:
    if not trace.gaps:
        return "-", "-", "-", "-", f"{trace.status}: {trace.reason}"
    costs = f"{trace.passes[-1]:.1f}", f"{trace.oracle_calls[-1]:,}", f"{trace.seconds[-1]:.2f}"
    return f"{min(trace.gaps):.1e}", *costs, trace.status
