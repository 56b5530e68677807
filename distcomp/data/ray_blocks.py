"""The blocks of a Ray Dataset. They go from Ray's object store straight to the workers."""

import sys
from typing import Any
from unittest.mock import patch

# Nothing else limits tasks that take no CPU. Each of those that run at once needs a process, which
# takes as long to start as this many blocks take to describe.
BLOCKS_A_PROCESS, MOST_PROCESSES = 200, 8


def is_reference(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("ray"), "ObjectRef", ()))


def is_ray_dataset(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("ray.data"), "Dataset", ()))


def each_block(dataset: Any, describe: Any) -> list[tuple[Any, Any]]:
    """A reference to each block, and what `describe` says of it where it lies."""
    import ray

    # Otherwise blocks come as they finish, and checkpoints need the rows' order.
    with patch.object(dataset.context.execution_options, "preserve_order", True):
        bundles = list(dataset.materialize().iter_internal_ref_bundles())
    # Not to_arrow_refs, whose tasks for pandas blocks would wait for a free CPU.
    references = [each for bundle in bundles for each in bundle.block_refs]
    # Workers of an open Cluster may hold every CPU.
    remote = ray.remote(describe).options(num_cpus=0)
    answers, at_once = [], min(MOST_PROCESSES, 1 + len(references) // BLOCKS_A_PROCESS)
    for start in range(0, len(references), at_once):
        answers += ray.get([remote.remote(each) for each in references[start : start + at_once]])
    return list(zip(references, answers, strict=True))


def applied(function: Any, reference: Any, *arguments: Any) -> Any:
    import ray

    return ray.get(ray.remote(function).options(num_cpus=0).remote(reference, *arguments))


def fetched(reference: Any) -> Any:
    import ray

    return ray.get(reference)
