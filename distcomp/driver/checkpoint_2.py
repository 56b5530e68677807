"""Checkpoints of format version 2, in which a mandate's problem had other levels."""

from typing import Any

from distcomp.driver.checkpoint_1 import MODEL
from distcomp.driver.identity import agree


def from_version_2(data: dict[str, Any]) -> dict[str, Any]:
    if data["identity"].get("mandate") is not None:
        data["identity"]["version"] = 2
    state = data["scratch"].get("state") or {}
    if set(state) == {"x", "inner", "plane"}:
        # A papers' method on EVaR goes on where it was. Its last test is made again.
        data["scratch"]["state"] = {"x": state["x"], "inner": state["inner"], "tested": None}
    return data


def is_mandate_of_version_2(identity: dict[str, Any]) -> bool:
    return identity.get("version") == 2


def identity_of_version_2(identity: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
    """A portfolio has no callables, so the levels' settings tell all that their answers would."""
    now, then = ([each for each in one[MODEL][0] if each] for one in (identity, saved))
    return identity | {"version": 2} | ({MODEL: saved[MODEL]} if agree(now, then) else {})
