"""Any model that gives a loss for each row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distcomp import regularizers
from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.tasks import Reader
from distcomp.losses.autodiff import AutodiffLosses
from distcomp.models import inputs
from distcomp.models.aims import checked_aim
from distcomp.models.assets import Assets
from distcomp.models.bounds import sides
from distcomp.models.mandate import checked_mandate
from distcomp.models.reports import loss_figures, trading_figures
from distcomp.problems.levels.making import source_of_rows
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.regions.mandate import Mandate
from distcomp.problems.regions.region import Region
from distcomp.problems.risk.goal import Aim
from distcomp.problems.risk.problem import Parts, Recipe, RiskProblem
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.terms import Risk
from distcomp.runtime.autodiff.backend import Backend, Structure, backend_named

# Naming more entries would take longer than a pass.
MOST_NAMES = 100_000


@checks.keywords
def from_losses(
    losses: Callable[..., Any],
    rows: Any,
    x0: Any,
    *,
    autodiff: str,
    risk: str | Risk = "variance",
    risk_aversion: float = 1.0,
    confidence: float = DEFAULT_CONFIDENCE,
    objective: str = "utility",
    l1: Any = 0.0,
    l2: Any = 0.0,
    regularizer: Regularizer | None = None,
    sample_weight: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    budget: float | None = None,
    previous_weights: Any = None,
    max_turnover: float | None = None,
    transaction_costs: Any = None,
    max_leverage: float | None = None,
) -> RiskProblem:
    """The parameters with the least risk of `losses(x, batch)`, which gives a loss for each row.

    The problem's `unflatten(result)` gives the solution in the form of `x0`.

    Args:
        losses: a function in JAX or torch. It gets `x` in the form of `x0`, in float64, and if `x0`
            is float32, in that too.
        rows: an array, a tuple of arrays of equal length (`batch` is then a tuple), or a source.
        x0: the start: an array, a tree of arrays, or a `torch.nn.Module`.
        autodiff: "jax" or "torch".
        risk: as for `portfolio`, and so are `risk_aversion`, `confidence` and `objective`.
        l1: the weight of an l1 penalty: a number, or one for each entry of the flat `x`.
        l2: the same, for half the sum of squares.
        regularizer: from `distcomp.regularizers`, on the flat `x`. It is added to those.
        sample_weight: a weight for each row.
        bounds: as for `portfolio`, on the flat `x`, and so are the arguments that follow. None of
            them limits anything by default. Entries are named by their place in the tree. Those
            of a vector take the labels of a Series, or else the names of as many columns of rows.
    """
    if not callable(losses):
        raise InputError("losses must be a function of the parameters and a batch of rows")
    if regularizer is not None and not isinstance(regularizer, Regularizer):
        raise InputError("regularizer must come from distcomp.regularizers")
    aim = checked_aim(risk, risk_aversion, confidence, objective)
    start, structure = flattened(backend_named(autodiff), x0)
    source = source_of_rows(rows)
    arrays = tuple(f"array {place} of the rows" for place in range(len(source.shapes)))
    source = inputs.weighted(source, sample_weight, arrays)
    penalty = regularizers.elastic_net(l1, l2)
    if regularizer is not None:
        penalty = penalty + regularizer if np.any(l1) or np.any(l2) else regularizer
    terms = {
        "constraints": constraints,
        "previous_weights": previous_weights,
        "max_turnover": max_turnover,
        "transaction_costs": transaction_costs,
        "max_leverage": max_leverage,
    }
    names: Sequence[str] | None = structure.entry_names() if start.size <= MOST_NAMES else None
    mandate = None
    if any(each is not None for each in (bounds, budget, *terms.values())):
        names = names or _labels(x0, rows, start.size)
        variables = Assets(names or list(map(str, range(start.size))), "variable")
        mandate = checked_mandate(variables, aim.objective, confidence, terms) or Mandate()
        if bounds is not None:
            penalty += regularizers.box(*sides(bounds, variables, -np.inf))
        if budget is not None:
            penalty += regularizers.budget(budget)
    penalty = penalty.sized(start.size)
    region = Region(penalty) if mandate is None else mandate.region(penalty, variables.names)
    model = OwnModel(
        AutodiffLosses(losses, autodiff, structure), autodiff, structure, aim, confidence
    )
    goal = aim.goal(mandate.caps if mandate else ())
    if ((sets := penalty.polyhedron()) is None or sets.blocks) and (
        goal.tails or not region.is_plain
    ):
        what = next((f"{each.name} risk" for each in goal.tails.values()), "a model with limits")
        raise InputError(f"{what} takes no regularizer but l1, l2, bounds and a budget on all of x")
    model.known = Parts(model, source, model.losses, goal, region, start, names, arrays, mandate)
    return RiskProblem(model.known)


def _labels(x0: Any, rows: Any, size: int) -> Sequence[str] | None:
    if hasattr(x0, "iloc") and x0.ndim == 1:
        return list(map(str, x0.index))
    columns = inputs.column_names(rows[0] if isinstance(rows, tuple) else rows)
    return columns if columns and len(columns) == size else None


@dataclass
class OwnModel(Recipe):
    losses: AutodiffLosses
    library: str
    structure: Structure
    aim: Aim
    confidence: float
    # No part depends on the rows.
    known: Parts = field(init=False, repr=False, compare=False)

    def parts(self, reader: Reader | None, presolve: bool) -> Parts:
        if reader is not None:
            rows, x = Batch(reader.glance(self.known.source)), self.known.x0
            self.losses.choose_precision(rows, x := self.known.region.penalty.project(x))
            self.losses.check_rows_are_apart(rows, x)
        return self.known

    def report(self, problem: RiskProblem, reader: Reader, at: RiskSnapshot) -> dict[str, Any]:
        report = loss_figures(problem, reader, at, self.aim, self.confidence)
        return report | trading_figures(self.known.mandate, problem.region, at.x)

    def flat(self, x: Any) -> Any:
        if hasattr(x, "keys") and set(x.keys()) == set(self.known.names or ()):
            return x
        vector, structure = flattened(backend_named(self.library), x)
        if structure.shapes == (vector.shape,) and structure.names == ("",):
            return vector
        given = dict(zip(structure.names, structure.leaves(vector), strict=True))
        wanted = dict(zip(self.structure.names, self.structure.shapes, strict=True))
        if {name: each.shape for name, each in given.items()} != wanted:
            raise InputError("x0 must be flat, or have the form that the model was built with")
        return np.concatenate([given[name].ravel() for name in wanted])

    def unflatten(self, x: Vector) -> Any:
        return backend_named(self.library).rebuilt(self.structure, x)


def flattened(backend: Backend, parameters: Any) -> tuple[Vector, Structure]:
    is_listed = isinstance(parameters, list | tuple) and all(map(np.isscalar, parameters))
    try:
        names, leaves, tree = backend.flattened(np.array(parameters) if is_listed else parameters)
        if any(each.dtype.kind not in "biufV" for each in leaves):
            raise TypeError
        x = np.concatenate([each.astype(np.float64).ravel() for each in leaves])
    except (TypeError, ValueError):
        raise InputError(
            'x0 must be an array of numbers, a tree of such arrays, or with autodiff="torch" a '
            "module that has parameters to train"
        ) from None
    is_single = any(each.dtype.kind in "fV" and each.itemsize < 8 for each in leaves)
    return x, Structure(tuple(names), tuple(each.shape for each in leaves), tree, is_single)
