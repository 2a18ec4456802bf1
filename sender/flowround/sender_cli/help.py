"""Declares options, and writes `--help` as other tools do. Typer's own shows Python's types."""

import re
from collections import defaultdict
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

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


def flag(names: str, help: str) -> Any:
    """As a parameter's default, makes it an option that takes no value, and has no `--no-` form."""
    return typer.Option(False, *names.split(), help=help)


def _write_help(command: TyperCommand | TyperGroup, ctx: Any, formatter: Any) -> None:
    """Writes the subcommands under the headings of their panels, and then the parameters."""
    sections: defaultdict[str, list[tuple[str, str]]] = defaultdict(list)
    subcommands = getattr(command, "commands", {})
    for name, each in subcommands.items():
        summary = each.get_short_help_str(limit=HELP_WIDTH)
        sections[each.rich_help_panel].append((name.ljust(max(map(len, subcommands))), summary))
    for parameter in sorted(command.get_params(ctx), key=lambda each: each.param_type_name):
        if record := parameter.get_help_record(ctx):
            name, text = record
            if parameter.param_type_name == "argument":
                name, text = name.split()[0], text.removesuffix("[required]")
            name = re.sub(r"<(.*\|.*)>", r"\1", name)  # The words of a choice.
            for notation, words in IN_WORDS.items():
                text = re.sub(notation, words, text)
            sections[f"{parameter.param_type_name.title()}s"].append((name.strip(), text.strip()))
    for heading, rows in sections.items():
        with formatter.section(heading):
            formatter.write_dl(rows)


class Command(TyperCommand):
    """A subcommand whose usage line and options are free of Python's notation."""

    format_options = _write_help

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = super().collect_usage_pieces(ctx)
        return [re.sub(r"^\{(.*)\}", r"\1", piece).replace("......", "...") for piece in pieces]


class CommandGroup(TyperGroup):
    """The top command, which lists the others."""

    format_options = _write_help
