"""What only a private Ray needs: names that Ray does not promise to keep."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib import import_module
from typing import Any
from unittest.mock import patch

import ray

from distcomp.core.errors import ClusterError

# The releases whose processes were seen to stay on loopback and to contact no other host. Before
# raising it, and the extra [local] with it, run tests/engines/test_private_ray.py on the new one.
CONFINABLE = ((2, 49), (2, 61))
# Of these, the API server asks the cloud metadata addresses where it is running, even when the
# dashboard and usage statistics are both off.
UNUSED_SERVICES = ("start_api_server", "start_monitor", "start_log_monitor")


def version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", ray.__version__)[:2]))


def refusal(reason: str) -> ClusterError:
    return ClusterError(
        f"distcomp will not start a private Ray {ray.__version__}: {reason}. Start one yourself "
        'with `ray start --head` and pass address="auto" (--address auto), or install '
        "distcomp's extra [local], which picks a Ray that it can confine"
    )


def check_confinable() -> None:
    if not CONFINABLE[0] <= version() <= CONFINABLE[1]:
        raise refusal("it cannot ensure that this release stays on loopback")


def reload_token() -> None:
    """Ray reads its token once in a process, but each private Ray has a token of its own."""
    # Releases before 2.52 have no tokens.
    compiled = import_module("ray._raylet")
    if hasattr(compiled, "AuthenticationTokenLoader"):
        compiled.Config.initialize("")
        compiled.AuthenticationTokenLoader.instance().reset_cache()


def silenced() -> AbstractContextManager[Any]:
    """Ray prints notices such as a worker's death to stdout, even with `log_to_driver` off."""
    return patch("ray._private.worker._worker_logs_enabled", False)


@contextmanager
def confined() -> Iterator[None]:
    """A Ray started inside binds to loopback, and has none of the services that we do not use."""
    replaced: dict[str, Any] = {
        # Otherwise Ray takes the address by which it would reach a public DNS server.
        "ray_constants.ENABLE_RAY_CLUSTER": False,
        "ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV": False,
        # Without the dashboard's packages, the node's agent serves no HTTP and starts sooner.
        "utils.get_dashboard_dependency_error": ImportError,
        "utils.set_sigterm_handler": lambda _: None,
        **{f"node.Node.{service}": lambda *_, **__: None for service in UNUSED_SERVICES},
    }
    with ExitStack() as stack:
        for name, value in replaced.items():
            stack.enter_context(patch(f"ray._private.{name}", value))
        yield
