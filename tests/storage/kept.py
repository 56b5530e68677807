"""A checkpoint and a result of each format version, which every later release must open.

`python -m tests.storage.kept` writes them for the current versions. Once a version has been
released its files must never be written again: raise the version instead.
"""

from pathlib import Path

import numpy as np

import distcomp as dc
from distcomp.driver.checkpoint import CHECKPOINT_FORMAT
from distcomp.result import RESULT_FORMAT
from tests.storage.interrupting import interrupt

FOLDER = Path(__file__).with_name("saved")
FORMATS = (CHECKPOINT_FORMAT, RESULT_FORMAT)


def problem():
    # Integer arithmetic, so that every machine makes the same rows.
    returns = (np.arange(1, 241).reshape(60, 4) ** 3 % 101 - 47) / 32
    return dc.models.portfolio(returns, "semideviation", l2=0.01)


def path_of(saved_format, folder=FOLDER):
    return folder / f"{saved_format.kind}-{saved_format.version}.bin"


def write(folder):
    path_of(CHECKPOINT_FORMAT, folder).unlink(missing_ok=True)
    interrupt(problem(), path_of(CHECKPOINT_FORMAT, folder), epoch=1)
    dc.solve(problem()).save(path_of(RESULT_FORMAT, folder))


if __name__ == "__main__":
    write(FOLDER)
