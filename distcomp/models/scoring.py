"""How well a linear model fits some rows, found where the rows are."""

from dataclasses import dataclass

import numpy as np

from distcomp.arrays import Matrix, Rows, Vector, to_host
from distcomp.data.source import Source
from distcomp.kernels.linear import LinearLoss
from distcomp.kernels.losses import loss_and_slope
from distcomp.tasks import MeanTask, Reducer, Task

TAIL_SHARE = 0.05
TAIL_PRECISION = 1e-10
# Floats that are not negative sort as their bits do, so a bin is a run of leading bits.
BIN_BITS = 16
SHIFTS = (47, 31, 15)
MANTISSA_BITS = 52


def score(reader: Reducer, source: Source, loss: LinearLoss, x: Vector) -> dict[str, float]:
    """The mean and tail loss, and the errors. A rate among no rows is left out."""
    mean, *others = map(float, reader.reduce(source, MeanErrors(loss, x)).arrays)
    scores = {"loss": mean, "tail_loss": tail_loss(reader, source, loss, x)}
    if loss.threshold is None:
        return scores | {"rmse": others[0] ** 0.5, "mae": others[1]}
    positives, negatives, missed, false_alarms, on_negatives = others
    scores["accuracy"] = 1 - missed - false_alarms
    if positives:
        scores["false_negative_rate"] = missed / positives
    if negatives:
        scores["false_positive_rate"] = false_alarms / negatives
        scores["negative_loss"] = on_negatives / negatives
    return scores


def tail_loss(reader: Reducer, source: Source, loss: LinearLoss, x: Vector) -> float:
    """The mean of the worst losses. Each pass splits the one bin in which the tail ends."""
    size = TAIL_SHARE * source.n_rows
    wanted, total, prefix = size, 0.0, 0
    for shift in SHIFTS:
        counts, sums = reader.reduce(source, LossHistogram(loss, x, prefix, shift))
        from_the_top = np.cumsum(counts[::-1])[::-1]
        if not from_the_top[0]:
            # Rounding that differs between passes has carried the bin's rows over its edge.
            break
        last = np.flatnonzero(from_the_top >= min(wanted, from_the_top[0]))[-1]
        wanted, total = wanted - counts[last + 1 :].sum(), total + sums[last + 1 :].sum()
        prefix, typical = prefix << BIN_BITS | int(last), sums[last] / counts[last]
        doubt = (counts[last] - 1) * typical * 2.0 ** (shift - MANTISSA_BITS)
        if doubt <= TAIL_PRECISION * total:
            break
    return float(total + wanted * typical) / size


def _row_figures(loss: LinearLoss, x: Vector, rows: Rows) -> tuple[Vector, Vector, Vector]:
    """Each row's score, target and loss."""
    scores, targets = to_host(loss.scores(rows[0], x)), to_host(loss.targets(rows))
    return scores, targets, loss_and_slope(loss.kind, scores, targets)[0]


@dataclass(frozen=True)
class MeanErrors(MeanTask):
    loss: LinearLoss
    x: Vector

    def means(self, rows: Rows) -> tuple[float, ...]:
        scores, targets, losses = _row_figures(self.loss, self.x, rows)
        if self.loss.threshold is None:
            residuals = np.abs(scores - targets)
            return losses.mean(), (residuals**2).mean(), residuals.mean()
        positive, negative, chosen = targets > 0, targets < 0, scores > 0
        terms = positive, negative, positive & ~chosen, negative & chosen, negative * losses
        return losses.mean(), *(each.mean() for each in terms)


@dataclass(frozen=True)
class LossHistogram(Task[Matrix]):
    """The count and the sum in each bin, of the losses whose bits start with `prefix`."""

    loss: LinearLoss
    x: Vector
    prefix: int
    shift: int

    def compute(self, rows: Rows) -> Matrix:
        losses = np.abs(_row_figures(self.loss, self.x, rows)[2])
        prefixes, bins = np.divmod(losses.view(np.int64) >> self.shift, 1 << BIN_BITS)
        inside = prefixes == self.prefix
        return np.stack(
            [np.bincount(bins[inside], each, 1 << BIN_BITS) for each in (None, losses[inside])],
            dtype=np.float64,
        )

    def merge(self, earlier: Matrix, later: Matrix) -> Matrix:
        return earlier + later
