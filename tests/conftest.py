import os
from collections import defaultdict
from pathlib import Path

import pytest

from distcomp.runtime.engines.threads import single_threaded_blas

pytest_plugins = ["tests.ray_support"]
# These start Ray, compile much, or read large files.
SLOW_FOLDERS = {"autodiff", "engines", "gpu"}
SLOW_FIXTURES = {"two_workers", "real_data", "library"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="two cases of each test that is not slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    cases = defaultdict(list)
    for item in items:
        is_slow = item.path.parent.name in SLOW_FOLDERS or SLOW_FIXTURES & set(item.fixturenames)
        if not (is_slow or item.get_closest_marker("slow")):
            cases[item.path, item.originalname].append(item)
    kept = {item for each in cases.values() for item in (each[0], each[-1])}
    config.hook.pytest_deselected(items=[each for each in items if each not in kept])
    items[:] = [each for each in items if each in kept]


@pytest.fixture(scope="session")
def real_data():
    """The folder of published data sets and reference optima, which the project does not ship."""
    folder = os.environ.get("DISTCOMP_TEST_DATA")
    if not folder:
        pytest.skip("set DISTCOMP_TEST_DATA to the folder of real data")
    return Path(folder)


@pytest.fixture
def large():
    """Small files are then left to the workers, as large ones are."""
    from tests.data.stores import as_if_large

    with as_if_large():
        yield


@pytest.fixture(scope="session", autouse=True)
def quiet_blas():
    """On a busy machine, spinning BLAS threads slow the peer solvers many times over."""
    with single_threaded_blas():
        yield
