import os
from pathlib import Path

import pytest

pytest_plugins = ["tests.ray_support"]


@pytest.fixture(scope="session")
def real_data():
    """The folder of published data sets and reference optima, which the project does not ship."""
    folder = os.environ.get("DISTCOMP_TEST_DATA")
    if not folder:
        pytest.skip("set DISTCOMP_TEST_DATA to the folder of real data")
    return Path(folder)
