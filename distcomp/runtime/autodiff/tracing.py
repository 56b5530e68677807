"""Where a run of mini-batch steps executes: in NumPy, step by step, or as one compiled call."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from distcomp.core.arrays import Array, Rows, row_range

# From the carried arrays, those that are fixed for the run, and one step's rows and rate, to the
# next carried arrays and what the step puts out.
Step: TypeAlias = Callable[[Any, Any, Rows, Any], tuple[Any, Sequence[Array]]]


class Eager:
    """A step that is written with `xp` and these methods runs here and in any subclass."""

    xp: Any = np

    def ufuncs(self, function: Callable[..., Sequence[Array]], *arguments: Any) -> Sequence[Array]:
        """The results of a function that is written in NumPy's ufuncs."""
        return function(*arguments)

    def run(
        self, step: Step, carry: Any, fixed: Any, rows: Rows, size: int, first: int, rates: Array
    ) -> tuple[Any, list[Array]]:
        """A step for each rate, on batches of this `size` from the `first` on. Their outputs are
        stacked.
        """
        outputs = []
        for number, rate in enumerate(rates, first):
            batch = tuple(row_range(each, number * size, (number + 1) * size) for each in rows)
            carry, output = step(carry, fixed, batch, rate)
            outputs.append(output)
        return carry, [np.stack(each) for each in zip(*outputs, strict=True)]
