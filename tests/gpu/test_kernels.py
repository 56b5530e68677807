"""The CUDA source: compiled by NVRTC, and run on the host against the CPU's pass."""

from dataclasses import dataclass
from itertools import cycle, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import distcomp as dc
from distcomp.core.batch import Batch
from distcomp.data.source import ArraySource
from distcomp.losses import LOSSES
from distcomp.losses.linear import LinearLoss
from distcomp.losses.negated import Negated
from distcomp.losses.squared import Squared
from distcomp.problems.risk.band import BandPass, Selection
from distcomp.problems.risk.hessian import Lagrangian, RiskGram, Shape
from distcomp.problems.risk.passes import RatesPass, RiskPass
from distcomp.problems.risk.rates import loss_of_class, probability
from distcomp.risks import ENVELOPE_RISKS, MEAN, RISKS
from distcomp.risks.envelope import Threshold
from distcomp.risks.evar import exponential
from distcomp.runtime.engines.cluster import open_engine
from distcomp.runtime.engines.device import on_device
from distcomp.runtime.kernels.cuda import launching, tracing
from distcomp.runtime.kernels.sums import RowFunction, Transform

EVERY_LOSS = [*(kind() for kind in LOSSES.values()), Negated()]
TRANSFORMS = [
    *(kind(0.4).transform(0.2) for kind in RISKS.values()),
    *(ENVELOPE_RISKS[name]().transform(Threshold(0.3, 0.7)) for name in ("cvar", "evar")),
    Transform(RowFunction(loss_of_class, (-1,))),
    Transform(RowFunction(probability), groups=3),
]
DTYPES = [("f8", None), ("f4", None), ("f8", "i4"), ("f4", "i4"), ("i1", None), ("?", None)]
# Turing, Ampere twice, Ada, Hopper, and Blackwell twice.
ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)


def compiled(source, architecture, kind):
    pytest.importorskip("cupy")
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(source, "pass.cu", [], [])
    try:
        # A risk's second derivative is traced too, and left unused.
        options = [f"-arch={kind}_{architecture}", "--std=c++17", "--diag-suppress=177"]
        nvrtc.compileProgram(program, options)
        assert not nvrtc.getProgramLog(program)
        return (nvrtc.getCUBIN if kind == "sm" else nvrtc.getPTX)(program)
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_nvrtc_builds_each_form_for_each_architecture(architecture):
    for dtypes, loss, transform in zip(DTYPES[:4], cycle(EVERY_LOSS), TRANSFORMS[2:], strict=False):
        source = launching.source_of(loss.row_function, transform.function, *dtypes)
        assert b"fused_pass" in compiled(source, architecture, "sm")


def test_nvrtc_builds_every_loss_with_every_transform():
    functions = {each.function.function: each.function for each in TRANSFORMS}.values()
    for (loss, function), dtypes in zip(product(EVERY_LOSS, functions), cycle(DTYPES)):
        source = launching.source_of(loss.row_function, function, *dtypes)
        assert b"fused_pass" in compiled(source, ARCHITECTURES[0], "compute")


def rows(count, width, dtypes, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(count, width)) * (rng.random((count, width)) < 0.5)
    if dtypes[1]:
        # Empty rows, an empty column, and a row that is far longer than the others.
        features *= rng.random((count, width)) < 0.1
        features[count // 2], features[:, 0] = 1.0, 0.0
    features = (3 * features if dtypes[0] == "i1" else features).astype(dtypes[0])
    signs, groups = rng.choice([-1.0, 1.0], count), rng.integers(3, size=count)
    x = rng.normal(size=width + 1) / width**0.5
    return (sparse.csr_array(features) if dtypes[1] else features, signs, groups), x


def assert_same_sums(cupy, arrays, x, loss, transform, weights):
    linear, arrays = LinearLoss(loss, intercept=True), arrays[: 2 + (transform.groups > 1)]
    expected = linear.sums(Batch(arrays, weights), x, transform, fused=False, sizes=True)
    there = Batch(
        on_device(ArraySource(*arrays), "cuda").arrays,
        None if weights is None else cupy.asarray(weights),
    )
    before = cupy.calls["kernel"]
    found = linear.sums(there, x, transform, fused=False, sizes=True)
    assert cupy.calls["kernel"] > before
    found = found._replace(losses=found.losses.get())
    unfit = {"targets", "values"} if transform.function.function is exponential else {"targets"}
    for name in set(expected._fields) - unfit:
        wanted = getattr(expected, name)
        size = np.abs(wanted).max()
        assert_allclose(getattr(found, name), wanted, rtol=1e-11, atol=1e-13 * size, err_msg=name)
    signs = arrays[1]
    targets = signs.min(), signs.max(), np.average(signs, weights=weights)
    assert_allclose(found.targets, targets, atol=1e-14)


@pytest.mark.parametrize(
    ("transform", "loss", "dtypes"), list(zip(2 * TRANSFORMS, cycle(EVERY_LOSS), cycle(DTYPES[:5])))
)
def test_each_loss_and_transform_matches_the_cpu(cupy, transform, loss, dtypes):
    weights = np.random.default_rng(1).exponential(size=700)
    for each in (None, weights):
        assert_same_sums(cupy, *rows(700, 9, dtypes), loss, transform, each)


@pytest.mark.parametrize("dtypes", DTYPES)
@pytest.mark.parametrize(("count", "width"), [(1, 1), (3, 2), (129, 100), (70, 300), (9, 7000)])
def test_each_shape_matches_the_cpu(cupy, count, width, dtypes):
    for transform in TRANSFORMS[0], TRANSFORMS[-1]:
        assert_same_sums(cupy, *rows(count, width, dtypes), Squared(), transform, None)


@pytest.mark.parametrize("dtypes", DTYPES[::2][:2])
def test_exponentials_that_would_overflow_take_a_second_attempt(cupy, dtypes):
    arrays, x = rows(300, 9, dtypes)
    steep = RISKS["entropic"](1000.0).transform(0.0)
    assert_same_sums(cupy, arrays, x, Squared(), steep, None)
    assert cupy.calls["entries read"] == 2 * (arrays[0].nnz if dtypes[1] else arrays[0].size)


def test_the_emulator_notices_each_missing_barrier(cupy, monkeypatch):
    arrays, x = rows(600, 100, DTYPES[0])
    parts = launching._body().split("__syncthreads();")
    for gone in range(1, len(parts)):
        body = "__syncthreads();".join(parts[:gone]) + "__syncthreads();".join(parts[gone:])
        monkeypatch.setattr(launching, "_body", lambda body=body: body)
        with pytest.raises(AssertionError, match="Not equal"):
            assert_same_sums(cupy, arrays, x, Squared(), TRANSFORMS[0], None)


@pytest.mark.parametrize("name", tracing.FORMULAS)
def test_each_ufunc_is_traced(name):
    ufunc = getattr(np, name)
    function = RowFunction(lambda a, b: (ufunc(*(a, b)[: ufunc.nin]), np.inf))
    assert "v0 = " in tracing.traced("f", function)


def test_the_formulas_are_numpys(cupy):
    def every(score, target):
        found = np.where(~(score > 0) | (target > 0) & (score < -1), score, 2.0)
        for place, name in enumerate(tracing.FORMULAS):
            if name not in ("invert", "bitwise_and", "bitwise_or"):
                ufunc = getattr(np, name)
                first = 0.2 + score * score if name[:3] in ("log", "sqr", "pow") else score
                found += ufunc(*(first, 0.5 * target)[: ufunc.nin]) * (1.0 + place)
        return found, score

    assert_same_sums(cupy, *rows(300, 4, DTYPES[0]), Negated(), Transform(RowFunction(every)), None)


def passes(arrays, x):
    linear = LinearLoss(LOSSES["logistic"](), True, 0)
    for kind in RISKS.values():
        for aversion in (1e-4, 0.5):
            yield RiskPass(linear, kind(aversion), x, 0.1, False, finds_ranges=True), arrays[:2]
    for kind in ENVELOPE_RISKS.values():
        selection = Selection(Threshold(0.3, 0.7), 50, 1.0)
        yield BandPass(linear, kind(), x, selection, False, True), arrays[:2]
    yield (
        RatesPass(dc.models.neyman_pearson(*arrays[:2], 0.3).goal.rates, x, False, True),
        arrays[:2],
    )
    yield RatesPass(dc.models.fair_classifier(*arrays, 0.1).goal.rates, x, False, True), arrays


@pytest.mark.parametrize("weighted", ["no", "yes", "with zeros"])
@pytest.mark.parametrize("dtypes", DTYPES[1:3])
def test_a_pass_reads_the_rows_once_and_waits_at_most_twice(cupy, monkeypatch, dtypes, weighted):
    monkeypatch.setattr("distcomp.runtime.engines.shard.GPU_BLOCK_BYTES", 1)
    monkeypatch.setattr("distcomp.core.tasks.Task.block_bytes", 1000)
    arrays, x = rows(900, 12, dtypes)
    weights = np.arange(900) % 3 + (weighted != "with zeros")
    features = arrays[0][weights > 0]
    for task, used in passes(arrays, x):
        source = dc.models.inputs.weighted(
            ArraySource(*used), None if weighted == "no" else weights, ""
        )
        with open_engine(device="cuda") as engine:
            engine.reduce(source, task)
            cupy.calls.clear()
            engine.reduce(source, task)
        calls = cupy.calls.copy()
        assert calls.pop("entries read") == (features.nnz if dtypes[1] else features.size)
        assert calls["copy to host"] <= 2 and calls["copy to device"] <= 2
        assert calls["kernel"] == 1 + (
            task.risk.name in ("entropic", "evar") if hasattr(task, "risk") else 0
        )
        assert calls.total() < 50


def test_a_hessian_is_a_gather_and_one_matrix_product(cupy):
    arrays, x = rows(40_000, 12, DTYPES[0])
    linear = LinearLoss(LOSSES["logistic"](), True, 0)
    shape = Shape(RISKS["semivariance"](), 0.5, 0.2, 0.1, 1.0, 0.0)
    task = RiskGram(linear, x, True, Lagrangian(1.0, (shape,)), x)
    source, sample = ArraySource(*arrays[:2]), np.arange(0, 40_000, 2)
    with open_engine() as engine:
        expected = engine.reduce(source, task, sample).arrays
    with open_engine(device="cuda") as engine:
        engine.gather(source, sample[:1])
        cupy.calls.clear()
        found = engine.reduce(source, task, sample).arrays
    # The other product is that of the scores.
    assert (cupy.calls["matmul"], cupy.calls["copy to host"]) == (2, 1)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-14)


def test_a_loss_that_cannot_be_traced_runs_in_array_code(cupy):
    @dataclass(frozen=True)
    class Awkward(Squared):
        @staticmethod
        def value_and_slope(score, target):
            return Squared.value_and_slope(score.astype(float), target)

    arrays, x = rows(50, 3, DTYPES[0])
    source = dc.models.inputs.weighted(ArraySource(*arrays[:2]), np.arange(50) % 2, "")
    means = []
    for loss, kernels in ((Awkward(), 0), (Squared(), 1)):
        with open_engine(device="cuda") as engine:
            means.append(engine.reduce(source, RiskPass(LinearLoss(loss, True), MEAN, x, 0, False)))
        assert cupy.calls["kernel"] == kernels
    assert_allclose(means[0][0].gradient, means[1][0].gradient, rtol=1e-11)
