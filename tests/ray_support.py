"""Real Ray for tests. Registered as a pytest plugin under the name `tests.ray_support`.

`two_workers` is an open `Cluster` for `solve(problem, cluster=two_workers)`. While it is open,
`solve(problem, workers=n)` shares its Ray and pays only for new actors.

A test that needs a Ray of its own calls `run_python` (`from tests.ray_support import run_python`).
In that process, `distcomp.runtime.engines.private.private_ray(cpus, num_gpus=2)` is a context
manager for a local Ray with logical GPUs, whose workers inherit the environment and `sys.path`.
"""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from distcomp.runtime.engines.cluster import Cluster

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def two_workers():
    with Cluster(workers=2) as cluster:
        yield cluster


def python_path(*first):
    """It keeps ours, which is how CI puts an older Ray in front of the installed one."""
    return os.pathsep.join(filter(None, map(str, (*first, ROOT, os.environ.get("PYTHONPATH", "")))))


def bare_environment(**extra):
    """This environment without any setting of Ray's, so that only distcomp's own are at work."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    return {
        **kept,
        "PYTHONPATH": python_path(),
        **{name: str(each) for name, each in extra.items()},
    }


def run_python(code, timeout=240, **environment):
    """Run `code` in a new interpreter, which must succeed, and return the finished process."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=bare_environment(**environment),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done
