"""Checkpoints of format version 1, which stored the first release's classes."""

from typing import Any

import numpy as np

# What version 1 called the regularisers and kernels, and how it numbered the losses and risks.
CLASSES = {
    "polyhedral": "Separable",
    "ball": "Ball",
    "group lasso": "GroupLasso",
    "polynomial": "Polynomial",
    "burg": "Burg",
    "entropy": "Entropy",
}
CODES = {"negated": 0, "logistic": 1, "squared": 2, "huber": 3}
CODES |= {"deviation": 0, "semideviation": 1, "entropic": 2}
MODEL = "model parameters or callables"


def from_version_1(data: dict[str, Any]) -> dict[str, Any]:
    progress, identity = data["progress"], data["identity"]
    # The method is also known by its name.
    del identity["method parameters"]["class"]
    progress["tally"]["differenced"] = 0
    points = {
        name: {"x": progress[name]["at"]["x"], "verdict": progress[name]["verdict"]}
        for name in ("latest", "best")
    }
    return {
        "identity": identity | {"version": 1},
        "max_passes": data["max_passes"],
        **points,
        **{name: progress[name] for name in ("history", "tally", "snapshot_rows", "generator")},
        "scratch": {"state": _state(progress["state"])},
    }


def _state(state: dict[str, Any]) -> dict[str, Any]:
    """The papers' methods go on where they were. States that are left as they are get rebuilt."""
    if "caution" in state:
        state["step_divisor"] = state.pop("caution")
        state["constants"]["gradient_noise"] = state["constants"].pop("scatter")
        if "inputs" in state["progress"]:
            # SCGD and ASC-PG read neither of these.
            state["progress"] = {"gradient": state["x"], "step": 0.0} | state["progress"]
    if "residual" in state:
        state["watch"] = {"reference": None, "idle": 0, "on_ray": 0}
    if "tuning" in state:
        state["natural_penalty"] = state["penalty"]
    return state


def is_from_version_1(identity: dict[str, Any]) -> bool:
    return identity.get("version") == 1


def identity_of_version_1(identity: dict[str, Any]) -> dict[str, Any]:
    """A solve's identity, as version 1 would have written it."""
    settings, answers = identity[MODEL]
    old = {aspect: _with_classes(value) for aspect, value in identity.items()}
    return old | {"version": 1, MODEL: [list(map(_numbered, settings)), answers]}


def _with_classes(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    old = {name: _with_classes(each) for name, each in value.items()}
    if "is a" in old:
        old["class"] = CLASSES.get(old["is a"], old["is a"])
        del old["is a"]
    return old


def _numbered(settings: list[Any]) -> list[Any]:
    name = settings[0] if settings and isinstance(settings[0], str) else None
    if name == "variance":
        return settings[1:]
    if name not in CODES:
        return settings
    # Huber's loss had a delta of 1.
    rest = settings[2:] if name == "huber" and settings[1] == 1 else settings[1:]
    return [np.array(float(CODES[name])), *rest]
