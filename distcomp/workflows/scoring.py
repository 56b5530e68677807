"""How well a linear model fits some rows, found where the rows are."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.source import Source
from distcomp.core.tasks import Means, MeanTask, Reducer
from distcomp.losses.linear import LinearLoss
from distcomp.problems.risk.distribution import Losses
from distcomp.risks.envelope import DEFAULT_CONFIDENCE


def score(reader: Reducer, source: Source, linear: LinearLoss, x: Vector) -> dict[str, float]:
    """The mean and tail loss, and the errors."""
    found = errors(linear, reader.reduce(source, MeanErrors(linear, x)))
    return {"loss": found["loss"], "tail_loss": tail_loss(reader, source, linear, x)} | found


def errors(linear: LinearLoss, means: Means) -> dict[str, float]:
    """From what `MeanErrors` found. A rate among no rows is left out."""
    mean, *others = map(float, means.arrays)
    scores = {"loss": mean}
    if linear.scores_per_row > 1:
        return scores | {"accuracy": others[0]}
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
    """The mean of the worst losses."""
    return Losses(reader, source, linear, x).tail(DEFAULT_CONFIDENCE)[1]


def _row_figures(linear: LinearLoss, x: Vector, batch: Batch) -> Batch:
    """Each row's scores, target and loss, on the host."""
    scores, targets = linear.scores(batch.arrays[0], x), linear.targets(batch)
    return batch.with_arrays(scores.T, targets, linear.of_scores(scores, targets)[0]).on_host()


@dataclass(frozen=True)
class MeanErrors(MeanTask):
    linear: LinearLoss
    x: Vector

    def means(self, batch: Batch) -> tuple[float, ...]:
        figures = _row_figures(self.linear, self.x, batch)
        scores, targets, losses = figures.arrays
        if self.linear.scores_per_row > 1:
            return figures.mean(losses), figures.mean(scores.argmax(axis=1) == targets)
        if self.linear.threshold is None:
            residuals = np.abs(self.linear.loss.predict(scores) - targets)
            return tuple(map(figures.mean, (losses, residuals**2, residuals)))
        positive, negative, chosen = targets > 0, targets < 0, scores > 0
        terms = positive, negative, positive & ~chosen, negative & chosen, negative * losses
        return tuple(map(figures.mean, (losses, *terms)))
