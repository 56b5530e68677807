"""Any losses, risks and limits from their definitions, in NumPy and in CVXPY."""

import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from scipy import special
from scipy.optimize import LinearConstraint

import distcomp as dc
from tests.core import peers
from tests.core.awkward import CVXPY_LOSSES, LONG
from tests.tail import peers as tail

TAILS = ("cvar", "evar", "mad", "worst")
# Those that `from_losses` alone has here. Kelly's growth is the mean of minus the first.
OWN = {"kelly": lambda z, xp: -xp.log1p(z), "return": lambda z, xp: -z}


def as_risk(terms):
    """From (weight, name, confidence) for each term."""
    return sum(weight * dc.risk(name, confidence) for weight, name, confidence in terms)


@dataclass
class Combined:
    """With targets, the last entry of `x` is an intercept that nothing limits."""

    table: np.ndarray
    targets: np.ndarray | None
    loss: str
    terms: list
    objective: str = "utility"
    aversion: float = 1.0
    # Pairs of terms and a bound.
    caps: list = field(default_factory=list)
    l1: float = 0.0
    l2: float = 0.0
    bounds: tuple | None = None
    # Pairs of a row and an upper limit.
    rows: list = field(default_factory=list)
    budget: float | None = None
    previous_weights: np.ndarray | None = None
    max_turnover: float | None = None
    transaction_costs: float | None = None
    max_leverage: float | None = None
    sample_weight: np.ndarray | None = None

    def __post_init__(self):
        self.p, self.width = peers.shares_of(self.sample_weight, len(self.table)), len(self.table.T)
        self.design = self.table
        if self.targets is not None:
            self.design = np.column_stack([self.table, np.ones(len(self.table))])

    def problem(self, library=None, **more):
        """Through `from_losses`, given a library."""
        size = self.design.shape[1]
        linear = [LinearConstraint(np.append(a, 0.0)[:size], ub=b) for a, b in self.rows]
        given = {
            "risk": as_risk(self.terms),
            "objective": self.objective,
            "risk_aversion": self.aversion,
            "constraints": [*(as_risk(terms) <= most for terms, most in self.caps), *linear],
            **{k: getattr(self, k) for k in ("l1", "l2", "bounds", "sample_weight")},
        } | more
        if self.targets is not None:
            return dc.models.risk_averse(self.table, self.targets, self.loss, **given)
        trading = "budget previous_weights max_turnover transaction_costs max_leverage"
        given |= {k: getattr(self, k) for k in trading.split()}
        if library is None:
            return dc.models.portfolio(self.table, **given)
        return dc.models.from_losses(
            lambda x, batch: OWN[self.loss](batch @ x, library.xp),
            self.table,
            np.full(size, 1 / size),
            autodiff=library.name,
            **given,
        )

    def losses(self, x):
        z = self.design.astype(LONG) @ x.astype(LONG)
        if self.targets is None:
            return OWN[self.loss](z, np)
        size = abs(z - self.targets)
        if self.loss == "huber":
            return np.where(size < 1, size**2 / 2, size - 0.5)
        return peers.LOSS_FORMULAS[self.loss](z, self.targets)

    def risk(self, terms, x):
        losses, total = self.losses(x), 0.0
        excess = losses - self.p @ losses
        for weight, name, confidence in terms:
            if name in TAILS:
                total += weight * tail.term(name, losses.astype(float), confidence or 0.95, self.p)
            elif name == "entropic":
                logarithm = special.logsumexp(self.aversion * excess.astype(float), b=self.p)
                total += weight * logarithm / self.aversion**2
            else:
                total += weight * peers.RISK_FORMULAS[name](excess, 1.0, self.p)
        return float(total)

    def value(self, x):
        weights = x[: self.width]
        value = self.l1 * np.abs(weights).sum() + self.l2 / 2 * weights @ weights
        if self.transaction_costs:
            value += self.transaction_costs * np.abs(x - self.previous_weights).sum()
        value += (self.objective != "min-risk") * (self.p @ self.losses(x))
        if self.objective != "max-return" and self.aversion:
            value += self.aversion * self.risk(self.terms, x)
        return float(value)

    def violation(self, x):
        """The largest share by which a limit is broken."""
        found = [(self.risk(terms, x) - most) / abs(most) for terms, most in self.caps]
        weights = x[: self.width]
        found += [(a @ weights - b) / (abs(a) @ abs(weights) + 1e-300) for a, b in self.rows]
        limits, size = self._limits(cp.Constant(weights)), max(np.abs(weights).sum(), 1.0)
        found += [np.max(each.violation()) / size for each in limits]
        return max([0.0, *found])

    def solve(self, room=0.0, change=None):
        """CVXPY's point, with this share of room under each cap, in variables changed so."""
        change = np.eye(self.design.shape[1]) if change is None else change
        z = cp.Variable(change.shape[1])
        weights, scores = change[: self.width] @ z, (self.design @ change) @ z
        limits = self._limits(weights, room)
        limits += [a @ weights <= b - room * abs(b) for a, b in self.rows]
        if self.loss == "return":
            losses = -scores
        else:
            losses = cp.Variable(len(self.p))
            is_own = self.targets is None
            own = -cp.log1p(scores) if is_own else CVXPY_LOSSES[self.loss](scores, self.targets)
            limits.append(losses >= own)
        mean = cp.Variable()
        limits.append(mean == self.p @ losses)

        def risk(terms):
            total = 0.0
            for weight, name, confidence in terms:
                if name in TAILS:
                    term, needed = tail.conic_term(name, losses, confidence or 0.95, self.p)
                    limits.extend(needed)
                else:
                    a = self.aversion if name == "entropic" else 1.0
                    kept = self.p > 0
                    term = peers.CVXPY_FORMULAS[name](losses[kept] - mean, a, self.p[kept]) / a
                total += weight * term
            return total

        value = self.l1 * cp.norm1(weights) + self.l2 / 2 * cp.sum_squares(weights)
        if self.transaction_costs:
            value += self.transaction_costs * cp.norm1(weights - self.previous_weights)
        value += (self.objective != "min-risk") * mean
        if self.objective != "max-return" and self.aversion:
            value += self.aversion * risk(self.terms)
        caps = [risk(terms) <= most - room * abs(most) for terms, most in self.caps]
        program = cp.Problem(cp.Minimize(value), limits + caps)
        for tol, fraction in ((1e-11, 0.99), (1e-10, 0.8), (1e-8, 0.8)):
            with warnings.catch_warnings(action="ignore"):
                try:
                    tols = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
                    program.solve(cp.CLARABEL, max_step_fraction=fraction, **tols)
                    break
                except (cp.SolverError, ValueError):
                    continue
        return None if z.value is None else change @ z.value

    def _limits(self, x, room=0.0):
        lower, upper = self.bounds or (None, None)
        limits = [] if self.budget is None else [cp.sum(x) == self.budget]
        limits += [] if lower is None else [x >= lower]
        limits += [] if upper is None else [x <= upper]
        if self.max_turnover is not None:
            limits.append(cp.norm1(x - self.previous_weights) <= (1 - room) * self.max_turnover)
        if self.max_leverage is not None:
            limits.append(cp.norm1(x) <= (1 - room) * self.max_leverage)
        return limits
