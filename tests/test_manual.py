"""The Python blocks and commands of the README and the manual run in order, a page a folder."""

import re
import shlex
from pathlib import Path

import pytest

from distcomp.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"^(?:distcomp|scripts/run) (.*)", re.MULTILINE)
RUNNABLE = [page for page in PAGES if "```python" in page.read_text()]


@pytest.mark.usefixtures("two_workers")
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_code_and_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    for language, block in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(block, page.name, "exec"), variables)
        for arguments in COMMAND.findall(block) if language == "sh" else ():
            assert main(shlex.split(arguments, comments=True)) == 0, arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", BLOCK.sub("", page.read_text())):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
