"""Turn the files that people save into tables, and write results safely."""

from distcomp.io.encoder import Encoder
from distcomp.io.labelled import Labelled, read_labelled
from distcomp.io.new_rows import read_new_rows
from distcomp.io.output import csv_safe, plot_safe, terminal_safe
from distcomp.io.returns import read_returns
from distcomp.runtime.storage.atomic import atomic_path, check_writable, write_atomically

__all__ = [
    "Encoder",
    "Labelled",
    "atomic_path",
    "check_writable",
    "csv_safe",
    "plot_safe",
    "read_labelled",
    "read_new_rows",
    "read_returns",
    "terminal_safe",
    "write_atomically",
]
