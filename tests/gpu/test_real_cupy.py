"""These need CuPy itself. Those that check the stand-in against it need no GPU."""

from contextlib import suppress
from operator import attrgetter

import numpy as np
import pytest
from numpy.testing import assert_allclose

import distcomp as dc
from tests.gpu.cases import FORMS, MODELS, X, assert_matches_the_cpu
from tests.storage.interrupting import interrupt

real = pytest.importorskip("cupy")
real_sparse = pytest.importorskip("cupyx.scipy.sparse")
CudaError = real.cuda.runtime.CUDARuntimeError

GPUS = 0
with suppress(CudaError):
    GPUS = real.cuda.runtime.getDeviceCount()
needs_gpu = pytest.mark.skipif(not GPUS, reason="needs a GPU")
needs_no_gpu = pytest.mark.skipif(GPUS > 0, reason="needs a machine without a GPU")


def test_cupy_has_every_name_of_the_stand_in(stand_in_modules):
    cupy, sparse = stand_in_modules
    cuda = ["cuda.runtime.getDeviceCount", "cuda.memory.OutOfMemoryError", "cuda.Device"]
    for name in [*cupy.FUNCTIONS, *cupy.UFUNCS, *cuda, "abs", "asarray", "RawKernel"]:
        assert callable(attrgetter(name)(real))
    special = {"__matmul__", "__rmatmul__", "__getitem__", "__len__"}
    for ours, theirs in [
        (cupy.ndarray, real.ndarray),
        (sparse.csr_array, real_sparse.csr_array),
        (sparse._Sparse, real_sparse.csc_array),
    ]:
        offered = {name for name in dir(ours) if name[0] != "_" or name in special}
        # These are set on each instance.
        assert offered - {"data", "indices", "indptr"} <= set(dir(theirs))


@needs_no_gpu
def test_numpy_ufuncs_reach_cupys_kernels_and_conversion_is_refused(stand_in_modules):
    # An array over no real memory: whatever would launch a kernel fails for want of a driver.
    memory = real.cuda.MemoryPointer(real.cuda.UnownedMemory(4096, 24, None, device_id=0), 0)
    array = real.ndarray((3,), np.float64, memory)
    for name in stand_in_modules[0].UFUNCS:
        ufunc = getattr(np, name)
        # A product needs cuBLAS first.
        with pytest.raises((CudaError, ImportError) if name == "matmul" else CudaError):
            ufunc(*[array] * ufunc.nin)
    with pytest.raises(CudaError):
        np.float64(2) * array
    with pytest.raises(TypeError, match="Implicit conversion"):
        np.asarray(array)
    assert not hasattr(array, "nnz")


@needs_no_gpu
def test_a_missing_gpu_is_explained():
    with pytest.raises(dc.InputError, match="found no GPU"):
        dc.solve(dc.models.portfolio(X), device="cuda")


@needs_gpu
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("model", MODELS)
def test_models_match_the_cpu(model, form):
    assert_matches_the_cpu(MODELS[model](FORMS[form]), {"device": "cuda"})


@needs_gpu
@pytest.mark.parametrize("form", ["dense", "csr"])
def test_a_checkpoint_from_a_gpu_actor_resumes_on_the_cpu(form, tmp_path):
    problem, options = MODELS["portfolio variance"](FORMS[form]), {"method": "scvrg", "tol": 1e-6}
    interrupt(problem, tmp_path / "saved", 2, workers=1, device="cuda", **options)
    resumed = dc.solve(problem, checkpoint=tmp_path / "saved", **options)
    assert_allclose(resumed.x, dc.solve(problem, **options).x, atol=1e-8)
