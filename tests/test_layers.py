"""Imports point one way, and each heavy dependency stays where it belongs."""

import ast
from pathlib import Path

import pytest

from tests.ray_support import run_python

PACKAGE = Path(__file__).parents[1] / "distcomp"
# A module may import its own package, and whatever is listed after it.
ORDER = """
    __main__ cli __init__ sklearn compare metering io models derivatives solve checkpoint progress
    diagnosis stale_code result storage methods certificate estimators subproblems run cluster
    engines kernels problem geometry outers constraints custom regularizers levels tasks data
    names checks arrays errors
"""
KNOWS_NOTHING_OF = {
    "io": {"models", "solve", "methods", "kernels"},
    "models": {"solve", "methods", "engines", "cluster"},
    "methods": {"engines", "cluster", "kernels"},
    "estimators": {"engines", "cluster"},
    "subproblems": {"engines", "cluster", "run"},
}
ONLY_IN = {
    "ray": {"engines/ray_api.py"},
    "numba": {"kernels/fused.py", "kernels/intrinsics.py"},
    "cupy": {"engines/device.py"},
    "sklearn": {"sklearn.py"},
}


def imports():
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                for alias in node.names:
                    yield path.relative_to(PACKAGE), prefix + alias.name.split(".")


def test_imports_point_down():
    order = ORDER.split()
    for path, name in imports():
        if name[0] == "distcomp":
            user, used = path.parts[0].removesuffix(".py"), [*name, "__init__"][1]
            assert order.index(user) <= order.index(used), f"{path} imports {used}"
            assert used not in KNOWS_NOTHING_OF.get(user, ()), f"{path} imports {used}"


@pytest.mark.parametrize("library", ONLY_IN)
def test_one_module_imports_each_heavy_library(library):
    assert {path.as_posix() for path, name in imports() if name[0] == library} == ONLY_IN[library]


def test_importing_is_light_and_silent():
    done = run_python("""
        import sys, warnings
        warnings.simplefilter("error")
        import distcomp
        print(sorted({"ray", "numba", "pandas", "matplotlib", "pyarrow"} & set(sys.modules)))
    """)
    assert (done.stdout, done.stderr) == ("[]\n", "")
