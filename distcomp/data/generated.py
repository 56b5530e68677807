"""Rows that are made from a seed, on whichever machine needs them."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Indices, Matrix, Rows, is_sparse, row_count, stack_rows
from distcomp.core.errors import OracleError
from distcomp.core.source import Source
from distcomp.data.given import as_array
from distcomp.data.source import ArraySource

Draw = Callable[[np.random.Generator, int], Any]

# Each block has a seed of its own, so the rows do not depend on how they are sharded.
BLOCK_ROWS = 8192


class GeneratedSource(Source):
    """A fixed data set, defined by `draw(rng, n)`, which returns an array or a tuple of them."""

    def __init__(self, draw: Draw, rows: int, seed: int = 0) -> None:
        self._draw = draw
        self.n_rows = checks.whole("rows", rows)
        self.seed = checks.whole("seed", seed, least=0)
        self.first_row = 0
        example = ArraySource(*self.example())
        self.shapes, self.row_bytes, self.nonzeros = (
            example.shapes,
            example.row_bytes,
            example.nonzeros,
        )

    def example(self) -> Rows:
        return self.draw(np.random.default_rng(self.seed), 2)

    def draw(self, rng: np.random.Generator, count: int) -> Rows:
        try:
            drawn = self._draw(rng, count)
            parts = drawn if isinstance(drawn, tuple) else (drawn,)
            rows = tuple(as_array(part, "its result") for part in parts)
        except Exception as error:
            raise OracleError(f"the row generator failed: {error!r}") from error
        lengths = [array.shape[0] for array in rows]
        if set(lengths) != {count}:
            raise OracleError(f"the row generator was asked for {count} rows and gave {lengths}")
        return rows

    def part(self, start: int, stop: int) -> "GeneratedSource":
        part = copy(self)
        part.first_row, part.n_rows = self.first_row + start, stop - start
        return part

    def load(self) -> ArraySource:
        return ArraySource(*self.read(0, self.n_rows), columns=self.columns)

    def read(self, start: int, stop: int) -> Rows:
        first, last = self.first_row + start, self.first_row + stop
        blocks = range(first // BLOCK_ROWS, -(-last // BLOCK_ROWS))
        head = self._block(blocks[0], first, last)
        if any(map(is_sparse, head)):
            return stack_rows([head, *(self._block(block, first, last) for block in blocks[1:])])
        # Filled in place: stacking would hold the data twice.
        arrays = tuple(np.empty((stop - start, *each.shape[1:]), each.dtype) for each in head)
        filled = 0
        for block in blocks:
            rows = head if block == blocks[0] else self._block(block, first, last)
            for array, piece in zip(arrays, rows, strict=True):
                array[filled : filled + row_count(rows)] = piece
            filled += row_count(rows)
        return arrays

    def take(self, indices: Indices) -> Rows:
        return self.load().take(indices)

    def _block(self, block: int, first: int, last: int) -> Rows:
        seed = np.random.SeedSequence(self.seed, spawn_key=(block,))
        rows = self.draw(np.random.default_rng(seed), BLOCK_ROWS)
        offset = block * BLOCK_ROWS
        return tuple(array[max(first - offset, 0) : last - offset] for array in rows)


class Simulator(GeneratedSource):
    """An expectation: mini-batches are fresh draws, and a fixed sample stands in for a pass."""

    exact = False


def generated(draw: Draw, rows: int, seed: int = 0) -> Source:
    """A data set of `rows` rows made by `draw(rng, n)` on the workers that hold it."""
    return GeneratedSource(draw, rows, seed)


def simulator(draw: Draw, rows_per_pass: int = 20_000, seed: int = 0) -> Source:
    """An endless stream of rows from `draw(rng, n)`.

    The objective and its stationarity are estimated on one fixed sample of `rows_per_pass` rows.
    """
    return Simulator(draw, rows_per_pass, seed)


def factor_returns(rows: int, assets: int, seed: int = 0) -> Source:
    """Daily returns in percent from five factors and noise, all Student's t with 5 degrees."""
    rng = np.random.default_rng(checks.whole("seed", seed, least=0))
    loadings = rng.normal(0.0, 0.3, (5, checks.whole("assets", assets)))
    loadings[0] += 0.7
    means, noise = rng.normal(0.05, 0.03, assets), rng.uniform(0.5, 1.5, assets)
    source = GeneratedSource(partial(_draw_returns, loadings, means, noise), rows, seed)
    source.columns = tuple(f"asset{number}" for number in range(assets))
    return source


def _draw_returns(
    loadings: Matrix, means: Matrix, noise: Matrix, rng: np.random.Generator, count: int
) -> Matrix:
    factors = rng.standard_t(5, (count, len(loadings)))
    return means + factors @ loadings + noise * rng.standard_t(5, (count, len(means)))
