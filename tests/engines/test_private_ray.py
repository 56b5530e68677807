"""The Ray that distcomp starts itself, watched from outside the process that uses it."""

import ipaddress
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.engines.probes import running
from tests.engines.three_nodes import HAS_TOKENS
from tests.ray_support import bare_environment, python_path, run_python

pytestmark = pytest.mark.skipif(not psutil.LINUX, reason="inspects processes as Linux shows them")

# Prints "ready" in the middle of a solve, and then raises on the next line of input.
SCRIPT = """
import os, signal
import numpy as np
import distcomp as dc

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return dict(os.environ), handlers

DRIVER = os.getpid()
os.nice(3)

def value(x, rows):
    if os.getpid() == DRIVER:
        return np.mean((x - rows) ** 2)
    print("a worker's chatter", flush=True)
    if KILLED and not os.path.exists(KILLED):
        open(KILLED, "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    return np.mean((x - rows) ** 2)

def pause(record):
    print("ready", flush=True)
    raise LookupError(input())

KILLED = os.environ.get("KILLED")
signal.signal(signal.SIGINT, signal.default_int_handler)
before = state()
level = dc.level(value, lambda x, rows: 2 * np.mean(x - rows), np.arange(9.0))
try:
    dc.solve(dc.Problem([level], 1), workers=1, callback=pause)
except (LookupError, KeyboardInterrupt, SystemExit) as error:
    print(repr(error), "unchanged" if state() == before else "changed", flush=True)
    input()
"""


@contextmanager
def solving(tmp_path, **environment):
    (tmp_path / "home").mkdir()
    (tmp_path / "script.py").write_text(SCRIPT)
    with tempfile.TemporaryDirectory(dir="/tmp") as scratch:
        environment = bare_environment(
            HOME=tmp_path / "home",
            RAY_TMPDIR=scratch,
            PYTHONPATH=python_path(Path(__file__).with_name("network_guard")),
            NETWORK_RECORD=tmp_path / "network",
            **environment,
        )
        command = [sys.executable, "-W", "error", tmp_path / "script.py"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with psutil.Popen(command, env=environment, text=True, **pipes) as driver:
            try:
                yield driver
            finally:
                with suppress(psutil.NoSuchProcess):
                    driver.kill()
        assert not list(Path(scratch).iterdir())
    assert not list((tmp_path / "home").iterdir())
    assert "refused" not in (tmp_path / "network").read_text()


def ends_cleanly(driver, family, ending):
    """Checked while the driver still lives, as it would in a notebook."""
    assert driver.stdout.readline() == f"{ending} unchanged\n"
    assert not [each for each in [*family, *driver.children(recursive=True)] if running(each)]
    assert driver.communicate("\n") == ("", "")


def is_loopback(address):
    host = ipaddress.ip_address(address.ip)
    return (getattr(host, "ipv4_mapped", None) or host).is_loopback


def refuses_another_token(server):
    port = next(each.laddr.port for each in server.net_connections() if each.status == "LISTEN")
    code = f"import distcomp; distcomp.Cluster(address='127.0.0.1:{port}').__enter__()"
    environment = bare_environment(RAY_AUTH_TOKEN="0" * 64)
    tried = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    return b"needs its own token" in tried.stderr.splitlines()[-1]


def test_it_is_private_quiet_and_gone_after_an_error(tmp_path):
    hostile = {"RAY_AUTH_MODE": "disabled", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
    with solving(tmp_path, KILLED=tmp_path / "killed", **hostile) as driver:
        assert driver.stdout.readline() == "ready\n"
        family = driver.children(recursive=True)
        sockets = [each for process in [driver, *family] for each in process.net_connections()]
        assert any(each.status == "LISTEN" for each in sockets)
        assert all(is_loopback(end) for each in sockets for end in (each.laddr, each.raddr) if end)
        watched = (tmp_path / "network").read_text().splitlines()
        unwatched = {each.name() for each in family if f"watching {each.pid}" not in watched}
        assert unwatched == {"gcs_server", "raylet"}
        assert {each.nice() for each in family} == {driver.nice()}
        server = next(each for each in family if each.name() == "gcs_server")
        assert not HAS_TOKENS or refuses_another_token(server)
        print("mine", file=driver.stdin, flush=True)
        ends_cleanly(driver, family, "LookupError('mine')")


@pytest.mark.parametrize(
    ("moment", "number", "ending"),
    [
        ("starting", signal.SIGINT, "KeyboardInterrupt()"),
        ("solving", signal.SIGINT, "KeyboardInterrupt()"),
        ("solving", signal.SIGTERM, "SystemExit(143)"),
        ("solving", signal.SIGHUP, "SystemExit(129)"),
    ],
)
def test_it_is_gone_after_a_signal(tmp_path, moment, number, ending):
    with solving(tmp_path) as driver:
        if moment == "solving":
            assert driver.stdout.readline() == "ready\n"
        while running(driver) and not any(each.name() == "raylet" for each in driver.children()):
            time.sleep(0.02)
        family = driver.children(recursive=True)
        driver.send_signal(number)
        ends_cleanly(driver, family, ending)


def test_a_release_that_is_not_known_to_stay_private_is_refused():
    done = run_python("""
        import psutil
        from distcomp.runtime.engines import ray_internals
        from tests.engines.three_nodes import refusal
        major, minor = ray_internals.version()
        for known in (minor - 1, minor + 1):
            ray_internals.CONFINABLE = ((major, known),) * 2
            print(refusal(workers=1))
        assert not psutil.Process().children()
    """)
    newer, older = done.stdout.splitlines()
    assert newer == older and newer.startswith("ClusterError: distcomp will not start a private")
    assert "`ray start --head`" in newer and "--address auto" in newer
