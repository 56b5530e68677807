"""What a pass is asked for and what it returns, in array code and in compiled code alike."""

from collections.abc import Callable
from typing import NamedTuple

from distcomp.core.arrays import Array, Matrix, Vector

# Where a block finds its own centre, that is the least in size of this many first losses.
CENTRE_ROWS = 4
# A function with more runs in array code.
MOST_PARAMETERS = 4


class RowFunction(NamedTuple):
    """A function of `inputs` numbers of a row, then of `parameters`, that returns two or more.

    It is written with ufuncs, which serve NumPy, CuPy and Numba's scalars alike.
    """

    function: Callable[..., tuple[Array, ...]]
    parameters: tuple[float, ...] = ()
    inputs: int = 2

    def __call__(self, first: Array, second: Array) -> tuple[Array, Array]:
        found = self.function(*(first, second)[: self.inputs], *self.parameters)
        return found[0], found[1]


class Transform(NamedTuple):
    """What a pass averages beside the loss: a function of `loss - centre`, and of the target."""

    # It returns its value and its derivative in the loss.
    function: RowFunction
    # None has each block find one among its losses, so that nothing cancels.
    centre: float | None = 0.0
    # Positive for `exp(rate * excess)`: the centre found is then the largest loss. Compiled passes
    # move their sums to it, which is right only for multiples of that exponential.
    rate: float = 0.0
    # The transform is summed over each of this many groups of rows.
    groups: int = 1


class Sums(NamedTuple):
    """One block's pass. Each sum is weighted by the rows' shares of the block."""

    # One for each row, on the rows' device.
    losses: Array
    centre: float
    # For each group, of the transform's value and of its derivative.
    values: Vector
    slopes: Vector
    # Of the losses' gradients, and then for each group, of the transform's.
    gradients: Matrix
    # The least and the greatest score, and the largest size of a loss's slope.
    extremes: Vector
    # The largest size in each column, where that was asked for.
    column_sizes: Vector
    # The least, greatest and mean target, where the pass came by them.
    targets: Vector | None = None
