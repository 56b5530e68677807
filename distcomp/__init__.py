"""A solver for objectives with an average inside a nonlinear function."""

from typing import TYPE_CHECKING, Any

from distcomp import data, geometry, methods, models, outers, regularizers
from distcomp.core.errors import (
    ClusterError,
    ConvergenceWarning,
    DataWarning,
    DistcompError,
    InputError,
    OracleError,
    Stop,
)
from distcomp.driver.solve import solve
from distcomp.problems.levels.making import level
from distcomp.problems.problem import Problem
from distcomp.result import Record, Result
from distcomp.risks.terms import risk
from distcomp.runtime.engines.cluster import Cluster
from distcomp.workflows.compare import Comparison, compare
from distcomp.workflows.derivatives import check_derivatives

if TYPE_CHECKING:
    from distcomp.io import read_returns

__version__ = "0.1.0"

__all__ = [
    "Cluster",
    "ClusterError",
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "DistcompError",
    "InputError",
    "OracleError",
    "Problem",
    "Record",
    "Result",
    "Stop",
    "check_derivatives",
    "compare",
    "data",
    "geometry",
    "level",
    "methods",
    "models",
    "outers",
    "read_returns",
    "regularizers",
    "risk",
    "solve",
]


def __getattr__(name: str) -> Any:
    # The reader needs pandas, which would be a quarter of each worker's start-up.
    if name != "read_returns":
        raise AttributeError(f"module 'distcomp' has no attribute {name!r}")
    from distcomp.io import read_returns

    return read_returns
