"""Ray Datasets, in one script: they need a Ray with free CPUs, which takes long to start."""

import gc
import os
import time
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distcomp as dc
from tests.data.stores import as_if_large, blocks_of, drawn
from tests.ray_support import run_python

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(0.1, 1.0, (600, 3))
Y = np.where(RANDOM.logistic(size=600) < X @ [1, -1, 0.5], "yes", "no")
FRAME = pd.DataFrame(X, columns=list("abc")).assign(y=Y, day=pd.date_range("2020", periods=600))
PARTS = [slice(0, 100), slice(100, 100), slice(100, 450), slice(450, 600)]


def datasets(data):
    def first_comes_last(batch):
        time.sleep(1.0 * (batch["a"][:1] == X[0, 0]).any())
        return {"e": np.column_stack([batch[name] for name in "abc"]), "y": batch["y"]}

    arrow = data.from_arrow([pa.table(FRAME[part]) for part in PARTS])
    tensors = [pd.DataFrame({"e": list(X[part]), "y": Y[part]}) for part in PARTS[::2] + PARTS[3:]]
    return {
        "arrow": arrow,
        "pandas": data.from_pandas([FRAME[part] for part in PARTS]),
        "pandas tensors": data.from_pandas(tensors),
        "lazy tensors": dc.data.from_table(
            arrow.map_batches(first_comes_last, batch_size=None), "y"
        ),
    }


def solve_each(folder):
    import ray.data

    given = datasets(ray.data)
    expected = dc.solve(dc.models.risk_averse(X, Y)).x
    assert_array_equal(given["lazy tensors"].read(0, 600)[0], X)
    with pytest.raises(dc.InputError, match="no dates and Ray Data keeps its blocks in no"):
        dc.models.portfolio(dc.data.from_table(given["pandas tensors"], exclude="y"), half_life=9)
    # The workers take every CPU. The driver may fetch results, but nothing that holds a block.
    with dc.Cluster(2) as cluster, patch.object(ray, "get", without_blocks(ray.get)):
        for name, rows in given.items():
            problem = dc.models.risk_averse(rows, None if "lazy" in name else "y")
            result = dc.solve(problem, cluster=cluster, checkpoint=f"{folder}/{name}")
            assert_allclose(result.x, expected, atol=1e-9)
            assert result.names[:3] == (
                ["e[0]", "e[1]", "e[2]"] if "tensors" in name else list("abc")
            )
        # A checkpoint knows the rows by their values, wherever they lie.
        problem = dc.models.risk_averse(given["pandas"], "y")
        again = dc.solve(problem, cluster=cluster, checkpoint=f"{folder}/arrow")
        assert_allclose(again.x, expected, atol=1e-9)
    blocks = {table.held.hex().encode() for table in given["lazy tensors"].tables}
    assert blocks <= referenced()
    return blocks


def draw_each():
    import ray.data

    for seed in range(int(os.environ.get("DISTCOMP_TEST_DRAWS", "6"))):
        draw = drawn(seed)
        with as_if_large() if seed % 2 else nullcontext():
            draw.check(ray.data.from_arrow(blocks_of(draw, np.random.default_rng(seed))))


def referenced():
    from ray._private.worker import global_worker

    return set(global_worker.core_worker.get_all_reference_counts())


def without_blocks(get):
    def guarded(references, **options):
        found = get(references, **options)
        for each in found if isinstance(found, list) else [found]:
            assert not isinstance(each, pa.Table | pd.DataFrame), "the driver fetched a block"
        return found

    return guarded


def scenario(folder):
    from distcomp.runtime.engines.private import private_ray

    with private_ray(2):
        draw_each()
        with as_if_large():
            blocks, deadline = solve_each(folder), time.monotonic() + 30
        while blocks & referenced():
            assert time.monotonic() < deadline, "the blocks are still pinned"
            gc.collect()
            time.sleep(0.1)


@pytest.mark.slow
def test_blocks_go_to_the_workers_in_order_and_are_released(tmp_path):
    run_python(f"from {__name__} import scenario; scenario({str(tmp_path)!r})", timeout=150)
