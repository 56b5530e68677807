"""A mandate from its definitions, in NumPy and in CVXPY. Constraints are SciPy's."""

import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from scipy import special
from scipy.optimize import LinearConstraint

from tests.tail import peers as tail

RISKS = (
    "variance", "deviation", "semivariance", "semideviation", "entropic",
    "cvar", "evar", "mad", "worst",
)  # fmt: skip
ROOTS = {"variance": "deviation", "semivariance": "semideviation"}


@dataclass
class Peer:
    returns: np.ndarray
    risk: str = "variance"
    risk_aversion: float = 1.0
    objective: str = "utility"
    confidence: float = 0.95
    l1: float = 0.0
    l2: float = 0.0
    budget: float | None = 1.0
    bounds: tuple = (0.0, None)
    sample_weight: np.ndarray | None = None
    constraints: list[LinearConstraint] = field(default_factory=list)
    previous_weights: np.ndarray | None = None
    transaction_costs: np.ndarray | float = 0.0
    max_turnover: float | None = None
    max_leverage: float | None = None
    benchmark_returns: np.ndarray | None = None
    benchmark_weights: np.ndarray | None = None
    max_tracking_error: float | None = None
    min_return: float | None = None
    max_risk: float | None = None
    risk_free_rate: float = 0.0

    def __post_init__(self):
        self.p = tail.probabilities(len(self.returns), self.sample_weight)
        self.mean = self.p @ self.returns
        if self.previous_weights is None:
            self.previous_weights = 0 * self.mean
        if self.benchmark_weights is not None:
            self.benchmark_returns = self.returns @ self.benchmark_weights

    def term(self, x, risk=None):
        risk, losses = risk or self.risk, -self.returns @ x
        if risk in ("cvar", "evar", "mad", "worst"):
            return tail.term(risk, losses, self.confidence, self.p)
        excess = losses - self.p @ losses
        if risk == "entropic":
            aversion = self.risk_aversion
            return special.logsumexp(aversion * excess, b=self.p) / aversion**2
        spread = self.p @ (np.maximum(excess, 0) if risk.startswith("semi") else excess) ** 2
        return spread if risk in ROOTS else np.sqrt(spread)

    def value(self, x):
        costs = np.sum(self.transaction_costs * np.abs(x - self.previous_weights))
        if self.objective == "max-ratio":
            excess = self.mean @ x - costs - self.risk_free_rate
            return -excess / self.term(x, ROOTS.get(self.risk))
        value = costs + self.l1 * np.abs(x).sum() + self.l2 * x @ x / 2
        value -= (self.objective != "min-risk") * self.mean @ x
        return value + (self.objective != "max-return") * self.risk_aversion * self.term(x)

    def violation(self, x):
        limits = self._limits(cp.Constant(x), 1.0)
        over = 0.0 if self.max_risk is None else self.term(x) - self.max_risk
        return max(0.0, over, *(np.max(each.violation()) for each in limits))

    def solve(self):
        """The status and the weights. A ratio goes by Charnes and Cooper's change of variables."""
        x, is_ratio = cp.Variable(len(self.mean)), self.objective == "max-ratio"
        size = cp.Variable(nonneg=True) if is_ratio else 1.0
        limits, cap, risk = self._limits(x, size), self.max_risk, self.risk
        costs = cp.sum(
            cp.multiply(self.transaction_costs, cp.abs(x - size * self.previous_weights))
        )
        term, needed = self._term(x, ROOTS.get(risk, risk))
        if cap is not None:
            limits.append(term <= size * (np.sign(cap) * abs(cap) ** 0.5 if risk in ROOTS else cap))
        if is_ratio:
            unit = np.abs(self.mean).max()
            objective = term
            limits.append(self.mean @ x - costs - size * self.risk_free_rate >= unit)
        else:
            objective = costs + self.l1 * cp.norm1(x) + self.l2 * cp.sum_squares(x) / 2
            objective -= (self.objective != "min-risk") * self.mean @ x
            if self.objective != "max-return":
                objective += self.risk_aversion * (cp.square(term) if risk in ROOTS else term)
        problem = cp.Problem(cp.Minimize(objective), limits + needed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for tol, fraction in ((1e-11, 0.99), (1e-11, 0.8), (1e-8, 0.8)):
                try:
                    tols = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
                    problem.solve(cp.CLARABEL, max_step_fraction=fraction, **tols)
                    break
                except cp.SolverError:
                    continue
        found = None if x.value is None else x.value / (size.value if is_ratio else 1.0)
        return (problem.status or "failed").removesuffix("_inaccurate"), found

    def _limits(self, x, size):
        lower, upper = self.bounds or (None, None)
        limits = [] if self.budget is None else [cp.sum(x) == size * self.budget]
        limits += [] if lower is None else [x >= size * lower]
        limits += [] if upper is None else [x <= size * upper]
        for each in self.constraints:
            for row, least, most in zip(each.A, each.lb, each.ub, strict=True):
                limits += [row @ x >= size * least] if np.isfinite(least) else []
                limits += [row @ x <= size * most] if np.isfinite(most) else []
        if self.max_turnover is not None:
            limits.append(cp.norm1(x - size * self.previous_weights) <= size * self.max_turnover)
        if self.max_leverage is not None:
            limits.append(cp.norm1(x) <= size * self.max_leverage)
        if self.min_return is not None:
            limits.append(self.mean @ x >= size * self.min_return)
        if self.max_tracking_error is not None:
            benchmark = self.benchmark_returns - self.p @ self.benchmark_returns
            apart = cp.multiply(self.p**0.5, (self.returns - self.mean) @ x - size * benchmark)
            limits.append(cp.norm2(apart) <= size * self.max_tracking_error)
        return limits

    def _term(self, x, risk):
        excess = (self.mean - self.returns) @ x
        if risk == "entropic":
            aversion, kept = self.risk_aversion, self.p > 0
            return cp.log_sum_exp(aversion * excess[kept] + np.log(self.p[kept])) / aversion**2, []
        if risk.endswith("deviation"):
            side = cp.pos(excess) if risk == "semideviation" else excess
            return cp.norm2(cp.multiply(self.p**0.5, side)), []
        return tail.conic_term(risk, -self.returns @ x, self.confidence, self.p)
