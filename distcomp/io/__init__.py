"""Turn the files that people save into tables, and write results safely."""

from distcomp.io.output import (
    atomic_path,
    check_writable,
    csv_safe,
    plot_safe,
    terminal_safe,
    write_atomically,
)
from distcomp.io.returns import read_returns

__all__ = [
    "atomic_path",
    "check_writable",
    "csv_safe",
    "plot_safe",
    "read_returns",
    "terminal_safe",
    "write_atomically",
]
