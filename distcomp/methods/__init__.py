"""The methods. Each is a frozen dataclass of its parameters, and has a name."""

from importlib import import_module
from typing import Any

from distcomp.methods.method import Method

_CLASSES = {
    "newton": ("newton", "Newton"),
    "scvrg": ("scvrg", "SCVRG"),
    "sock": ("katyusha", "SoCK"),
    "gock": ("katyusha", "GoCK"),
    "nock": ("katyusha", "NoCK"),
    "prox-linear": ("prox_linear", "ProxLinear"),
    "augmented-lagrangian": ("augmented_lagrangian", "AugmentedLagrangian"),
    "sor": ("sor", "SoR"),
    "ror": ("ror", "RoR"),
    "ros-vr": ("ros_vr", "RoSVR"),
    "agd": ("agd", "AGD"),
    "scgd": ("scgd", "SCGD"),
    "asc-pg": ("asc_pg", "ASCPG"),
    "vrsc-pg": ("vrsc_pg", "VRSCPG"),
    "c-saga": ("c_saga", "CSAGA"),
    "scsc": ("scsc", "SCSC"),
    "nasa": ("nasa", "NASA"),
}
BY_NAME: dict[str, type[Method[Any]]] = {}
for _name, (_module, _class) in _CLASSES.items():
    try:
        BY_NAME[_name] = globals()[_class] = getattr(import_module(f"{__name__}.{_module}"), _class)
    except (ImportError, AttributeError, SyntaxError):
        if _name == "newton":
            raise
