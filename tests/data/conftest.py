import pytest

from tests.data.stores import as_if_large


@pytest.fixture
def large():
    with as_if_large():
        yield
