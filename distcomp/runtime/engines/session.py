"""This process's connection to Ray: the user's own, one by address, or a private one."""

import logging
import os
import re
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from unittest.mock import patch

import psutil

from distcomp.core.errors import ClusterError, InputError
from distcomp.runtime.engines import ray_api, signals
from distcomp.runtime.engines.private import private_ray

CONNECT_SECONDS = 10
LOOPBACK = ("127.0.0.1", "localhost")
# Ray swaps those for the address by which it would reach a public DNS server, at which a Ray on
# loopback does not listen. It leaves this spelling alone.
MAPPED_LOOPBACK = "[::ffff:127.0.0.1]"
# A head speaks gRPC, so it answers the greeting with a frame of settings: a length, then this type.
HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
LENGTH_BYTES, SETTINGS_FRAME = 3, b"\x04"
# At another gRPC server, such as Ray Client's, Ray would try twenty times, for minutes in all.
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
            logger = logging.getLogger("ray")
            with ExitStack() as stack:
                stack.callback(logger.setLevel, logger.level)
                stack.enter_context(_joined(address) if address else private_ray(cpus))
                _session.teardown = stack.pop_all()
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
def _joined(address: str) -> Iterator[None]:
    target = "auto"
    if (place := _host_and_port(address)) is not None:
        _check_answers(address, *place)
        target = f"{MAPPED_LOOPBACK if place[0] in LOOPBACK else place[0]}:{place[1]}"
    with ExitStack() as stack:
        stack.enter_context(signals.endings_unwind())
        stack.callback(ray_api.disconnect)
        with signals.handlers_kept(), _stderr_muted(), patch.dict(os.environ, BRIEF_ATTEMPT):
            ray_api.connect(target, address)
        yield


def _check_answers(address: str, host: str, port: int) -> None:
    """Where something else listens, such as Redis or the dashboard, Ray would try for minutes."""
    try:
        connection = socket.create_connection((host.strip("[]"), port), CONNECT_SECONDS)
    except OSError as error:
        raise ClusterError(f"no Ray answers at {address}: {error}") from None
    with connection, suppress(OSError):
        if os.environ.get("RAY_USE_TLS", "").lower() in ("1", "true"):
            return
        connection.sendall(HTTP2_GREETING)
        with connection.makefile("rb") as reply:
            if reply.read(LENGTH_BYTES + 1)[LENGTH_BYTES:] == SETTINGS_FRAME:
                return
    raise ClusterError(
        f"could not join a Ray at {address} (what listens there does not answer as its head "
        "would); give the address that `ray start --head` printed"
    )


def _host_and_port(address: str) -> tuple[str, int] | None:
    """None where Ray is to find its own."""
    named = os.environ.get("RAY_ADDRESS") or address if address == "auto" else address
    if named == "auto":
        return None
    parts = re.fullmatch(r"([^/\s]+):(\d+)", named)
    if not (parts and int(parts[2]) < 1 << 16):
        raise InputError(f'a Ray address is "auto" or the head\'s "host:port", not {named!r}')
    return parts[1], int(parts[2])


def _check_same_ray(address: str | None) -> None:
    if address is None or (address == "auto" and not _session.private):
        return
    current = ray_api.connected_address()
    if _session.private or not _are_one(_host_and_port(address), _host_and_port(current)):
        raise InputError(
            f"address={address!r} was given, but this process is already connected to the Ray at "
            f"{current}; leave out the address, or close that connection first"
        )


def _are_one(first: tuple[str, int] | None, second: tuple[str, int] | None) -> bool:
    if first is None or second is None or first[1] != second[1]:
        return False
    return first == second or _machine(first[0]) == _machine(second[0])


def _machine(host: str) -> str:
    """One name for each machine, whichever of this one's addresses is meant."""
    with suppress(OSError):
        host = socket.gethostbyname(host)
    own = {each.address for card in psutil.net_if_addrs().values() for each in card}
    return "localhost" if host in (*own, MAPPED_LOOPBACK) else host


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
