"""The architecture's rules: imports point one way, and protocols are not gone around."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from tests.ray_support import run_python

PACKAGE = Path(__file__).parents[1] / "distcomp"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))
}
# A module may import its own package, and whatever is listed after it.
ORDER = """
    __main__ cli __init__ sklearn skfolio models driver io result storage methods optimality
    subproblems sampling objectives outers regularizers levels geometry risks losses penalties
    autodiff kernels engines data core
"""
KNOWS_NOTHING_OF = {
    "io": {"methods", "objectives", "kernels", "engines"},
    "models": {"driver", "methods", "engines"},
    "methods": {"engines", "kernels", "risks", "losses"},
    "optimality": {"engines", "kernels", "risks", "losses"},
    "subproblems": {"engines", "sampling", "objectives"},
    "objectives": {"engines"},
}
ONLY_IN = {
    "ray": {"engines/ray_api.py", "engines/ray_internals.py", "data/ray_blocks.py"},
    "numba": {
        f"kernels/{name}.py" for name in ("compiling", "fused", "intrinsics", "softmax", "tiles")
    },
    "jax": {"autodiff/with_jax.py"},
    "torch": {"autodiff/with_torch.py"},
    "cupy": {"engines/device.py"},
    "sklearn": {"sklearn.py", "skfolio.py"},
    "skfolio": {"skfolio.py"},
}
# Each folder's protocol, which alone may be tested for, to refuse what a user passes in its place.
PROTOCOLS = {
    "losses": "Loss",
    "risks": "RiskMeasure",
    "penalties": "Regularizer",
    "levels": "Level",
}
# Where the default method's numbers live, and the numbers that are algebra rather than thresholds.
DEFAULT_PATH = ("methods/newton", "optimality", "subproblems", "objectives", "driver/solve.py")
PLAIN_NUMBERS = {0, 0.5, 1, 2}


def nodes(*kinds):
    return [
        (path, node)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, kinds)
    ]


def imports():
    for path, node in nodes(ast.Import, ast.ImportFrom):
        prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
        for alias in node.names:
            yield path, prefix + alias.name.split(".")


def test_imports_point_down():
    order = ORDER.split()
    for path, name in imports():
        if name[0] == "distcomp":
            user, used = path.parts[0].removesuffix(".py"), [*name, "__init__"][1]
            assert order.index(user) <= order.index(used), f"{path} imports {used}"
            assert used not in KNOWS_NOTHING_OF.get(user, ()), f"{path} imports {used}"


def test_no_modules_import_each_other_even_inside_functions():
    graph = TopologicalSorter()
    for path, name in imports():
        for length in range(2, len(name) + 1) if name[0] == "distcomp" else ():
            if (used := Path(*name[1:length]).with_suffix(".py")) in TREES:
                graph.add(path, used)
    assert Path("engines/digest.py") in graph.static_order()


@pytest.mark.parametrize("folder", PROTOCOLS)
def test_no_type_test_tells_a_folders_classes_apart_outside_it(folder):
    classes = [(each.name, set(map(ast.unparse, each.bases))) for _, each in nodes(ast.ClassDef)]
    family = {PROTOCOLS[folder]}
    while children := {name for name, bases in classes if family & bases} - family:
        family |= children
    members = family - {PROTOCOLS[folder]}
    assert len(members) > 3
    for path, node in nodes(ast.Call, ast.Compare, ast.MatchClass):
        named = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        if named & members and path.parts[0] != folder:
            text = ast.unparse(node)
            tests = text.startswith(("isinstance(", "issubclass(", "type("))
            assert not tests and not isinstance(node, ast.MatchClass), f"{path}: {text}"


def test_the_default_methods_thresholds_have_names():
    def numbers(node):
        """But for documented defaults, and what only shapes a message."""
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            yield node
        if (
            not isinstance(node, ast.arguments | ast.JoinedStr)
            and getattr(node, "arg", "") != "stacklevel"
        ):
            for child in ast.iter_child_nodes(node):
                yield from numbers(child)

    functions = [
        each for each in nodes(ast.FunctionDef) if each[0].as_posix().startswith(DEFAULT_PATH)
    ]
    found = [(path, node.lineno, node.value) for path, each in functions for node in numbers(each)]
    assert found and not [each for each in found if each[-1] not in PLAIN_NUMBERS]


@pytest.mark.parametrize("library", ONLY_IN)
def test_one_module_imports_each_heavy_library(library):
    assert {path.as_posix() for path, name in imports() if name[0] == library} == ONLY_IN[library]


def test_only_a_private_ray_needs_rays_internals():
    for name in ONLY_IN["ray"] - {"engines/ray_internals.py"}:
        assert not re.search(r"ray\._|\b_private\b|\(.*\b_\w+=", (PACKAGE / name).read_text()), name
    users = {path.as_posix() for path, name in imports() if "ray_internals" in name}
    assert users == {"engines/private.py"}


def test_importing_is_light_and_silent():
    done = run_python("""
        import sys, warnings
        warnings.simplefilter("error")
        import distcomp
        heavy = {"ray", "numba", "pandas", "matplotlib", "pyarrow", "skfolio", "jax", "torch"}
        print(sorted(heavy & set(sys.modules)))
    """)
    assert (done.stdout, done.stderr) == ("[]\n", "")
