"""Columns that are marked only by their alignment."""

import re
from itertools import pairwise

import numpy as np

from distcomp.io.split.cells import is_value

Spans = list[tuple[int, int]]


def aligned_spans(rows: list[str]) -> Spans | None:
    """Where the columns lie, if the rows are aligned."""
    occupied = np.zeros(max(map(len, rows)) + 2, dtype=bool)
    for row in rows:
        occupied[1 : len(row) + 1] |= np.frombuffer(row.encode("ascii", "replace"), np.uint8) != 32
    edges = np.flatnonzero(np.diff(occupied)).tolist()
    spans = list(zip(edges[::2], edges[1::2], strict=True))
    if len(rows) * len(spans) > 10 * sum(map(len, rows)):
        return None
    for row in rows[:100]:
        for cell in cut(row, spans):
            if " " in cell and not is_value(cell) and all(map(is_value, cell.split())):
                return None
    return spans if len(spans) > 1 else None


def cut(row: str, spans: Spans) -> list[str]:
    return [row[start:end].strip() for start, end in spans]


def split_names(line: str, width: int, spans: Spans | None) -> list[str]:
    """A header's names, which may contain single spaces, over `width` columns."""
    by_gaps = re.split(r"\s{2,}|\t", line.strip())
    skips_first_column = spans is not None and not line[: spans[0][1]].strip()
    if len(by_gaps) == width - 1 and (width > 2 or skips_first_column):
        return by_gaps
    for count in (width, width - 1):
        for names in (by_gaps, line.split()):
            if len(names) == count:
                return names
    if spans is not None and len(spans) == width and "  " in line:
        right_edges = [end for _, end in spans[:-1]]
        left_edges = [start for start, _ in spans[1:]]
        for edges in (right_edges, left_edges):
            if all(edge < len(line) and " " in line[edge - 1 : edge + 1] for edge in edges):
                return cut(line, list(pairwise([0, *edges, len(line)])))
    return by_gaps
