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
# A module may import its own folder, and whatever is listed after it.
LAYERS = """
    __main__ cli __init__ sklearn skfolio workflows models driver io result runtime/storage methods
    solver/judge solver/model solver/curvature solver/merits solver/steps solver/conic
    solver/linalg solver/estimators solver/bad_rows solver/run solver/stream solver/draws
    problems/risk problems/affine problems/problem problems/estimators problems/regions
    problems/minorant outers regularizers problems/levels geometry risks losses problems/penalties
    runtime/autodiff runtime/kernels runtime/engines data core
"""
ORDER = LAYERS.split()
GROUPS = ("solver", "problems", "runtime")
KNOWS_NOTHING_OF = {
    "io": ("methods", "solver", "problems", "runtime/kernels", "runtime/engines"),
    "models": ("driver", "methods", "solver", "runtime/engines"),
    "methods": ("runtime/engines", "runtime/kernels", "losses"),
    "solver/judge": ("runtime", "risks", "losses"),
    "solver/merits": ("runtime", "risks", "losses"),
    "solver/steps": ("runtime", "solver/run", "problems/risk", "problems/problem"),
    "problems": ("runtime/engines",),
}
ONLY_IN = {
    "ray": {"runtime/engines/ray_api.py", "runtime/engines/ray_internals.py", "data/ray_blocks.py"},
    "numba": {
        f"runtime/kernels/{name}.py"
        for name in ("compiling", "fused", "intrinsics", "softmax", "tiles")
    },
    "jax": {"runtime/autodiff/with_jax.py", "runtime/autodiff/jax_loop.py"},
    "torch": {"runtime/autodiff/with_torch.py"},
    "cupy": {"runtime/engines/device.py"},
    "sklearn": {"sklearn.py", "skfolio.py"},
    "skfolio": {"skfolio.py"},
}
# Each folder's protocol, which alone may be tested for, to refuse what a user passes in its place.
PROTOCOLS = {
    "losses": "Loss",
    "risks": "RiskMeasure",
    "problems/penalties": "Regularizer",
    "problems/levels": "Level",
}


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


def folder_of(parts):
    return "/".join(parts[: 1 + (parts[0] in GROUPS)]).removesuffix(".py")


def test_imports_point_down():
    for path, name in imports():
        if name[0] == "distcomp":
            user, used = folder_of(path.parts), folder_of([*name[1:], "__init__"])
            assert ORDER.index(user) <= ORDER.index(used), f"{path} imports {used}"
            for knower, unknown in KNOWS_NOTHING_OF.items():
                assert not (user.startswith(knower) and used.startswith(unknown)), f"{path}: {used}"


def test_no_modules_import_each_other_even_inside_functions():
    graph = TopologicalSorter()
    for path, name in imports():
        for length in range(2, len(name) + 1) if name[0] == "distcomp" else ():
            if (used := Path(*name[1:length]).with_suffix(".py")) in TREES:
                graph.add(path, used)
    assert Path("runtime/engines/digest.py") in graph.static_order()


@pytest.mark.parametrize("folder", PROTOCOLS)
@pytest.mark.slow
def test_no_type_test_tells_a_folders_classes_apart_outside_it(folder):
    classes = [(each.name, set(map(ast.unparse, each.bases))) for _, each in nodes(ast.ClassDef)]
    family = {PROTOCOLS[folder]}
    while children := {name for name, bases in classes if family & bases} - family:
        family |= children
    members = family - {PROTOCOLS[folder]}
    assert len(members) > 3
    for path, node in nodes(ast.Call, ast.Compare, ast.MatchClass):
        named = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        if named & members and folder_of(path.parts) != folder:
            text = ast.unparse(node)
            tests = text.startswith(("isinstance(", "issubclass(", "type("))
            assert not tests and not isinstance(node, ast.MatchClass), f"{path}: {text}"


@pytest.mark.parametrize("library", ONLY_IN)
def test_one_module_imports_each_heavy_library(library):
    assert {path.as_posix() for path, name in imports() if name[0] == library} == ONLY_IN[library]


def test_only_a_private_ray_needs_rays_internals():
    for name in ONLY_IN["ray"] - {"runtime/engines/ray_internals.py"}:
        assert not re.search(r"ray\._|\b_private\b|\(.*\b_\w+=", (PACKAGE / name).read_text()), name
    users = {path.as_posix() for path, name in imports() if "ray_internals" in name}
    assert users == {"runtime/engines/private.py"}


def test_importing_is_light_and_silent():
    done = run_python("""
        import sys, warnings
        warnings.simplefilter("error")
        import distcomp
        heavy = {"ray", "numba", "pandas", "matplotlib", "pyarrow", "skfolio", "jax", "torch"}
        print(sorted(heavy & set(sys.modules)))
    """)
    assert (done.stdout, done.stderr) == ("[]\n", "")


def test_only_the_judge_gives_a_status():
    made = [
        (path, node) for path, node in nodes(ast.Call) if ast.unparse(node.func) == "Assessment"
    ]
    with_status = {path.as_posix() for path, node in made if node.args}
    assert with_status == {"solver/judge/judge.py"}
