"""A loss of the score `row . x`, and its passes over a block of rows in array code."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Vector, is_sparse, namespace, squared_entries, to_host
from distcomp.core.batch import Batch
from distcomp.core.names import label_among
from distcomp.core.source import Source
from distcomp.core.tasks import Reader
from distcomp.losses.centring import Centring, find_centring
from distcomp.losses.extents import DataRanges, Extents, Targets
from distcomp.losses.loss import Loss
from distcomp.losses.rows import Pullback, RowLosses, centre_of
from distcomp.runtime.kernels.cuda import launching
from distcomp.runtime.kernels.sums import Sums, Transform

# Smaller data is done in array code sooner than Numba is imported.
FUSED_BYTES = 48 << 20
# Copying out the rows that matter saves time only where they are at most this share of all.
WORTH_SELECTING = 0.75


@dataclass(frozen=True)
class LinearLoss(RowLosses):
    """A batch holds `(features,)`, `(features, targets)` or `(features, targets, groups)`."""

    loss: Loss
    intercept: bool = False
    # Labels above this are positive. None where the targets are plain numbers.
    threshold: Any = None
    centring: Centring = Centring()  # noqa: RUF009
    # The label that the user named as positive, and whether it is the one not above `threshold`.
    positive: Any = field(default=None, kw_only=True)
    is_reversed: bool = field(default=False, kw_only=True)
    has_hvp = False

    def for_classes(self, lower: Any, higher: Any) -> "LinearLoss":
        if self.positive is None:
            return replace(self, threshold=lower)
        named = label_among(self.positive, [lower, higher])
        return replace(self, threshold=lower, is_reversed=named == lower)

    @property
    def is_linear(self) -> bool:
        return self.loss.is_linear

    @property
    def as_linear(self) -> "LinearLoss":
        return self

    def settings(self) -> tuple[Any, ...]:
        return self.loss.settings()

    def linearized(self, batch: Batch, x: Vector) -> tuple[Array, Pullback]:
        losses, slopes = self.terms(batch, x)
        return losses, lambda multiples: self.combine(batch.arrays[0], multiples * slopes)

    @property
    def scores_per_row(self) -> int:
        return 1

    @property
    def is_sized(self) -> bool:
        """False while there may yet prove to be more than two classes."""
        return not self.loss.has_softmax or self.threshold is not None or self.scores_per_row > 1

    def dimension(self, source: Source) -> int:
        return self.scores_per_row * (source.shapes[0][0] + self.intercept)

    def scores(self, features: Array, x: Vector) -> Array:
        xp, x = namespace(features), self.centring.unscale(x)
        return features @ xp.asarray(x[:-1]) + x[-1] if self.intercept else features @ xp.asarray(x)

    def targets(self, batch: Batch) -> Array:
        rows = batch.arrays
        if len(rows) == 1:
            return None
        if self.threshold is None:
            return rows[1].astype(np.float64, copy=False)
        signs = 2.0 * namespace(rows[0]).asarray(rows[1] > self.threshold)
        signs -= 1.0
        return -signs if self.is_reversed else signs

    def terms(self, batch: Batch, x: Vector) -> tuple[Array, Array]:
        """Each row's loss, and its derivative in the score."""
        return self.of_scores(self.scores(batch.arrays[0], x), self.targets(batch))

    def of_scores(self, scores: Array, targets: Array) -> tuple[Array, Array]:
        return self.loss.row_function(scores, targets)

    def combine(self, features: Array, multiples: Array) -> Array:
        """The sum of multiples of the rows, on the host; one sum for each row of `multiples`."""
        total = (features.T @ multiples.T).T if is_sparse(features) else multiples @ features
        if not self.intercept:
            return to_host(total)
        parts = [to_host(total), to_host(multiples.sum(-1, keepdims=True))]
        return self.centring.of_sums(np.concatenate(parts, axis=-1))

    def has_kernel(self, *transforms: Transform) -> bool:
        """On a GPU."""
        return launching.has_kernel(self.loss.row_function, *(each.function for each in transforms))

    def sums(
        self, batch: Batch, x: Vector, transform: Transform, fused: bool, sizes: bool = False
    ) -> Sums:
        """With `sizes`, the columns' sizes are found too."""
        features, targets = batch.arrays[0], self.targets(batch)
        groups = batch.arrays[2] if transform.groups > 1 else None
        if fused or namespace(features) is not np:
            rows = batch.with_arrays(features, targets, groups)
            if (found := self.compiled_sums(rows, x, transform, sizes)) is not None:
                return found
        features, plain = self.centring.of_features(as_double(features)), self.without_centres()
        scores = plain.scores(features, x)
        losses, slopes = self.of_scores(scores, targets)
        centre = centre_of(losses, transform)
        values, factors = transform.function(losses - centre, targets)
        members = [1.0] if groups is None else [groups == k for k in range(transform.groups)]
        multiples = [slopes, *(each * factors * slopes for each in members)]
        return Sums(
            losses,
            centre,
            np.array([batch.mean(each * values) for each in members]),
            np.array([batch.mean(each * factors) for each in members]),
            plain.combine(features, namespace(features).stack(multiples) * batch.shares),
            np.array([float(each) for each in (scores.min(), scores.max(), abs(slopes).max())]),
            column_sizes(batch.arrays[0]) if sizes else np.zeros(0),
        )

    def compiled_sums(
        self, rows: Batch, x: Vector, transform: Transform, sizes: bool
    ) -> Sums | None:
        """Of features, targets and groups. None where they need array code."""
        compiled = _cpu_kernels() if namespace(rows.arrays[0]) is np else launching
        found: Sums | None = compiled.sums(
            rows, self.centring.unscale(x), self.intercept, self.loss.row_function, transform, sizes
        )
        return found and found._replace(gradients=self.centring.of_sums(found.gradients))

    def extents(self, sums: Sums, batch: Batch) -> Extents:
        least, greatest, steepest = sums.extremes.tolist()
        if not sums.column_sizes.size:
            return Extents(least, greatest, steepest, None)
        known: Any = (0.0,) * 3 if sums.targets is None else sums.targets
        if sums.targets is None and (targets := self.targets(batch)) is not None:
            known = targets.min(), targets.max(), batch.mean(targets)
        data = DataRanges(batch.total, sums.column_sizes, Targets(*map(float, known)))
        return Extents(least, greatest, steepest, data)

    def scores_reached(self, extents: Extents, mean_loss: float) -> tuple[float, float]:
        """As `Loss.scores_reached`."""
        assert extents.data is not None
        return self.loss.scores_reached(extents.data.targets, mean_loss)

    def of_variables(self) -> Centring:
        """What takes a solver's `x` to the user's."""
        return self.centring

    def report(self) -> dict[str, Any]:
        return {}

    def presolved(self, reader: Reader, source: Source) -> "LinearLoss":
        """The intercept is not penalised, so it can make up for any shift of the columns."""
        return replace(self, centring=find_centring(reader, source)) if self.intercept else self

    def without_centres(self) -> "LinearLoss":
        """For features that have been through the centring."""
        return self if self.centring.centres is None else replace(self, centring=Centring())

    def scaled_rows(self, features: Array, multiples: Vector, dtype: Any) -> Array:
        """Multiples of host rows, with the intercept's column."""
        if is_sparse(features):
            from scipy import sparse

            scaled = features.astype(dtype)
            scaled.data *= np.repeat(multiples, np.diff(features.indptr))
            column = sparse.csr_array(multiples[:, None].astype(dtype))
            return sparse.hstack([scaled, column], format="csr") if self.intercept else scaled
        width = features.shape[1]
        scaled = np.empty((len(multiples), width + self.intercept), dtype)
        np.multiply(features, multiples[:, None], out=scaled[:, :width], casting="same_kind")
        scaled[:, width:] = multiples[:, None]
        return scaled

    def gram(self, features: Array, weights: Array) -> Array:
        """The weighted sum of the rows' outer products. Weights may be negative."""
        inner = _weighted_gram(features, weights)
        if not self.intercept:
            return inner
        edge = self.combine(features, weights)
        return np.block([[inner, edge[:-1, None]], [edge]])

    def squares(self, features: Array, weights: Array) -> Array:
        """The diagonal of `gram`, for each row of `weights`."""
        return self.combine(squared_entries(features), weights)


def _cpu_kernels() -> Any:
    # Importing Numba takes longer than solving a small problem.
    from distcomp.runtime.kernels import fused

    return fused


def column_sizes(features: Array) -> Vector:
    xp = namespace(features)
    if is_sparse(features):
        sizes = xp.zeros(features.shape[1])
        xp.maximum.at(sizes, features.indices, abs(as_double(features.data)))
    else:
        sizes = xp.maximum(as_double(features.max(axis=0)), -as_double(features.min(axis=0)))
    on_host: Vector = to_host(sizes)
    return on_host


def worth_fusing(source: Source) -> bool:
    return source.n_rows * source.row_bytes >= FUSED_BYTES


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
        if count > WORTH_SELECTING * len(weights):
            scaled = features * xp.sqrt(xp.maximum(sign * weights, 0.0))[:, None]
        elif count:
            scaled = features[chosen] * xp.sqrt(sign * weights[chosen])[:, None]
        else:
            continue
        total += sign * (scaled.T @ scaled)
    return to_host(total)
