"""Ready-made problems, each built from data in one call."""

from distcomp.models.classifiers import fair_classifier, neyman_pearson
from distcomp.models.learning import risk_averse, worst_group
from distcomp.models.own_losses import from_losses
from distcomp.models.poisson import poisson_inverse
from distcomp.models.policy import policy_evaluation
from distcomp.models.portfolio import portfolio

__all__ = [
    "fair_classifier",
    "from_losses",
    "neyman_pearson",
    "poisson_inverse",
    "policy_evaluation",
    "portfolio",
    "risk_averse",
    "worst_group",
]
