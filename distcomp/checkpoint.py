"""Save a solve's progress after each epoch, and take it up again in the same solve only."""

import os
from dataclasses import dataclass
from typing import Any

from distcomp.arrays import Vector
from distcomp.errors import InputError
from distcomp.methods.method import Method
from distcomp.problem import Problem
from distcomp.progress import Progress
from distcomp.run import Run
from distcomp.storage.atomic import check_writable
from distcomp.storage.format import Format
from distcomp.storage.identity import agree, parameters, problem_identity


@dataclass(frozen=True)
class SavedSolve:
    identity: dict[str, Any]
    max_passes: float
    progress: Progress


CHECKPOINT_FORMAT = Format("checkpoint", 1, SavedSolve)


class Checkpoint:
    """Made before any worker starts, so that a bad path or file costs no time."""

    def __init__(self, path: str | os.PathLike[str], seed: int) -> None:
        self._path, self._seed = CHECKPOINT_FORMAT.checked(path), seed
        check_writable(self._path)
        self._saved = CHECKPOINT_FORMAT.read(self._path) if os.path.exists(self._path) else None
        self._identity: dict[str, Any]
        self._max_passes: float

    def resume(
        self, run: Run, given: Problem, method: Method[Any], start: Vector | None
    ) -> Progress | None:
        """The saved progress, with `run` as it was then; None if nothing was saved yet."""
        saved, self._saved, self._max_passes = self._saved, None, run.max_passes
        self._identity = {
            "method": method.name,
            "method parameters": parameters(method),
            "seed": self._seed,
            "tol": run.tol,
            **problem_identity(run, given, start),
        }
        if saved is None:
            return None
        self._check_same_solve(saved)
        progress = saved.progress
        # The run's levels count into the tally that they were made with.
        vars(run.tally).update(vars(progress.tally))
        progress.tally, run.last_snapshot = run.tally, progress.latest.at
        run.snapshot_rows, run.rng.bit_generator.state = progress.snapshot_rows, progress.generator
        return progress

    def save(self, progress: Progress) -> None:
        CHECKPOINT_FORMAT.write(self._path, SavedSolve(self._identity, self._max_passes, progress))

    def _check_same_solve(self, saved: SavedSolve) -> None:
        for aspect, then in saved.identity.items():
            now = self._identity.get(aspect)
            if not agree(then, now):
                values = f" ({then}, now {now})" if isinstance(now, str | int | float) else ""
                raise InputError(
                    f"checkpoint {self._path} is from a solve that differs in its {aspect}"
                    f"{values}; delete it or give another path"
                )
        if self._max_passes < saved.max_passes:
            raise InputError(
                f"checkpoint {self._path} is from a solve with max_passes={saved.max_passes:g}, "
                "which may be raised but not lowered; delete it or give another path"
            )
