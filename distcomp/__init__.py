"""A solver for objectives with an average inside a nonlinear function."""

from distcomp import data, methods, models, outers, regularizers
from distcomp.cluster import Cluster
from distcomp.custom import level
from distcomp.errors import (
    ClusterError,
    ConvergenceWarning,
    DistcompError,
    InputError,
    OracleError,
)
from distcomp.io import read_returns
from distcomp.problem import Problem
from distcomp.result import Record, Result
from distcomp.solve import solve

__version__ = "0.1.0"

__all__ = [
    "Cluster",
    "ClusterError",
    "ConvergenceWarning",
    "DistcompError",
    "InputError",
    "OracleError",
    "Problem",
    "Record",
    "Result",
    "data",
    "level",
    "methods",
    "models",
    "outers",
    "read_returns",
    "regularizers",
    "solve",
]
