import os
from pathlib import Path

import pytest

from distcomp.runtime.engines.threads import single_threaded_blas

pytest_plugins = ["tests.ray_support"]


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
