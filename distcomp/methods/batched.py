"""The batch sizes of the methods that sample each oracle of each level on its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeAlias

from distcomp.core import checks
from distcomp.core.errors import InputError
from distcomp.methods.method import StateT
from distcomp.methods.safeguarded import Safeguarded
from distcomp.problems.problem import Problem
from distcomp.solver.estimators.constants import Constants
from distcomp.solver.estimators.variance_reduced import chain_plan
from distcomp.solver.run import Run

# The level and the size of each batch of one step, in the order of `chain_plan`.
Plan: TypeAlias = list[tuple[int, int]]
BATCHES = ("value_batch", "jacobian_batch", "outer_batch")
# Without variance reduction, the noisiest oracle's batch is this many times the usual one.
NOISIEST_BATCH = 16


@dataclass(frozen=True, kw_only=True)
class Batched(Safeguarded[StateT]):
    samples_outer: ClassVar[bool] = True

    # The papers' A and B: one size for all inner levels, or a size for each.
    value_batch: int | Sequence[int] | None = None
    jacobian_batch: int | Sequence[int] | None = None
    # The papers' C.
    outer_batch: int | None = None

    def __post_init__(self) -> None:
        check_given(self, checks.whole, "outer_batch")
        for name, sizes in self._inner_batches():
            for size in sizes if isinstance(sizes, list | tuple) else [sizes]:
                checks.whole(name, size)

    def objection(self, problem: Problem) -> str | None:
        inner = len(problem.levels) - 1
        for name, sizes in self._inner_batches():
            if isinstance(sizes, list | tuple) and len(sizes) != inner:
                return f"was given {len(sizes)} sizes as {name}, for {inner} inner levels"
        return super().objection(problem)

    def plan(self, run: Run, default: Callable[[], int]) -> Plan:
        """The batches of one step, with `default()` rows wherever the user gave no size."""
        return self._plan_with(run, lambda _: default())

    def plan_by_noise(self, run: Run, constants: Constants) -> Plan:
        """The batches of a step without variance reduction: noisier oracles get more rows."""
        unit = partial(constants.batch, run.rows_per_pass)
        return self._plan_with(
            run, lambda k: round(unit() * max(1, NOISIEST_BATCH * constants.shares[k]))
        )

    def _plan_with(self, run: Run, default: Callable[[int], int]) -> Plan:
        plan = chain_plan(len(run.levels), 0, 0, 0)
        outer, plan = len(plan) - 1, plan if self.samples_outer else plan[:-1]
        for k, (level, _) in enumerate(plan):
            size = getattr(self, BATCHES[2 if k == outer else k % 2]) or default(k)
            plan[k] = level, size[level] if isinstance(size, list | tuple) else size
        return plan

    def _inner_batches(self) -> list[tuple[str, object]]:
        given = [(name, getattr(self, name)) for name in BATCHES[:2]]
        return [(name, sizes) for name, sizes in given if sizes is not None]


def check_given(method: object, check: Callable[[str, object], object], *names: str) -> None:
    """Check those of the named parameters that are not left to be estimated."""
    for name in names:
        if getattr(method, name) is not None:
            check(name, getattr(method, name))


def affordable(run: Run, steps: int, rows_per_step: int) -> int:
    """As many of `steps` as the budget allows."""
    return max(0, min(steps, run.rows_left // max(1, rows_per_step)))


def steps_in(passes: float, run: Run, plan: Plan) -> int:
    return max(1, round(passes * run.rows_per_pass / max(1, run.rows_per_step(plan))))


def smallest_batch(run: Run, plan: Plan) -> int:
    return min((size for level, size in plan if size and run.levels[level].source), default=1)


def check_weight(name: str, weight: object) -> None:
    if checks.positive(name, weight) > 1:
        raise InputError(f"{name} must be at most 1, not {weight!r}")
