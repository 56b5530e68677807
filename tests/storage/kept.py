"""Files that every later release must open, and the layout of the classes stored in them.

`python -m tests.storage.kept` writes them for the current format versions. Once a version has
been released its files must never be written again: raise the version instead.
"""

import json
from dataclasses import fields
from pathlib import Path

import numpy as np

import distcomp as dc
from distcomp.checkpoint import CHECKPOINT_FORMAT
from distcomp.result import RESULT_FORMAT
from tests.storage.interrupting import interrupt

FOLDER = Path(__file__).with_name("saved")
FORMATS = (CHECKPOINT_FORMAT, RESULT_FORMAT)


def problem():
    # Integer arithmetic, so that every machine makes the same rows.
    returns = (np.arange(1, 241).reshape(60, 4) ** 3 % 101 - 47) / 32
    return dc.models.portfolio(returns, "semideviation", l2=0.01)


def layout(saved_format):
    classes = sorted(saved_format.classes.items())
    return {name: sorted(field.name for field in fields(kind)) for name, kind in classes}


def path_of(saved_format, suffix):
    return FOLDER / f"{saved_format.kind}-{saved_format.version}.{suffix}"


if __name__ == "__main__":
    path_of(CHECKPOINT_FORMAT, "bin").unlink(missing_ok=True)
    interrupt(problem(), path_of(CHECKPOINT_FORMAT, "bin"), epoch=1)
    dc.solve(problem()).save(path_of(RESULT_FORMAT, "bin"))
    for each in FORMATS:
        lines = [f'  "{name}": {json.dumps(names)}' for name, names in layout(each).items()]
        path_of(each, "json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
