"""Declares options, and writes `--help` as other tools do. Typer's own shows Python's types."""

import re
from collections import defaultdict
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

VALUE_NAMES = {"bool": "", "int": "N", "float": "X", "str": "TEXT"}
HELP_WIDTH = 100
IN_WORDS = {
    r"default: \(([^)]*)\)": r"default: \1",
    r"(\d+)<=x<=(\d+)": r"\1 to \2",
    r"x>=(\d+)": r"\1 or more",
}


def option(usage: str, help: str, default: Any = None, **settings: Any) -> Any:
    """As a parameter's default, makes it an option. `usage` is such as `--output -o FILE`.

    With the value's name alone, such as `FILE`, the option is named after its parameter.
    """
    *names, value = usage.split()
    return typer.Option(default, *names, metavar=value, help=help, **settings)


def flag(name: str, help: str) -> Any:
    """As a parameter's default, makes it an option that takes no value, and has no `--no-` form."""
    return typer.Option(False, name, help=help)


def _value_name(typed: re.Match[str]) -> str:
    """What to show for an option's value: the words of a choice, or else a name in capitals."""
    kind = typed[1].removesuffix(" range")
    return kind if "|" in kind else VALUE_NAMES.get(kind, kind.upper())


def _write_parameters(command: TyperCommand | TyperGroup, ctx: Any, formatter: Any) -> None:
    sections: dict[str, list[tuple[str, str]]] = {"argument": [], "option": []}
    for parameter in command.get_params(ctx):
        if record := parameter.get_help_record(ctx):
            name, text = record
            if parameter.param_type_name == "argument":
                name, text = name.split()[0], text.removesuffix("[required]")
            name = re.sub(r"<([^>]*)>", _value_name, name)
            for notation, words in IN_WORDS.items():
                text = re.sub(notation, words, text)
            sections[parameter.param_type_name].append((name.strip(), text.strip()))
    for kind, rows in sections.items():
        if rows:
            with formatter.section(f"{kind.title()}s"):
                formatter.write_dl(rows)


class Command(TyperCommand):
    """A subcommand whose usage line and options are free of Python's notation."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = super().collect_usage_pieces(ctx)
        return [re.sub(r"^\{(.*)\}", r"\1", piece).replace("......", "...") for piece in pieces]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write_parameters(self, ctx, formatter)


class CommandGroup(TyperGroup):
    """Lists the commands under the headings of their panels."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        panels: defaultdict[str, list[tuple[str, str]]] = defaultdict(list)
        widest = max(map(len, self.commands))
        for name, command in self.commands.items():
            assert isinstance(command, Command)
            summary = command.get_short_help_str(limit=HELP_WIDTH)
            panels[str(command.rich_help_panel)].append((name.ljust(widest), summary))
        for heading, rows in panels.items():
            with formatter.section(heading):
                formatter.write_dl(rows)
        _write_parameters(self, ctx, formatter)
