"""Save a solve's progress after each epoch, and take it up again in the same solve only."""

import os
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError
from distcomp.core.snapshot import Snapshot
from distcomp.driver.checkpoint_1 import from_version_1, identity_of_version_1, is_from_version_1
from distcomp.driver.checkpoint_2 import (
    from_version_2,
    identity_of_version_2,
    is_mandate_of_version_2,
)
from distcomp.driver.identity import agree, changed_fields, problem_identity, without_weights
from distcomp.driver.progress import Checked, Progress
from distcomp.methods.method import Method, State, Verdict
from distcomp.problems.problem import Problem
from distcomp.result import Record
from distcomp.runtime.storage.atomic import check_writable
from distcomp.runtime.storage.format import Format
from distcomp.runtime.storage.records import as_plain, from_plain
from distcomp.solver.model import Model, model_at
from distcomp.solver.run import Run, Tally


@dataclass(frozen=True)
class SavedPoint:
    x: Vector
    verdict: Verdict


@dataclass(frozen=True)
class SavedSolve:
    """The format. A change to these fields, or to those of their records, needs a new version."""

    identity: dict[str, Any]
    max_passes: float
    latest: SavedPoint
    best: SavedPoint
    history: list[Record]
    tally: Tally
    snapshot_rows: int
    generator: dict[str, Any]
    # What can be rebuilt from the points, and so may change freely between releases.
    scratch: dict[str, Any]


def upgraded(data: dict[str, Any], version: int) -> dict[str, Any]:
    return from_version_1(data) if version == 1 else from_version_2(data)


CHECKPOINT_FORMAT = Format("checkpoint", 3, SavedSolve, upgraded)


class Checkpoint:
    """Made before any worker starts, so that a bad path or file costs no time."""

    def __init__(self, path: str | os.PathLike[str], seed: int) -> None:
        self._path, self._seed = CHECKPOINT_FORMAT.checked(path), seed
        check_writable(self._path)
        self._saved = CHECKPOINT_FORMAT.read(self._path) if os.path.exists(self._path) else None
        self._identity: dict[str, Any]
        self._running: str

    def resume(
        self,
        run: Run,
        given: Problem,
        asked: Method[Any],
        method: Method[Any],
        start: Vector | None,
    ) -> Progress | None:
        """The saved progress, with `run` as it was then; None if nothing was saved yet."""
        saved, self._saved, self._running = self._saved, None, method.name
        self._identity = {
            "method": asked.name,
            "method parameters": changed_fields(asked),
            "seed": self._seed,
            "tol": run.tol,
            **problem_identity(run, given, start),
        }
        if saved is None:
            return None
        self._check_same_solve(saved, run)
        run.tally.rows, run.tally.differenced = saved.tally.rows, saved.tally.differenced
        # A mandate has more levels than it had in version 2.
        for now, then in zip(*map(_calls, (run.tally, saved.tally)), strict=True):
            now[: len(then)] = then[: len(now)]
        run.snapshot_rows = saved.snapshot_rows

        def whole(at: Snapshot) -> Snapshot:
            return at if at.levels else run.snapshot(at.x)

        def kept(name: str, kind: type) -> Any:
            return _each_snapshot(_kept(saved, name, kind), whole)

        with run.uncounted():
            latest, best = (
                Checked(kept(name, Snapshot) or run.snapshot(point.x), point.verdict)
                for name, point in (("latest", saved.latest), ("best", saved.best))
            )
            # On another engine, "auto" may choose another method.
            same = saved.scratch.get("method", asked.name) == method.name
            state = (kept("state", State) if same else None) or method.init(run, latest.at)
            model = kept("model", Model)
            if model is None and method.verdict(run, state, latest.at) is None:
                model = model_at(run, None, latest.at)
        run.rng.bit_generator.state = saved.generator
        return Progress(state, latest, best, model, saved.history)

    def save(self, run: Run, progress: Progress) -> None:
        latest, best = progress.latest, progress.best
        scratch = {
            "latest": latest.at,
            "best": best.at,
            "state": progress.state,
            "model": progress.model,
            "method": self._running,
        }
        saved = SavedSolve(
            self._identity,
            run.max_passes,
            SavedPoint(latest.at.x, latest.verdict),
            SavedPoint(best.at.x, best.verdict),
            progress.history,
            run.tally,
            run.snapshot_rows,
            dict(run.rng.bit_generator.state),
            {name: as_plain(_each_snapshot(each, _stored)) for name, each in scratch.items()},
        )
        CHECKPOINT_FORMAT.write(self._path, saved)

    def _check_same_solve(self, saved: SavedSolve, run: Run) -> None:
        identity = self._identity
        if is_from_version_1(saved.identity):
            identity = identity_of_version_1(identity)
        if is_mandate_of_version_2(saved.identity):
            identity = identity_of_version_2(identity, saved.identity)
        for aspect, then in ({"mandate": None} | saved.identity).items():
            now = identity.get(aspect)
            if not (agree(then, now) or (aspect == "data" and _reweighs_alike(run, saved, now))):
                values = f" ({then}, now {now})" if isinstance(now, str | int | float) else ""
                raise InputError(
                    f"checkpoint {self._path} is from a solve that differs in its {aspect}"
                    f"{values}; delete it or give another path"
                )
        if run.max_passes < saved.max_passes:
            raise InputError(
                f"checkpoint {self._path} is from a solve with max_passes={saved.max_passes:g}, "
                "which may be raised but not lowered; delete it or give another path"
            )


def _calls(tally: Tally) -> tuple[list[int], list[int]]:
    return tally.values, tally.jacobians


def _reweighs_alike(run: Run, saved: SavedSolve, data: Any) -> bool:
    """Weights that a formula gives round differently on each kind of processor, and so hash
    differently. They are the same if the saved point has the objective that it had.
    """
    sources, then = run.problem.sources, saved.identity["data"]
    if not (len(sources) == 1 and sources[0].weights and sources[0].weights.is_computed):
        return False
    if not agree(list(map(without_weights, then)), list(map(without_weights, data))):
        return False
    with run.uncounted():
        objective = run.snapshot(saved.latest.x).objective
    return agree(np.array(objective), np.array(saved.history[-1].objective))


def _kept(saved: SavedSolve, name: str, kind: type) -> Any:
    """None where that scratch is missing, or has the fields of another release."""
    try:
        return from_plain(kind, saved.scratch.get(name))
    except TypeError:
        return None


def _stored(at: Snapshot) -> Snapshot:
    """Sparse Jacobians and operators are left out, and found again on resuming."""
    return at if at.all_dense else replace(at, levels=[])


def _each_snapshot(value: Any, change: Callable[[Snapshot], Snapshot]) -> Any:
    if isinstance(value, Snapshot):
        return change(value)
    if not is_dataclass(value) or isinstance(value, type):
        return value
    old = {field.name: getattr(value, field.name) for field in fields(value)}
    new = {name: _each_snapshot(each, change) for name, each in old.items()}
    return value if all(new[name] is old[name] for name in old) else replace(value, **new)
