"""This process's connection to Ray: the user's own, one by address, or a private one."""

import os
import re
import secrets
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

import psutil

from distcomp.core.errors import ClusterError, InputError
from distcomp.engines import ray_api

CONNECT_SECONDS = 10
ENDINGS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]
EXIT_SECONDS = 10
# Where something other than Ray is listening, Ray would try twenty times, for minutes in all.
BRIEF_ATTEMPT = {
    "RAY_gcs_server_port_wait_time_s": "1",
    "RAY_gcs_rpc_server_connect_timeout_s": "2",
    "RAY_py_gcs_connect_timeout_s": "5",
}


@dataclass
class _Session:
    """Ray allows one connection in a process, so open clusters share it until the last closes."""

    users: int = 0
    private: bool = False
    teardown: ExitStack = field(default_factory=ExitStack)
    lock: threading.Lock = field(default_factory=threading.Lock)


_session = _Session()


@contextmanager
def connected(address: str | None, cpus: int) -> Iterator[bool]:
    """Be connected to a Ray, and tell whether it is a private one."""
    with _session.lock:
        if ray_api.is_connected():
            _check_same_ray(address)
        else:
            address = address or os.environ.get("RAY_ADDRESS")
            _session.teardown.enter_context(_joined(address) if address else private_ray(cpus))
            _session.private = not address
        _session.users += 1
    try:
        yield _session.private
    finally:
        with _session.lock:
            _session.users -= 1
            if not _session.users:
                _session.private = False
                _session.teardown.close()


@contextmanager
def private_ray(cpus: int, **options: Any) -> Iterator[None]:
    """A Ray on loopback, with a token and a folder of its own, that leaves nothing behind."""
    with ExitStack() as stack:
        stack.enter_context(_driver_manners())
        # Not under TMPDIR: the paths of Ray's sockets must fit in about 100 bytes.
        parent = os.environ.get("RAY_TMPDIR", "/tmp" if os.name == "posix" else None)
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="ray-", dir=parent, ignore_cleanup_errors=True)
        )
        stack.callback(_stop, folder)
        with _signals_held(), patch.dict(os.environ, private_environment()), ray_api.confined():
            os.environ.pop("RAY_ADDRESS", None)
            ray_api.reload_token()
            ray_api.connect(
                "local", num_cpus=cpus, include_dashboard=False, _temp_dir=folder, **options
            )
        yield


def private_environment() -> dict[str, str]:
    return {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }


@contextmanager
def _joined(address: str) -> Iterator[None]:
    target = _resolve(address)
    host, _, port = target.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), CONNECT_SECONDS).close()
    except OSError as error:
        raise ClusterError(f"no Ray answers at {address}: {error}") from None
    with ExitStack() as stack:
        stack.enter_context(_driver_manners())
        stack.callback(ray_api.disconnect)
        with _stderr_muted(), patch.dict(os.environ, BRIEF_ATTEMPT):
            ray_api.reload_token()
            ray_api.connect(target)
        yield


def _resolve(address: str) -> str:
    named = os.environ.get("RAY_ADDRESS") or address if address == "auto" else address
    port = re.fullmatch(r"[^/\s]+:(\d+)", named)
    if named != "auto" and not (port and int(port[1]) < 1 << 16):
        raise InputError(f'a Ray address is "auto" or the head\'s "host:port", not {named!r}')
    return ray_api.resolve(named)


def _check_same_ray(address: str | None) -> None:
    if address is None or (address == "auto" and not _session.private):
        return
    current = ray_api.connected_address()
    if _session.private or _resolve(address) != ray_api.resolve(current):
        raise InputError(
            f"address={address!r} was given, but this process is already connected to the Ray at "
            f"{current}; leave out the address, or close that connection first"
        )


def _stop(folder: str) -> None:
    """Ray does not wait for its workers and agents, nor stop a node that failed to start."""
    with _signals_held():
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
        ray_api.reload_token()


@contextmanager
def _driver_manners() -> Iterator[None]:
    """Keep Ray quiet, and have `ENDINGS` unwind the stack unless the user handles them."""
    with _handlers_kept() as handlers, ray_api.silenced():
        for ending in ENDINGS:
            if handlers.get(ending) is signal.SIG_DFL:
                signal.signal(ending, lambda number, _: sys.exit(128 + number))
        yield


@contextmanager
def _stderr_muted() -> Iterator[None]:
    """Until it has connected, Ray's C++ code logs there what our own error says more briefly."""
    original = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)


@contextmanager
def _handlers_kept() -> Iterator[dict[int, Any]]:
    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        found = {number: signal.getsignal(number) for number in (signal.SIGINT, *ENDINGS)}
        handlers = {number: each for number, each in found.items() if each is not None}
    try:
        yield handlers
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def _signals_held() -> Iterator[None]:
    """Deliver signals afterwards: a Ray that is half started or half stopped cannot be reused."""
    received: list[int] = []
    try:
        with _handlers_kept() as handlers:
            for number in handlers:
                signal.signal(number, lambda number, _: received.append(number))
            yield
    finally:
        for number in received[:1]:
            signal.raise_signal(number)
