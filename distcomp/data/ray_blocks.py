"""The blocks of a Ray Dataset. They go from Ray's object store straight to the workers."""

import sys
from typing import Any

# Nothing else limits tasks that take no CPU, and each needs a process.
AT_ONCE = 4


def is_reference(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("ray"), "ObjectRef", ()))


def is_ray_dataset(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("ray.data"), "Dataset", ()))


def each_block(dataset: Any, describe: Any) -> list[tuple[Any, Any]]:
    """A reference to each block, and what `describe` says of it where it lies."""
    import ray

    references = dataset.materialize().to_arrow_refs()
    # Workers of an open Cluster may hold every CPU.
    remote = ray.remote(describe).options(num_cpus=0)
    answers = []
    for start in range(0, len(references), AT_ONCE):
        answers += ray.get([remote.remote(each) for each in references[start : start + AT_ONCE]])
    return list(zip(references, answers, strict=True))


def fetched(reference: Any) -> Any:
    import ray

    return ray.get(reference)
