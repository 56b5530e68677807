"""What gives a variance-reduced method its `precondition` parameter."""

from typing import Any

from distcomp.core import checks
from distcomp.methods.batched import Batched
from distcomp.methods.method import Method, StateT
from distcomp.methods.newton.newton import Newton
from distcomp.methods.variance_reduced.preconditioned import preconditioned
from distcomp.solver.run import Run


class Preconditionable(Batched[StateT]):
    # Each method has this among its fields, as the last.
    precondition: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.boolean("precondition", self.precondition):
            preconditioned(self)
            # The metric makes the steps indifferent to the variables, so they may be centred.
            object.__setattr__(self, "presolves", True)
            object.__setattr__(self, "default_passes", Newton.default_passes)

    def for_run(self, run: Run) -> Method[Any]:
        return preconditioned(self, whole=not self.samples_outer) if self.precondition else self
