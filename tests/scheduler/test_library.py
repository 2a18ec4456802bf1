import subprocess
import sys
from pathlib import Path

import pytest

import flowround_scheduler

MANUAL = Path(__file__).parents[2] / "docs" / "commands.md"


@pytest.mark.parametrize("name", flowround_scheduler.__all__)
def test_each_public_name_loads_and_is_in_the_manual(name):
    assert getattr(flowround_scheduler, name) is not None
    assert f"`{name}" in MANUAL.read_text()


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(flowround_scheduler, "plann")


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, flowround_scheduler; print({'numpy', 'ortools'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
