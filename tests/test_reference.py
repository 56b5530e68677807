"""The API reference is complete, and as scripts/reference.py would write it now."""

import inspect
import re
import runpy
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import pytest

import distcomp as dc

reference = SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "scripts/reference.py"))


def test_the_page_is_not_stale():
    assert reference.PAGE.read_text() == reference.page(), "run python scripts/reference.py"


def test_every_public_name_has_a_docstring():
    named = {module.__name__: module for module in reference.modules()}
    named |= {path: each for module in named.values() for path, each in reference.names(module)}
    assert {"distcomp.Result.save", "distcomp.sklearn.FairClassifier"} <= set(named)
    assert [path for path, each in named.items() if not reference.docstring(each)] == []


def test_a_docstring_that_python_supplies_does_not_count():
    @dataclass
    class Bare:
        x: int

    class Heir(dc.Problem):
        pass

    assert reference.docstring(Bare) == reference.docstring(Heir) == ""


@pytest.mark.parametrize("value", [dc.solve, dc.Result, dc.Record, dc.Comparison])
def test_each_argument_and_field_is_listed(value):
    listed = re.findall(r"^- `(\w+)`: ", reference.markdown(inspect.getdoc(value)), re.MULTILINE)
    assert listed == list(inspect.signature(value).parameters)
