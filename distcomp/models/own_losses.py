"""Any model that gives a loss for each row."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distcomp import regularizers
from distcomp.core import checks
from distcomp.core.errors import InputError
from distcomp.losses.autodiff import AutodiffLosses
from distcomp.models import inputs
from distcomp.problems.levels.making import source_of_rows
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.risk.own_losses import (
    OwnEnvelope,
    OwnLosses,
    OwnNarrowRisk,
    OwnRisk,
    flattened,
)
from distcomp.risks import risk_named
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.measure import RiskMeasure
from distcomp.runtime.autodiff.backend import backend_named

# A Hessian takes a product for each variable. Up to this many, they are two calls for each block.
NARROW = 256
# Naming more entries would take longer than a pass.
MOST_NAMES = 100_000


@checks.keywords
def from_losses(
    losses: Callable[..., Any],
    rows: Any,
    x0: Any,
    *,
    autodiff: str,
    risk: str = "variance",
    risk_aversion: float = 1.0,
    confidence: float = DEFAULT_CONFIDENCE,
    objective: str = "utility",
    l1: Any = 0.0,
    l2: Any = 0.0,
    regularizer: Regularizer | None = None,
    sample_weight: Any = None,
) -> OwnLosses:
    """The parameters with the least risk of `losses(x, batch)`, which gives a loss for each row.

    The problem's `unflatten(result)` gives the solution in the form of `x0`.

    Args:
        losses: a smooth function in JAX or torch. It gets `x` in the form of `x0`, in float64.
        rows: an array, a tuple of arrays of equal length (`batch` is then a tuple), or a source.
        x0: the start: an array, a tree of arrays, or a `torch.nn.Module`.
        autodiff: "jax" or "torch".
        risk: as for `portfolio`, and so are `risk_aversion`, `confidence` and `objective`.
        l1: the weight of an l1 penalty: a number, or one for each entry of the flat `x`.
        l2: the same, for half the sum of squares.
        regularizer: from `distcomp.regularizers`, on the flat `x`. It is added to those.
        sample_weight: a weight for each row.
    """
    if not callable(losses):
        raise InputError("losses must be a function of the parameters and a batch of rows")
    if regularizer is not None and not isinstance(regularizer, Regularizer):
        raise InputError("regularizer must come from distcomp.regularizers")
    measure = risk_named(risk, risk_aversion, confidence, objective)
    start, structure = flattened(backend_named(autodiff), x0)
    source = source_of_rows(rows)
    arrays = tuple(f"array {place} of the rows" for place in range(len(source.shapes)))
    source = inputs.weighted(source, sample_weight, arrays)
    penalty = regularizers.elastic_net(l1, l2)
    if regularizer is not None:
        penalty = penalty + regularizer if np.any(l1) or np.any(l2) else regularizer
    own = AutodiffLosses(losses, autodiff, structure)
    rest = start.size, penalty, structure.entry_names() if start.size <= MOST_NAMES else None, start
    problem: OwnLosses
    if isinstance(measure, RiskMeasure):
        problem = (OwnNarrowRisk if start.size <= NARROW else OwnRisk)(source, own, measure, *rest)
    elif (sets := penalty.sized(start.size).polyhedron()) is None or sets.blocks:
        raise InputError(
            f"{risk} risk takes no regularizer but l1, l2, bounds and a budget on all of x"
        )
    else:
        problem = OwnEnvelope(source, own, measure, *rest)
    problem.own, problem.library, problem.structure = own, autodiff, structure
    problem.array_names = arrays
    return problem
