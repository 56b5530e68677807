"""The steps of an epoch, as data that a compiled loop can take."""

from typing import NamedTuple


class Coupling(NamedTuple):
    """Algorithm 1 of Xu and Xu, with its names. `eta` is its `1 / 3L`.

    `moved + added` times half the squared distance to a centre joins the regulariser, and `moved`
    of that leaves the smooth part.
    """

    tau1: float
    tau2: float
    theta: float
    alpha: float
    eta: float
    moved: float
    added: float


class PoolLayout(NamedTuple):
    """Where a step's batches lie in a pool of gathered rows. Step t starts at `t * stride`."""

    stride: int
    offsets: list[int]
    sizes: list[int]
