"""The methods. Each is a frozen dataclass of its parameters, and has a name."""

from typing import Any

from distcomp.methods.agd import AGD
from distcomp.methods.asc_pg import ASCPG
from distcomp.methods.augmented_lagrangian import AugmentedLagrangian
from distcomp.methods.c_saga import CSAGA
from distcomp.methods.katyusha import GoCK, NoCK, SoCK
from distcomp.methods.method import Method
from distcomp.methods.nasa import NASA
from distcomp.methods.newton import Newton
from distcomp.methods.prox_linear import ProxLinear
from distcomp.methods.ror import RoR
from distcomp.methods.ros_vr import RoSVR
from distcomp.methods.scgd import SCGD
from distcomp.methods.scsc import SCSC
from distcomp.methods.scvrg import SCVRG
from distcomp.methods.sor import SoR
from distcomp.methods.vrsc_pg import VRSCPG

__all__ = [
    "AGD",
    "ASCPG",
    "CSAGA",
    "NASA",
    "SCGD",
    "SCSC",
    "SCVRG",
    "VRSCPG",
    "AugmentedLagrangian",
    "GoCK",
    "Newton",
    "NoCK",
    "ProxLinear",
    "RoR",
    "RoSVR",
    "SoCK",
    "SoR",
]

_ALL: tuple[type[Method[Any]], ...] = (
    Newton, SCVRG, SoCK, GoCK, NoCK, ProxLinear, AugmentedLagrangian, SoR, RoR, RoSVR,
    AGD, SCGD, ASCPG, VRSCPG, CSAGA, SCSC, NASA,
)  # fmt: skip
BY_NAME = {method.name: method for method in _ALL}
