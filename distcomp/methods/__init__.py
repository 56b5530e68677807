"""The methods. Each is a frozen dataclass of its parameters, and has a name."""

from typing import Any

from distcomp.core.registry import Registry
from distcomp.methods.adaptive.adaptive import Adaptive
from distcomp.methods.band.band import Band
from distcomp.methods.baselines.agd import AGD
from distcomp.methods.baselines.asc_pg import ASCPG
from distcomp.methods.baselines.scgd import SCGD
from distcomp.methods.bregman.nasa import NASA
from distcomp.methods.bregman.ror import RoR
from distcomp.methods.bregman.ros_vr import RoSVR
from distcomp.methods.bregman.scsc import SCSC
from distcomp.methods.bregman.sor import SoR
from distcomp.methods.method import Method
from distcomp.methods.newton.augmented_lagrangian import AugmentedLagrangian
from distcomp.methods.newton.newton import Newton
from distcomp.methods.prox_linear.prox_linear import ProxLinear
from distcomp.methods.variance_reduced.c_saga import CSAGA
from distcomp.methods.variance_reduced.katyusha import GoCK, NoCK, SoCK
from distcomp.methods.variance_reduced.scvrg import SCVRG
from distcomp.methods.variance_reduced.vrsc_pg import VRSCPG

__all__ = [
    "AGD",
    "ASCPG",
    "CSAGA",
    "NASA",
    "SCGD",
    "SCSC",
    "SCVRG",
    "VRSCPG",
    "Adaptive",
    "AugmentedLagrangian",
    "Band",
    "GoCK",
    "Newton",
    "NoCK",
    "ProxLinear",
    "RoR",
    "RoSVR",
    "SoCK",
    "SoR",
]

METHODS: Registry[Method[Any]] = Registry(
    "method", None,
    Newton, SCVRG, SoCK, GoCK, NoCK, ProxLinear, AugmentedLagrangian, SoR, RoR, RoSVR,
    AGD, SCGD, ASCPG, VRSCPG, CSAGA, SCSC, NASA, Band, Adaptive,
)  # fmt: skip
