"""The Python blocks and commands of the README and the manual run in order, a page a folder."""

import re
import shlex
from pathlib import Path
from unittest.mock import patch

import pytest
from numpy.testing import assert_allclose

import distcomp as dc
from distcomp.cli import main
from distcomp.losses import LOSSES
from distcomp.losses.linear import LinearLoss
from distcomp.methods import METHODS
from distcomp.risks import RISKS
from tests.core import peers, test_passes, test_registered

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"^(?:distcomp|scripts/run) (.*)", re.MULTILINE)
RUNNABLE = [page for page in PAGES if BLOCK.search(page.read_text())]


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    def run(page):
        variables = {"__name__": "__main__"}
        for language, block in BLOCK.findall(page.read_text()):
            if language == "python":
                exec(compile(block, page.name, "exec"), variables)
            if language == "toml":
                # Its first line is a comment that names the file.
                Path(block.splitlines()[0].removeprefix("# ")).write_text(block)
            for arguments in COMMAND.findall(block) if language == "sh" else ():
                assert main(shlex.split(arguments, comments=True)) == 0, arguments

    monkeypatch.chdir(tmp_path)
    with patch.dict(LOSSES), patch.dict(RISKS), patch.dict(METHODS):
        yield run


@pytest.mark.usefixtures("two_workers")
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_code_and_commands_run(page, run_page):
    if "import jax" in page.read_text():
        pytest.importorskip("jax")
    run_page(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_stands_where_it_would_not_be_run(page):
    outside = BLOCK.sub(lambda block: "" if block[1] == "sh" else block[2], page.read_text())
    assert not re.findall(
        r"^ *(?:distcomp|scripts/run) (?:portfolio|frontier|fit|predict|compare|demo).*",
        outside,
        re.MULTILINE,
    )


def test_the_recipes_classes_get_everything(run_page, tmp_path, capsys, two_workers):
    run_page(ROOT / "docs" / "architecture.md")
    loss, risk = list(LOSSES)[-1], list(RISKS)[-1]
    assert loss not in peers.LOSS_FORMULAS and risk not in peers.RISK_FORMULAS
    test_registered.assert_learning_matches_scipy(loss, risk)
    test_registered.assert_portfolio_matches_a_peer(risk)
    test_registered.assert_the_commands_take(loss, risk, tmp_path, capsys)
    rows = test_passes.X, test_passes.MEASURED
    linear, transform = LinearLoss(LOSSES[loss](), True), RISKS[risk]().transform(0.4)
    test_passes.assert_compiled_equals_array_code(linear, rows, transform)

    problem = dc.models.risk_averse(*rows, loss, risk)
    assert_allclose(dc.solve(problem, cluster=two_workers).x, dc.solve(problem).x, atol=1e-10)
    with pytest.raises(dc.InputError, match=r"these apply: .*proximal-gradient"):
        dc.solve(problem, "augmented-lagrangian")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", BLOCK.sub("", page.read_text())):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
