"""Policy evaluation from logged transitions."""

from typing import Any

from distcomp import outers, regularizers
from distcomp.core import checks
from distcomp.core.aliases import matched
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.models import inputs
from distcomp.problems.affine.policy import PolicyEvaluation, TemporalDifference
from distcomp.problems.problem import Problem

NORMS = {
    "squared": outers.squared,
    "l1": outers.l1_norm,
    "l2": outers.l2_norm,
    "max": outers.max_norm,
}
# The mean update's matrix is dense, with a row and a column for each feature.
MAX_FEATURES = 5000


@checks.keywords
def policy_evaluation(
    features: Any,
    next_features: Any = None,
    rewards: Any = None,
    discount: float | None = None,
    loss: str = "squared",
    l1: float = 0.0,
    l2: float = 0.0,
    *,
    sample_weight: Any = None,
) -> Problem:
    """The `x` with the least norm of `mean(f (r + discount f'.x - f.x))` over the transitions.

    `loss` is "squared" (half the squared length), "l1", "l2" or "max". A row of zeros in
    `next_features` ends an episode. `features` may be a source of all three arrays.
    `sample_weight` weighs the transitions.
    """
    loss = matched("loss", loss, NORMS)
    rate = checks.non_negative("discount", discount)
    if rate > 1:
        raise InputError(f"discount must be between 0 and 1, not {discount!r}")
    names, source = inputs.column_names(features), _transitions(features, next_features, rewards)
    source = inputs.weighted(source, sample_weight, PolicyEvaluation.array_names)
    width = source.shapes[0][0]
    if width > MAX_FEATURES:
        raise InputError(
            f"policy_evaluation holds a dense square matrix of the features, so it takes at most "
            f"{MAX_FEATURES} of them, not {width}"
        )
    levels = TemporalDifference(source, rate), NORMS[loss]()
    return PolicyEvaluation(*levels, width, regularizers.elastic_net(l1, l2), names=names)


def _transitions(features: Any, next_features: Any, rewards: Any) -> Source:
    if isinstance(features, Source):
        shapes = features.shapes
        if (
            next_features is not None
            or rewards is not None
            or len(shapes[0]) != 1
            or shapes[1:] != (shapes[0], ())
        ):
            raise InputError(
                "a source must give features, next features of the same width, and rewards; "
                "pass it alone, with discount by name"
            )
        return features
    if next_features is None or rewards is None:
        raise InputError("next_features and rewards are needed, unless features is a source")
    arrays = {
        "features": inputs.matrix(features, "features"),
        "next_features": inputs.matrix(next_features, "next_features"),
        "rewards": inputs.vector(rewards, "rewards"),
    }
    widths = arrays["features"].shape[1], arrays["next_features"].shape[1]
    if widths[0] != widths[1]:
        raise InputError(f"features has {widths[0]} columns, but next_features has {widths[1]}")
    names, following = inputs.column_names(features), inputs.column_names(next_features)
    if names and following and names != following and set(names) == set(following):
        raise InputError("features and next_features have their columns in different orders")
    return inputs.array_source(arrays, names)
