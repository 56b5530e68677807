import importlib
import shutil
import sys
from contextlib import contextmanager

import pytest

from tests.gpu.cases import STAND_IN


@contextmanager
def _stand_in_imported():
    def take_out():
        names = [name for name in sys.modules if name.split(".")[0] in ("cupy", "cupyx")]
        return {name: sys.modules.pop(name) for name in names}

    real = take_out()
    sys.path.insert(0, str(STAND_IN))
    try:
        yield importlib.import_module("cupy"), importlib.import_module("cupyx.scipy.sparse")
    finally:
        sys.path.remove(str(STAND_IN))
        take_out()
        sys.modules.update(real)


@pytest.fixture
def cupy(monkeypatch):
    """The stand-in, which distcomp finds in place of CuPy."""
    if not shutil.which("g++"):
        pytest.skip("needs g++, to run the kernels on the host")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with _stand_in_imported() as (module, _):
        yield module


@pytest.fixture
def stand_in_modules():
    """The stand-in's two modules, which are no longer in CuPy's place."""
    with _stand_in_imported() as modules:
        return modules
