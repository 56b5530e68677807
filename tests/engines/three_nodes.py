"""A user's Ray whose nodes come and go. Prints what happens on it as one JSON object."""

import io
import json
import logging
import os
import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, redirect_stderr, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from unittest.mock import patch

import numpy as np
import ray
from ray.cluster_utils import Cluster

import distcomp as dc
from distcomp import cli
from distcomp.runtime.engines import pool, ray_internals, recruiting
from distcomp.runtime.engines.private import private_environment
from tests.engines.probes import (
    RETURNS,
    Trap,
    Trapped,
    ask,
    weights,
    worker_pids,
)
from tests.ray_support import python_path, run_python

HAS_TOKENS = ray_internals.version() >= (2, 52)
# For what should take a second or two.
DEADLINE_SECONDS = 60
QUICK_TO_NOTICE = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 500,
    "health_check_failure_threshold": 4,
}


def nodes_of(cluster):
    return ask(cluster, RETURNS, lambda rows: ray.get_runtime_context().get_node_id())


def refusal(**settings):
    try:
        with dc.Cluster(**settings):
            return None
    except dc.DistcompError as error:
        return f"{type(error).__name__}: {error}"


def lose_a_node(nodes, cluster, folder):
    """Remove a node while a worker is held in a snapshot, and return the change in the solution."""
    undisturbed = weights(cluster=cluster)
    pids = dict(zip(nodes_of(cluster), worker_pids(cluster), strict=True))
    small = [each for each in ray.nodes() if each["Resources"].get("CPU") == 1]
    chosen = next(each["NodeID"] for each in small if each["NodeID"] in pids)
    victim = next(each for each in nodes.worker_nodes if each.node_id == chosen)
    removed = Path(folder, f"{victim.node_id}-removed")

    def hold():
        while not removed.exists():
            time.sleep(0.02)

    trap = Trap(Path(folder, victim.node_id), "over_block", hold)

    def remove():
        while not trap.sprung:
            time.sleep(0.02)
        nodes.remove_node(victim, allow_graceful=False)
        # A worker outlives its node's daemon by a moment, but would not outlive its machine.
        with suppress(ProcessLookupError):
            os.kill(pids[victim.node_id], signal.SIGKILL)
        removed.touch()

    threading.Thread(target=remove, daemon=True).start()
    change = np.abs(weights(Trapped(RETURNS, trap), cluster=cluster) - undisturbed).max()
    return {"change": change, "workers": len(nodes_of(cluster))}


def until(condition):
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)


def grown_to(size, cluster):
    until(lambda: len(nodes_of(cluster)) >= size)
    change = np.abs(weights(cluster=cluster) - weights()).max()
    return {"change": change, "workers": len(nodes_of(cluster))}


def while_starting(nodes):
    """The head has no CPUs. Nodes are added by this thread, since they end with their thread."""
    seen, log = {}, io.StringIO()
    logging.getLogger("distcomp").addHandler(logging.StreamHandler(log))
    with ExitStack() as stack, ThreadPoolExecutor() as aside:
        stack.enter_context(patch.object(recruiting, "NOTICE_SECONDS", 0))
        opening = aside.submit(stack.enter_context, dc.Cluster(address=nodes.address))
        until(log.tell)
        seen["notice"] = log.getvalue()
        nodes.add_node(num_cpus=2)
        cluster = opening.result()
        seen["first node"] = len(nodes_of(cluster))
        for _ in range(2):
            nodes.add_node(num_cpus=1)
        seen["later nodes"] = grown_to(4, cluster)
    return seen


def while_connected(nodes, folder):
    seen = {"back to back": [workers_chosen(nodes.address) for _ in range(2)]}
    seen["other address"] = refusal(address="127.0.0.1:1")
    # Never contacted: an address of the range that is set aside for examples.
    seen["other host"] = refusal(address=nodes.address.replace("127.0.0.1", "192.0.2.1"))
    with redirect_stderr(io.StringIO()) as errors:
        cli.main(["demo", "--workers", "1", "--cpus-per-worker", "8", "--start-timeout", "1"])
    seen["too large"] = errors.getvalue().splitlines()[-1]
    with dc.Cluster(workers=3) as cluster:
        seen["nodes used"] = len(set(nodes_of(cluster)))
        started = time.monotonic()
        seen["beside others"] = [workers_chosen(nodes.address), time.monotonic() - started]
        seen["with room"] = lose_a_node(nodes, cluster, folder)
        with patch.object(pool, "REPLACE_SECONDS", 1):
            seen["without room"] = lose_a_node(nodes, cluster, folder)
        nodes.add_node(num_cpus=1)
        seen["room again"] = grown_to(3, cluster)
    seen["still initialised"] = ray.is_initialized()
    until(lambda: ray.available_resources().get("CPU") == ray.cluster_resources()["CPU"])
    return seen


def from_another_process(address, folder, token):
    """Ray reads its token once in a process, and this one has none of our other settings."""
    guard, record = Path(__file__).with_name("network_guard"), Path(folder, "network")
    done = run_python(
        f"from tests.engines.three_nodes import refusal; print(refusal(address={address!r}))",
        PYTHONPATH=python_path(guard),
        NETWORK_RECORD=record,
        RAY_AUTH_MODE="token",
        RAY_AUTH_TOKEN=token,
    )
    assert "refused" not in record.read_text()
    return done.stdout.strip()


def by_joining(nodes, folder):
    seen = {"loopback": from_another_process(nodes.address, folder, os.environ["RAY_AUTH_TOKEN"])}
    if HAS_TOKENS:
        seen["wrong token"] = from_another_process(nodes.address, folder, "0" * 64)
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as other:
        threading.Thread(target=other.handle_request, daemon=True).start()
        seen["not ray"] = refusal(address=f"127.0.0.1:{other.server_port}")
    with dc.Cluster(address=nodes.address, cpus_per_worker=2) as cluster:
        seen["chosen"] = ask(
            cluster, RETURNS, lambda rows: ray.get_runtime_context().get_assigned_resources()["CPU"]
        )
    seen["connected afterwards"] = ray.is_initialized()

    with patch.dict(os.environ, PYTHONPATH=python_path(Path(__file__).with_name("uninstalled"))):
        nodes.add_node(num_cpus=3)
    seen["not installed"] = refusal(workers=1, address=nodes.address, cpus_per_worker=3)
    return seen


def observe(nodes, folder):
    ray.init(nodes.address, log_to_driver=False)
    seen = while_starting(nodes) | while_connected(nodes, folder)
    ray.shutdown()
    return seen | by_joining(nodes, folder)


def workers_chosen(address):
    with dc.Cluster(address=address) as cluster:
        return len(worker_pids(cluster))


def main():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, ray_internals.confined():
        os.environ.update(private_environment(), RAY_TMPDIR=folder)
        head = {"num_cpus": 0, "include_dashboard": False, "_system_config": QUICK_TO_NOTICE}
        nodes = Cluster(initialize_head=True, head_node_args=head)
        try:
            with ray_internals.silenced():
                print(json.dumps(observe(nodes, folder)))
        finally:
            ray.shutdown()
            nodes.shutdown()
