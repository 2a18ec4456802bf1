import re

import pytest
from typer.testing import CliRunner

from flowround.sender_cli import PANELS, build_app

COMMANDS = [name for names in PANELS.values() for name in names]


def help_of(*command):
    return CliRunner().invoke(build_app(), [*command, "--help"], prog_name="flowround").output


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_no_python_notation(command):
    text = help_of(command)
    assert text.startswith(f"Usage: flowround {command} [OPTIONS]")
    assert re.findall(r"<\w+>|\{\w+\}|[<>]=|\.{4}", text) == []


def test_a_flag_takes_no_value_and_an_option_names_its_own():
    text = help_of("run")
    assert text.startswith("Usage: flowround run [OPTIONS] [FABRIC]\n")
    assert re.search(r"\n  --watch +Reload", text)
    assert "--objective average|max|group " in text


def test_every_command_is_listed_under_its_heading():
    text = help_of()
    for heading, names in PANELS.items():
        section = text.partition(f"{heading}:\n")[2].partition("\n\n")[0]
        assert tuple(re.findall(r"^  (\w+)", section, re.MULTILINE)) == names
