"""Every use of Ray, its internals included. No other module imports it."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from textwrap import shorten
from typing import Any, TypeAlias
from unittest.mock import patch

from distcomp.core.errors import ClusterError

# Importing Ray sets an environment variable.
with patch.dict(os.environ):
    import ray
    from ray._private import ray_constants, services
    from ray._private import worker as driver
    from ray._private.authentication_test_utils import reset_auth_token_state
    from ray._private.node import Node
    from ray.exceptions import AuthenticationError, RayError, RayTaskError

Actor: TypeAlias = Any
Reply: TypeAlias = Any


class WorkerLost(Exception):
    """Ray could not complete a call: its actor, its node or its arguments are gone."""


def is_connected() -> bool:
    return bool(ray.is_initialized())


def connected_address() -> str:
    return str(ray.get_runtime_context().gcs_address)


def resolve(address: str) -> str:
    """The `host:port` that Ray would use for `address`."""
    try:
        with _loopback_kept():
            return str(services.canonicalize_bootstrap_address(address))
    except ConnectionError:
        raise ClusterError(f"address {address!r}: no Ray is running on this machine") from None


def reload_token() -> None:
    """Ray reads its token once in a process, but each private Ray has a token of its own."""
    reset_auth_token_state()


@contextmanager
def silenced() -> Iterator[None]:
    """Ray prints notices such as a worker's death to stdout, even with `log_to_driver` off."""
    logger = logging.getLogger("ray")
    with patch.object(driver, "_worker_logs_enabled", False), ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        yield


@contextmanager
def confined() -> Iterator[None]:
    """A Ray started inside binds to loopback, and has none of the services that we do not use.

    One of those is the API server, which asks the cloud metadata addresses where it is running
    even when the dashboard and usage statistics are both off.
    """
    with ExitStack() as stack:
        stack.enter_context(_loopback_kept())
        for service in ("start_api_server", "start_monitor", "start_log_monitor"):
            stack.enter_context(patch.object(Node, service, lambda *_, **__: None))
        # Without the dashboard's packages, the node's agent serves no HTTP and starts sooner.
        stack.enter_context(patch("ray._private.utils.get_dashboard_dependency_error", ImportError))
        yield


def connect(address: str, **options: Any) -> None:
    try:
        with (
            _loopback_kept(),
            # Under `uv run`, Ray would upload the working directory and build an environment.
            patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
            # Signals stay with the program that uses us.
            patch.object(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True),
            patch("ray._private.utils.set_sigterm_handler"),
        ):
            ray.init(address, log_to_driver=False, logging_level=logging.CRITICAL, **options)
    except AuthenticationError as error:
        raise ClusterError(
            f"the Ray at {address} needs its own token: set RAY_AUTH_TOKEN or "
            "RAY_AUTH_TOKEN_PATH to the one that it was started with"
        ) from error
    except Exception as error:
        if address == "local":
            raise ClusterError(f"could not start a local Ray: {_gist(error)}") from error
        raise ClusterError(
            f"could not join a Ray at {address} ({_gist(error)}); give the head's address, "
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
        cause = error.cause if isinstance(error, RayTaskError) else error
        raise WorkerLost(_gist(cause)) from error


def _loopback_kept() -> AbstractContextManager[Any]:
    """Otherwise Ray swaps 127.0.0.1 for the address by which it would reach a public DNS server."""
    return patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False)


def _gist(error: BaseException) -> str:
    """One line, without the indented details that Ray lists."""
    lines = [line for line in str(error).splitlines() if line[:1].strip()]
    return shorten(" ".join(lines), 300) or type(error).__name__
