"""A loss of the score `row . x`, and its passes over a block of rows in array code."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcomp.arrays import Array, Rows, Vector, is_sparse, namespace, to_host
from distcomp.kernels import losses
from distcomp.kernels.losses import Sums, Weighting


@dataclass(frozen=True)
class LinearLoss:
    """Rows are `(features,)`, `(features, targets)` or `(features, targets, groups)`."""

    kind: int
    intercept: bool = False
    # Labels above this are positive. None where the targets are plain numbers.
    threshold: Any = None
    # Taken from each column. The last entry of `x` is then the score at these values.
    centres: Vector | None = None

    def uncentred(self, x: Vector) -> Vector:
        """The weights that give the same scores on the columns as they are."""
        return x if self.centres is None else np.append(x[:-1], x[-1] - self.centres @ x[:-1])

    def centred(self, features: Array) -> Array:
        if self.centres is None:
            return features
        xp, count = namespace(features), features.shape[0]
        if not is_sparse(features):
            return features - xp.asarray(self.centres)
        columns = np.flatnonzero(self.centres).astype(np.int32)
        ends = np.arange(count + 1, dtype=np.int32) * len(columns)
        parts = np.tile(self.centres[columns], count), np.tile(columns, count), ends
        return features - type(features)(tuple(map(xp.asarray, parts)), features.shape)

    def scores(self, features: Array, x: Vector) -> Array:
        xp, x = namespace(features), self.uncentred(x)
        return features @ xp.asarray(x[:-1]) + x[-1] if self.intercept else features @ xp.asarray(x)

    def targets(self, rows: Rows) -> Array:
        if len(rows) == 1:
            return None
        if self.threshold is None:
            return rows[1].astype(np.float64, copy=False)
        return 2.0 * namespace(rows[0]).asarray(rows[1] > self.threshold) - 1.0

    def terms(self, rows: Rows, x: Vector) -> tuple[Array, Array]:
        """Each row's loss, and its derivative in the score."""
        return losses.loss_and_slope(self.kind, self.scores(rows[0], x), self.targets(rows))

    def combine(self, features: Array, multiples: Array) -> Array:
        """The sum of multiples of the rows, on the host; one sum for each row of `multiples`."""
        total = (features.T @ multiples.T).T if is_sparse(features) else multiples @ features
        if not self.intercept:
            return to_host(total)
        parts = [to_host(total), to_host(multiples.sum(-1, keepdims=True))]
        return self._about_centres(np.concatenate(parts, axis=-1))

    def _about_centres(self, sums: Array) -> Array:
        if self.centres is None:
            return sums
        return sums - sums[..., -1:] * np.append(self.centres, 0.0)

    def sums(self, rows: Rows, x: Vector, weighting: Weighting, fused: bool) -> Sums:
        features, targets = rows[0], self.targets(rows)
        groups = rows[2] if len(rows) > 2 else None
        if fused and namespace(features) is np:
            from distcomp.kernels import fused as compiled

            if compiled.accepts(features):
                x = self.uncentred(x)
                found = compiled.sums(
                    features, targets, groups, x, self.intercept, self.kind, weighting
                )
                return found._replace(gradients=self._about_centres(found.gradients))
        features = as_double(features)
        if self.centres is not None:
            plain = replace(self, centres=None)
            return plain.sums((self.centred(features), *rows[1:]), x, weighting, fused=False)
        values, slopes = losses.loss_and_slope(self.kind, self.scores(features, x), targets)
        kind, centre, rate, count = weighting
        if kind in (losses.CENTRED, losses.EXPONENTIAL):
            centre = float(values[0] if kind == losses.CENTRED else values.max())
        weights, multiples = losses.weigh(kind, values, slopes, targets, centre, rate)
        split = [multiples] if groups is None else [multiples * (groups == g) for g in range(count)]
        stacked = namespace(features).stack([slopes, *split])
        return Sums(values, weights, centre, self.combine(features, stacked))

    def gram(self, features: Array, weights: Array) -> Array:
        """The weighted sum of the rows' outer products. Weights may be negative."""
        inner = _weighted_gram(features, weights)
        if not self.intercept:
            return inner
        edge = self.combine(features, weights)
        return np.block([[inner, edge[:-1, None]], [edge]])

    def squares(self, features: Array, weights: Array) -> Array:
        """The diagonal of `gram`, for each row of `weights`."""
        if not is_sparse(features):
            return self.combine(features * features, weights)
        squared = type(features)(
            (features.data * features.data, features.indices, features.indptr), features.shape
        )
        return self.combine(squared, weights)


def as_double(features: Array) -> Array:
    return features if features.dtype == np.float64 else features.astype(np.float64)


def _weighted_gram(features: Array, weights: Array) -> Any:
    xp = namespace(features)
    if is_sparse(features):
        return to_host((features.T @ features.multiply(weights[:, None]).tocsr()).toarray())
    # A matrix times its own transpose costs half as much, so the two signs are summed apart.
    total = xp.zeros((features.shape[1],) * 2)
    for sign in (1.0, -1.0):
        chosen = sign * weights > 0
        count = int(chosen.sum())
        if 4 * count > 3 * len(weights):
            scaled = features * xp.sqrt(xp.maximum(sign * weights, 0.0))[:, None]
        elif count:
            scaled = features[chosen] * xp.sqrt(sign * weights[chosen])[:, None]
        else:
            continue
        total += sign * (scaled.T @ scaled)
    return to_host(total)
