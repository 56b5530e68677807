"""What the engine needs of Ray, through its public API alone."""

import logging
import os
import re
import warnings
from collections.abc import Sequence
from functools import cache
from textwrap import shorten
from typing import Any, TypeAlias
from unittest.mock import patch

from distcomp.core.errors import ClusterError

# Ray reads these when it is first imported. Crashes stay with the program that uses us, and under
# `uv run` Ray is not to upload the working directory and build an environment.
AT_IMPORT = {"RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
with patch.dict(os.environ, AT_IMPORT | dict(os.environ)):
    import ray
    from ray.exceptions import RayError, RayTaskError

Actor: TypeAlias = Any
Reply: TypeAlias = Any

NOT_IMPORTED = re.compile(r"^(?:ModuleNotFound|Import)Error: .*", re.MULTILINE)


class WorkerLost(Exception):
    """Ray could not complete a call: its actor, its node or its arguments are gone."""


def is_connected() -> bool:
    return bool(ray.is_initialized())


def connected_address() -> str:
    return str(ray.get_runtime_context().gcs_address)


def connect(address: str, shown: str, **options: Any) -> None:
    try:
        with warnings.catch_warnings():
            # Some releases announce a change to the GPUs that a worker without any can see.
            warnings.filterwarnings("ignore", "Tip: In future versions of Ray", FutureWarning)
            # Others leave /dev/null open.
            warnings.simplefilter("ignore", ResourceWarning)
            ray.init(address, log_to_driver=False, logging_level=logging.CRITICAL, **options)
    except Exception as error:
        # By name: early releases have no such class, and some only quote it in another error.
        if "AuthenticationError" in f"{error!r} {error.__context__!r}":
            raise ClusterError(
                f"the Ray at {shown} needs its own token: set RAY_AUTH_TOKEN or "
                "RAY_AUTH_TOKEN_PATH to the one that it was started with, and RAY_AUTH_MODE=token"
            ) from error
        if address == "local":
            raise ClusterError(f"could not start a local Ray: {_gist(error)}") from error
        if "Could not find any running Ray" in str(error):
            raise ClusterError(f"address {shown!r}: no Ray is running on this machine") from None
        raise ClusterError(
            f"could not join a Ray at {shown} ({_gist(error)}); give the head's address, "
            "and run this on one of the cluster's nodes"
        ) from error


def disconnect() -> None:
    ray.shutdown()


def node_resources() -> list[dict[str, float]]:
    nodes = ray.nodes()  # type: ignore[no-untyped-call]
    return [node["Resources"] for node in nodes if node["Alive"]]


def free_resources() -> dict[str, float]:
    return dict(ray.available_resources())


@cache
def _remote(kind: type) -> Any:
    return ray.remote(kind)


def spawn(kind: type, cpus: int, gpus: int, *arguments: Any) -> Actor:
    options = _remote(kind).options(num_cpus=cpus, num_gpus=gpus, scheduling_strategy="SPREAD")
    return options.remote(*arguments)


def kill(actor: Actor) -> None:
    # Once Ray is shut down, any call to it would start a new one.
    if is_connected():
        ray.kill(actor)


def finished(replies: Sequence[Reply], seconds: float) -> set[Reply]:
    """Wait for all of `replies`, but no longer than `seconds`, and give those that have come."""
    return set(ray.wait(list(replies), num_returns=len(replies), timeout=seconds)[0])


def fetch(reply: Reply) -> Any:
    try:
        return ray.get(reply)
    except RayError as error:
        if failed := NOT_IMPORTED.findall(str(error)):
            node = re.search(r"\bip[:=] ?([\w.:]+)", str(error))
            raise cannot_import(failed[-1], node[1] if node else "a node") from error
        cause = error.cause if isinstance(error, RayTaskError) else error
        raise WorkerLost(_gist(cause)) from error


def cannot_import(reason: str, node: str) -> ClusterError:
    return ClusterError(
        f"a worker on {node} cannot import what it needs ({reason}); install distcomp with the "
        "same extras on every node, in the Python that runs Ray"
    )


def _gist(error: BaseException) -> str:
    """One line, without the indented details that Ray lists. A traceback's cause is at its end."""
    lines = [line for line in str(error).splitlines() if line[:1].strip()]
    lines = lines[-1:] if any(line.startswith("Traceback") for line in lines) else lines
    return shorten(" ".join(lines), 300) or type(error).__name__
