from types import SimpleNamespace

import pytest

from tests.gpu.conftest import cupy  # noqa: F401


@pytest.fixture(params=["jax", "torch"])
def library(request):
    """Its name, and its module of array functions."""
    module = pytest.importorskip("jax.numpy" if request.param == "jax" else "torch")
    return SimpleNamespace(name=request.param, xp=module)
