"""Limits on weights that were probably meant in percent, such as 40 for 40%."""

from typing import Any

import numpy as np

from distcomp.core.errors import warn_of_data
from distcomp.problems.regions.mandate import Mandate

# Few funds hold so many times their budget in one asset or group, or in all, or trade that much.
MOST_USUAL_WEIGHT, MOST_USUAL_SUM = 5.0, 10.0
# A number of this size is written to lift a limit.
NO_LIMIT = 1000.0


def warn_of_percentages(budget: float | None, lower: Any, upper: Any, mandate: Mandate) -> None:
    """Without a budget the weights have no scale to judge them by."""
    if budget is None:
        return
    whole, is_long = abs(budget) or 1.0, budget > 0 and np.min(lower) >= 0
    # Without short positions, nothing can weigh more than the budget.
    reach = np.nextafter(whole, np.inf) if is_long else MOST_USUAL_WEIGHT * whole
    limits = [("a bound on a weight", np.append(lower, upper), reach)]
    for each in mandate.constraints:
        # SciPy's constraints are computed, not typed.
        if set(np.abs(each.row)) <= {0.0, 1.0} and not each.name.startswith("constraints["):
            limits.append(
                (f"the limit in {each.name!r}", np.array([each.lower, each.upper]), reach)
            )
    if mandate.max_turnover is not None and mandate.previous_weights is not None:
        everything = np.nextafter(
            whole + max(whole, np.abs(mandate.previous_weights).sum()), np.inf
        )
        most = everything if is_long else MOST_USUAL_SUM * whole
        limits.append(("max_turnover", np.array([mandate.max_turnover]), most))
    if mandate.max_leverage is not None:
        limits.append(("max_leverage", np.array([mandate.max_leverage]), MOST_USUAL_SUM * whole))
    for name, values, most in limits:
        for value in values[(most <= np.abs(values)) & (np.abs(values) < NO_LIMIT * whole)][:1]:
            warn_of_data(
                f"{name} is {value:g}, which is {100 * value:.12g}% where the weights sum to "
                f"{budget:g}; for {value:g}%, write {value / 100:.12g}"
            )
