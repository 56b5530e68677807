from unittest.mock import patch

import pytest

import distcomp as dc


@pytest.fixture(scope="package")
def three_in_a_tree(two_workers):
    """Three workers of which the second leads the third, as happens past sixteen workers."""
    with patch("distcomp.runtime.engines.tree.FAN_OUT", 2), dc.Cluster(workers=3) as cluster:
        yield cluster


@pytest.fixture(params=["in_process", "two_workers", "three_in_a_tree"])
def cluster(request):
    if request.param != "in_process":
        yield request.getfixturevalue(request.param)
        return
    with dc.Cluster() as cluster:
        yield cluster
