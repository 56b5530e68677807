"""A risk of a user's own losses, in parameters of the user's own form."""

from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.snapshot import Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import TYPICAL_ROWS, Reader
from distcomp.losses.autodiff import AutodiffLosses
from distcomp.problems.problem import Problem
from distcomp.problems.risk.envelope import BandSnapshot, EnvelopeOfLosses
from distcomp.problems.risk.risk import RiskOfLosses
from distcomp.problems.risk.row_losses import NarrowRisk
from distcomp.runtime.autodiff.backend import Backend, Structure, backend_named


def flattened(backend: Backend, parameters: Any) -> tuple[Vector, Structure]:
    is_listed = isinstance(parameters, list | tuple) and all(map(np.isscalar, parameters))
    try:
        names, leaves, tree = backend.flattened(np.array(parameters) if is_listed else parameters)
        if any(each.dtype.kind not in "biufV" for each in leaves):
            raise TypeError
        x = np.concatenate([each.astype(np.float64).ravel() for each in leaves])
    except (TypeError, ValueError):
        raise InputError(
            'x0 must be an array of numbers, a tree of such arrays, or with autodiff="torch" a '
            "module that has parameters to train"
        ) from None
    return x, Structure(tuple(names), tuple(each.shape for each in leaves), tree)


class OwnLosses(Problem):
    source: Source
    own: AutodiffLosses
    library: str
    structure: Structure

    def unflatten(self, x: Any) -> Any:
        """A result, or its `x`, in the form of `x0`. A module is a copy."""
        vector = np.array(getattr(x, "x", x), dtype=np.float64)
        if vector.shape != (self.dimension,):
            raise InputError(f"x has shape {vector.shape}, expected ({self.dimension},)")
        return backend_named(self.library).rebuilt(self.structure, vector)

    def point(self, x: Any) -> Vector:
        if isinstance(x, np.ndarray) and x.ndim == 1:
            return super().point(x)
        vector, structure = flattened(backend_named(self.library), x)
        if structure.shapes == (vector.shape,) and structure.names == ("",):
            return super().point(vector)
        given = dict(zip(structure.names, structure.leaves(vector), strict=True))
        wanted = dict(zip(self.structure.names, self.structure.shapes, strict=True))
        if {name: each.shape for name, each in given.items()} == wanted:
            x = np.concatenate([given[name].ravel() for name in wanted])
        elif not hasattr(x, "keys") or set(x) != set(self.names or ()):
            raise InputError("x0 must be flat, or have the form that the model was built with")
        return super().point(x)

    def prepare(self, reader: Reader, presolve: bool) -> Problem:
        with reader.uncounted():
            rows = reader.typical_rows(self.source, TYPICAL_ROWS)
        self.own.check_rows_are_apart(Batch(rows), self.x0)
        return self


class OwnNarrowRisk(OwnLosses, NarrowRisk):
    pass


class OwnRisk(OwnLosses, RiskOfLosses):
    pass


class OwnEnvelope(OwnLosses, EnvelopeOfLosses):
    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        assert isinstance(at, BandSnapshot)
        return {"expected_loss": at.band.mean} | super().report(reader, at)
