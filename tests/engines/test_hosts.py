"""Ray clusters started as an administrator would, inside namespaces that have no way out."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from ray._private.utils import get_num_cpus

import distcomp as dc
from tests.engines.probes import RETURNS, same
from tests.ray_support import ROOT, bare_environment

pytestmark = pytest.mark.skipif(
    not os.environ.get("DISTCOMP_TEST_HOSTS")
    or os.geteuid() != 0
    or not all(map(shutil.which, ("unshare", "ip"))),
    reason="takes minutes: set DISTCOMP_TEST_HOSTS=1, as root, with iproute2",
)


@pytest.fixture
def home():
    # Short, for the sake of the sockets that Ray and ssh put there.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder)


def isolated(script, home, *arguments):
    environment = bare_environment(
        HOME=home,
        RAY_TMPDIR=home,
        RAY_AUTH_TOKEN=secrets.token_hex(32),
        RAY_USAGE_STATS_ENABLED=0,
        RAY_USAGE_STATS_REPORT_URL="disabled",
        PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    )
    namespaces = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]
    command = [*namespaces, "bash", Path(__file__).with_name("hosts") / script, *arguments]
    done = subprocess.run(
        command, env=environment, cwd=ROOT, capture_output=True, text=True, timeout=1200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_solve_across_two_network_namespaces(home):
    code = """if True:
        import os
        import distcomp as dc
        from tests.engines.probes import RETURNS, ask, same, weights
        with dc.Cluster(address="10.200.0.1:6379") as cluster:
            print(*ask(cluster, RETURNS, lambda rows: os.readlink("/proc/self/ns/net")))
            assert same(weights(cluster=cluster), weights())
            array, options = RETURNS.read(0, RETURNS.n_rows)[0], {"method": "scvrg", "tol": 1e-6}
            assert same(weights(array, cluster=cluster, **options), weights(array, **options))
    """
    assert len(set(isolated("two_hosts.sh", home, sys.executable, "-c", code).split())) == 2


def test_the_slurm_job_solves_on_both_nodes(home):
    returns = RETURNS.read(0, 5000)[0]
    np.save(home / "my returns.npy", returns)
    # Each worker takes all the CPUs of a node.
    whole_nodes = ["--workers", "2", "--cpus-per-worker", str(get_num_cpus())]
    command = ["portfolio", home / "my returns.npy", "--json", "--start-timeout", "60"]
    log = isolated("slurm.sh", home, *command, *whole_nodes)
    printed = json.JSONDecoder().raw_decode(log[log.index("{") :])[0]
    expected = dc.solve(dc.models.portfolio(returns)).x
    assert same(np.array(list(printed["weights"].values())), expected)


@pytest.mark.skipif(not all(map(shutil.which, ("sshd", "rsync"))), reason="needs sshd and rsync")
def test_the_launcher_installs_the_checkout_and_runs_what_is_submitted(home):
    returns = RETURNS.read(0, 5000)[0]
    np.save(home / "returns.npy", returns)
    isolated("launcher.sh", home)
    logs = {path.stem: path.read_text() for path in home.glob("*.log")}
    succeeded = {path.stem for path in home.glob("*.code") if int(path.read_text()) == 0}
    assert succeeded == {"submit", "actors", "job", "scaling"}, logs

    def printed(step, opening="{"):
        return json.JSONDecoder().raw_decode(logs[step][logs[step].index(opening) :])[0]

    expected = dc.solve(dc.models.portfolio(returns)).x
    for step in ("submit", "job"):
        assert printed(step)["status"] == "converged"
        assert same(np.array(list(printed(step)["weights"].values())), expected)
    assert {actor["class_name"] for actor in printed("actors", "[")} == {"Worker"}
    assert printed("unconverged")["status"] == "max_passes"
    assert "missing.csv" in logs["bad_job"]
    assert list(home.glob("distcomp/venv/lib/*/site-packages/distcomp/solve.py"))
    assert len(list(home.glob("out/scaling*"))) == 3
