"""Positive definite matrices of many columns, in forms that are cheap to keep and to solve with."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from distcomp.core.arrays import LONG_ROUNDING, TINY, Array, Indices, Matrix, Vector
from distcomp.solver.linalg.faces import DenseFace, Face, LowRankFace


@dataclass(frozen=True)
class Preconditioner(ABC):
    """`times` takes a vector, or several as the rows of a matrix."""

    @abstractmethod
    def times(self, vectors: Array) -> Array: ...

    @abstractmethod
    def solve(self, vector: Vector) -> Vector: ...

    @abstractmethod
    def block(self, chosen: Indices) -> Matrix:
        """The square part with these rows and columns."""

    def face(self, chosen: Indices, multiple: float, updates: Matrix, signs: Vector) -> Face:
        """A multiple of that part, plus `updates' diag(signs) updates`."""
        block = self.block(chosen)
        block *= multiple
        if len(signs):
            block += (updates.T * signs) @ updates
        return DenseFace(block)

    @property
    @abstractmethod
    def diagonal(self) -> Vector: ...

    @property
    @abstractmethod
    def rank(self) -> int:
        """Of all but its diagonal part."""

    @property
    def is_measured(self) -> bool:
        """Whether rows gave its curvature in every direction, so that none is a guess."""
        return True

    def flattest(self, share: float) -> "Preconditioner":
        """The same, were what it only guesses `share` times as curved."""
        return self


@dataclass(frozen=True)
class LowRank(Preconditioner):
    """`factor' factor + diag(known + guessed)`. The last stands for what the factor leaves out."""

    factor: Matrix
    known: Vector
    guessed: Vector

    @classmethod
    def of_diagonal(cls, guessed: Vector, known: Vector | None = None) -> "LowRank":
        return cls(np.zeros((0, len(guessed))), 0 * guessed if known is None else known, guessed)

    @cached_property
    def rest(self) -> Vector:
        return self.known + self.guessed

    @cached_property
    def diagonal(self) -> Vector:
        squares: Vector = np.einsum("ij,ij->j", self.factor, self.factor)
        return self.rest + squares

    @property
    def rank(self) -> int:
        return len(self.factor)

    @cached_property
    def _capacitance(self) -> Any:
        scaled = self.factor / np.sqrt(self.rest)
        inner = scaled @ scaled.T
        # Rows that repeat each other leave only the identity, which rounding must not outweigh.
        inner[np.diag_indices(self.rank)] *= 1 + LONG_ROUNDING
        return linalg.cho_factor(inner + np.eye(self.rank), check_finite=False)

    def times(self, vectors: Array) -> Array:
        return self.rest * vectors + (vectors @ self.factor.T) @ self.factor

    def solve(self, vector: Vector) -> Vector:
        """By Woodbury's identity."""
        if self.rank:
            inner = self.factor @ (vector / self.rest)
            vector = (
                vector
                - linalg.cho_solve(self._capacitance, inner, check_finite=False) @ self.factor
            )
        return vector / self.rest

    def block(self, chosen: Indices) -> Matrix:
        columns = self.factor[:, chosen]
        return columns.T @ columns + np.diag(self.rest[chosen])

    def face(self, chosen: Indices, multiple: float, updates: Matrix, signs: Vector) -> Face:
        if len(chosen) <= self.rank + len(signs):
            return super().face(chosen, multiple, updates, signs)
        terms = np.vstack([math.sqrt(multiple) * self.factor[:, chosen], updates])
        return LowRankFace(
            multiple * self.rest[chosen], terms, np.append(np.ones(self.rank), signs)
        )

    @cached_property
    def is_measured(self) -> bool:
        return not self.guessed.any()

    def flattest(self, share: float) -> "LowRank":
        if self.is_measured:
            return self
        if share not in self._flattest:
            self._flattest[share] = replace(self, guessed=share * self.guessed)
        return self._flattest[share]

    @cached_property
    def _flattest(self) -> dict[float, "LowRank"]:
        return {}


@dataclass(frozen=True)
class Cholesky(Preconditioner):
    """`root' root` in units of `lengths` for the `coupled` columns, and diagonal for the others.

    `root` is upper triangular, in Fortran order, and may be float32.
    """

    root: Array
    coupled: Indices
    lengths: Vector

    @property
    def diagonal(self) -> Vector:
        return self.lengths**2

    @property
    def rank(self) -> int:
        return len(self.coupled)

    def times(self, vectors: Array) -> Array:
        trmm = blas.get_blas_funcs("trmm", [self.root])

        def product(columns: Array) -> Array:
            return trmm(1.0, self.root, trmm(1.0, self.root, columns), trans_a=1)

        scaled = np.atleast_2d(vectors * self.lengths)
        return self._on_coupled(product, scaled).reshape(vectors.shape) * self.lengths

    def solve(self, vector: Vector) -> Vector:
        trsv = blas.get_blas_funcs("trsv", [self.root])

        def solution(columns: Array) -> Array:
            return trsv(self.root, trsv(self.root, columns[:, 0], trans=1))[:, None]

        solved: Vector = self._on_coupled(solution, (vector / self.lengths)[None])[0]
        return solved / self.lengths

    def block(self, chosen: Indices) -> Matrix:
        inside = np.isin(chosen, self.coupled)
        places = np.searchsorted(self.coupled, chosen[inside])
        block = self._gram(places)
        if not inside.all():
            block, part = np.eye(len(chosen)), block
            block[np.ix_(inside, inside)] = part
        block *= self.lengths[chosen]
        block *= self.lengths[chosen, None]
        return block

    def _gram(self, places: Indices) -> Matrix:
        """A working set changes little, so the products of the columns met so far are kept."""
        known, gram = self._known
        if not np.isin(places, known).all():
            known = np.union1d(known, places) if len(known) < 2 * len(places) else places
            # Once most columns are needed, the rest add little.
            known = np.arange(self.rank) if 2 * len(known) > self.rank else known
            columns = self.root[:, known].astype(np.float64)
            self._known[:] = known, gram = known, columns.T @ columns
        within = np.searchsorted(known, places)
        part: Matrix = gram.take(within, axis=0).take(within, axis=1)
        return part

    @cached_property
    def _known(self) -> list[Array]:
        return [np.zeros(0, np.int64), np.zeros((0, 0))]

    def _on_coupled(self, operation: Callable[[Array], Array], rows: Matrix) -> Matrix:
        # Near the optimum, vectors are too short for float32's range.
        sizes = np.abs(rows[:, self.coupled]).max(axis=1, keepdims=True) + TINY
        columns = (rows[:, self.coupled] / sizes).T.astype(self.root.dtype)
        rows[:, self.coupled] = operation(columns).T * sizes
        return rows
