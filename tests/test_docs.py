"""The manual's examples run as written, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import typer.main

from flowround.sender_cli import PANELS, build_app
from flowround_controller.fabric.load import load_fabric

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@every_page
def test_the_examples_run(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, runner in (("sh", ["sh", "-ec"]), ("python", [sys.executable, "-c"])):
        if script := "\n".join(blocks(page, language)):
            options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "text": True}
            done = subprocess.run([*runner, script], capture_output=True, check=False, **options)
            assert done.returncode == 0, done.stderr
    for text in blocks(page, "yaml"):
        (tmp_path / "fabric.yaml").write_text(text)
        assert load_fabric(tmp_path / "fabric.yaml").switches


@every_page
def test_the_commands_that_cannot_run_here_have_the_options_shown(page):
    commands = typer.main.get_command(build_app()).commands
    for name, rest in re.findall(r"flowround (\w+)( [^\n|&`]*)", "".join(blocks(page, "console"))):
        if name in commands:
            known = {flag for option in commands[name].params for flag in option.opts}
            assert set(re.findall(r" (--[\w-]+)", rest.partition(" -- ")[0])) <= known


@every_page
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_page_command_and_public_name_is_listed():
    readme, docs = (ROOT / "README.md").read_text(), ROOT / "docs"
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == []
    commands = [name for names in PANELS.values() for name in names]
    assert [name for name in commands if f"`{name}" not in (docs / "commands.md").read_text()] == []
    for module in ("flowround.client", "flowround_scheduler"):
        names = import_module(module).__all__
        assert [
            name for name in names if f"`{name}" not in (docs / "commands.md").read_text()
        ] == []
