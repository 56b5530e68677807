"""A Ray on loopback, with a token and a folder of its own, that leaves nothing behind."""

import os
import secrets
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from unittest.mock import patch

import psutil

from distcomp.runtime.engines import ray_api, ray_internals, signals

EXIT_SECONDS = 10


@contextmanager
def private_ray(cpus: int, **options: Any) -> Iterator[None]:
    ray_internals.check_confinable()
    with ExitStack() as stack:
        stack.enter_context(signals.endings_unwind())
        stack.enter_context(ray_internals.silenced())
        # Not under TMPDIR: the paths of Ray's sockets must fit in about 100 bytes.
        parent = os.environ.get("RAY_TMPDIR", "/tmp" if os.name == "posix" else None)
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="ray-", dir=parent, ignore_cleanup_errors=True)
        )
        stack.callback(_stop, folder)
        # A Ray that is half started or half stopped cannot be reused.
        with signals.held(), patch.dict(os.environ, private_environment()):
            os.environ.pop("RAY_ADDRESS", None)
            ray_internals.reload_token()
            options |= {"num_cpus": cpus, "include_dashboard": False, "_temp_dir": folder}
            with ray_internals.confined(), warnings.catch_warnings():
                # JAX warns of every fork, but Ray's are followed at once by another program.
                warnings.filterwarnings("ignore", r"os\.fork\(\) was called", RuntimeWarning)
                ray_api.connect("local", "local", **options)
        yield


def private_environment() -> dict[str, str]:
    return {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        # At Ray's usual 15, anything else on the machine starves the workers.
        "RAY_worker_niceness": "0",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }


def _stop(folder: str) -> None:
    """Ray does not wait for its workers and agents, nor stop a node that failed to start."""
    with signals.held():
        family = []
        for child in psutil.Process().children():
            with suppress(psutil.Error):
                if any(folder in word for word in child.cmdline()):
                    family += [child, *child.children(recursive=True)]
        ray_api.disconnect()
        deadline = time.monotonic() + EXIT_SECONDS
        for process in family:
            with suppress(psutil.Error):
                process.kill()
                while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                    time.sleep(0.005)
        ray_internals.reload_token()
