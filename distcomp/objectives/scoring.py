"""How well a linear model fits some rows, found where the rows are."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Array, Matrix, Vector
from distcomp.core.batch import Batch
from distcomp.core.source import Source
from distcomp.core.tasks import MeanTask, Reducer, Task
from distcomp.losses.linear import LinearLoss

TAIL_SHARE = 0.05
TAIL_PRECISION = 1e-10
# Floats sort as the integers from `_sortable` do, so a bin is a run of leading bits.
BIN_BITS = 16
SHIFTS = (48, 32, 16)
MANTISSA_BITS, SIGN_BIT = 52, np.uint64(1 << 63)


def score(reader: Reducer, source: Source, linear: LinearLoss, x: Vector) -> dict[str, float]:
    """The mean and tail loss, and the errors. A rate among no rows is left out."""
    mean, *others = map(float, reader.reduce(source, MeanErrors(linear, x)).arrays)
    scores = {"loss": mean, "tail_loss": tail_loss(reader, source, linear, x)}
    if linear.threshold is None:
        return scores | {"rmse": others[0] ** 0.5, "mae": others[1]}
    positives, negatives, missed, false_alarms, on_negatives = others
    scores["accuracy"] = 1 - missed - false_alarms
    if positives:
        scores["false_negative_rate"] = missed / positives
    if negatives:
        scores["false_positive_rate"] = false_alarms / negatives
        scores["negative_loss"] = on_negatives / negatives
    return scores


def tail_loss(reader: Reducer, source: Source, linear: LinearLoss, x: Vector) -> float:
    """The mean of the worst losses. Each pass splits the one bin in which the tail ends."""
    size = wanted = total = 0.0
    prefix = 0
    for shift in SHIFTS:
        counts, weights, sums = reader.reduce(source, LossHistogram(linear, x, prefix, shift))
        from_the_top = np.cumsum(weights[::-1])[::-1]
        if not from_the_top[0]:
            # Rounding that differs between passes has carried the bin's rows over its edge.
            break
        if not size:
            size = wanted = TAIL_SHARE * from_the_top[0]
        last = np.flatnonzero((from_the_top >= min(wanted, from_the_top[0])) & (counts > 0))[-1]
        wanted, total = wanted - weights[last + 1 :].sum(), total + sums[last + 1 :].sum()
        prefix, typical = prefix << BIN_BITS | int(last), sums[last] / weights[last]
        doubt = (counts[last] > 1) * abs(sums[last]) * 2.0 ** (shift - MANTISSA_BITS)
        if doubt <= TAIL_PRECISION * abs(total):
            break
    return float((total + wanted * typical) / size)


def _row_figures(linear: LinearLoss, x: Vector, batch: Batch) -> Batch:
    """Each row's score, target and loss, on the host."""
    scores, targets = linear.scores(batch.arrays[0], x), linear.targets(batch)
    return batch.with_arrays(
        scores, targets, linear.loss.row_function(scores, targets)[0]
    ).on_host()


def _sortable(numbers: Vector) -> Array:
    bits, sign = numbers.view(np.uint64), SIGN_BIT
    return np.where(bits >= sign, ~bits, bits | sign)


@dataclass(frozen=True)
class MeanErrors(MeanTask):
    linear: LinearLoss
    x: Vector

    def means(self, batch: Batch) -> tuple[float, ...]:
        figures = _row_figures(self.linear, self.x, batch)
        scores, targets, losses = figures.arrays
        if self.linear.threshold is None:
            residuals = np.abs(self.linear.loss.predict(scores) - targets)
            return tuple(map(figures.mean, (losses, residuals**2, residuals)))
        positive, negative, chosen = targets > 0, targets < 0, scores > 0
        terms = positive, negative, positive & ~chosen, negative & chosen, negative * losses
        return tuple(map(figures.mean, (losses, *terms)))


@dataclass(frozen=True)
class LossHistogram(Task[Matrix]):
    """Each bin's count, weight and weighted sum, of the losses whose bits start with `prefix`."""

    linear: LinearLoss
    x: Vector
    prefix: int
    shift: int

    def compute(self, batch: Batch) -> Matrix:
        figures = _row_figures(self.linear, self.x, batch)
        losses = figures.arrays[2]
        weights = np.ones(batch.size) if figures.weights is None else figures.weights
        prefixes, bins = np.divmod(
            (_sortable(losses) >> self.shift).astype(np.int64), 1 << BIN_BITS
        )
        inside = prefixes == self.prefix
        summed = None, weights[inside], (weights * losses)[inside]
        return np.stack(
            [np.bincount(bins[inside], each, 1 << BIN_BITS) for each in summed], dtype=np.float64
        )

    def merge(self, earlier: Matrix, later: Matrix) -> Matrix:
        return earlier + later
