"""A user's Ray of a head and two other nodes. Prints what happens on it as one JSON object."""

import json
import os
import signal
import socket
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import ray
from ray.cluster_utils import Cluster

import distcomp as dc
from distcomp.engines import pool, ray_internals
from distcomp.engines.private import private_environment
from tests.engines.probes import RETURNS, Trap, Trapped, ask, weights, worker_pids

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
    victim = next(each for each in nodes.worker_nodes if each.node_id in pids)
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


def observe(nodes, folder):
    seen, token = {}, os.environ["RAY_AUTH_TOKEN"]
    os.environ["RAY_AUTH_TOKEN"] = "0" * 64
    seen["wrong token"] = refusal(workers=1, address=nodes.address)
    os.environ["RAY_AUTH_TOKEN"] = token
    with socket.create_server(("127.0.0.1", 0)) as other:
        seen["not ray"] = refusal(address=f"127.0.0.1:{other.getsockname()[1]}")

    with dc.Cluster(address=nodes.address, cpus_per_worker=2) as cluster:
        seen["chosen"] = ask(
            cluster, RETURNS, lambda rows: ray.get_runtime_context().get_assigned_resources()["CPU"]
        )
    seen["connected afterwards"] = ray.is_initialized()

    with ray_internals.silenced():
        ray.init(nodes.address, log_to_driver=False)
        seen["back to back"] = [workers_chosen(nodes.address) for _ in range(2)]
        seen["other address"] = refusal(address="127.0.0.1:1")
        seen["too large"] = refusal(workers=1, cpus_per_worker=8, start_timeout=1)
        with dc.Cluster(workers=3) as cluster:
            seen["nodes used"] = len(set(nodes_of(cluster)))
            seen["with room"] = lose_a_node(nodes, cluster, folder)
            pool.REPLACE_SECONDS = 1
            seen["without room"] = lose_a_node(nodes, cluster, folder)
        seen["still initialised"] = ray.is_initialized()
        while ray.available_resources().get("CPU") != ray.cluster_resources()["CPU"]:
            time.sleep(0.05)
        ray.shutdown()
    return seen


def workers_chosen(address):
    with dc.Cluster(address=address) as cluster:
        return len(worker_pids(cluster))


def main():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, ray_internals.confined():
        os.environ.update(private_environment(), RAY_TMPDIR=folder)
        head = {"num_cpus": 2, "include_dashboard": False, "_system_config": QUICK_TO_NOTICE}
        nodes = Cluster(initialize_head=True, head_node_args=head)
        try:
            for _ in range(2):
                nodes.add_node(num_cpus=1)
            print(json.dumps(observe(nodes, folder)))
        finally:
            ray.shutdown()
            nodes.shutdown()
