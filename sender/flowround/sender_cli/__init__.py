"""The `flowround` command, and the subcommands that a sending host has.

A subcommand is the function of its name in the module of its name, and is listed in `PANELS`. The
module is in this package if the sender's packages are enough for it, and else in
`flowround_tools.cli`, which only the full installation has.

A command's module imports the heavy packages inside the function, so `--help` starts fast.
"""

import io
import os
import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from flowround.errors import FlowroundError, InputError, RefusedError
from flowround.sender_cli.help import HELP_WIDTH, Command, CommandGroup, flag
from flowround.sender_cli.output import fail

PANELS = {
    "Control a switch": ("check", "run", "status", "report", "reload", "probe", "queues"),
    "Hand over a bridge": ("init", "attach", "keep", "detach"),
    "Schedule unmodified programs": ("agent", "exec", "fabric", "request"),
    "Move data": ("send", "receive", "pipe", "relay"),
    "Try it in Mininet": ("demo", "lab", "doctor"),
    "Study a trace": ("plan", "simulate", "verify", "generate", "sweep"),
}
FULL_PACKAGE = "flowround_tools"
INSTALL_ALL = "run `pip install .` at the top of flowround's repository"


def module_of(command: str) -> str | None:
    """The module that holds a subcommand, or None if this installation lacks it."""
    if find_spec(f"{__name__}.{command}"):
        return f"{__name__}.{command}"
    return f"{FULL_PACKAGE}.cli.{command}" if find_spec(FULL_PACKAGE) else None


def overview(ctx: typer.Context, version: bool = flag("--version", "Show the version.")) -> None:
    """Schedule flows on an OpenFlow switch in rounds, so that transfers finish sooner."""
    if version:
        from importlib import metadata

        typer.echo(f"flowround {metadata.version('flowround')}")
        raise typer.Exit
    if ctx.invoked_subcommand is None:
        ctx.fail("Missing command.")


def build_app(wanted: str | None = None) -> typer.Typer:
    """The command line: all of it, or only the `wanted` command if there is one of that name."""
    panels = {name: panel for panel, names in PANELS.items() for name in names}
    modules = {name: module_of(name) for name in ([wanted] if wanted in panels else panels)}
    lacking = [name for name, module in modules.items() if module is None]
    if wanted in lacking:
        raise FlowroundError(
            f"`{wanted}` needs the full package, and this is the one for sending hosts: "
            f"{INSTALL_ALL}"
        )
    app = typer.Typer(
        cls=CommandGroup,
        callback=overview,
        invoke_without_command=True,
        epilog=f"For {', '.join(lacking)}: {INSTALL_ALL}." if lacking else None,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"max_content_width": HELP_WIDTH, "help_option_names": ["-h", "--help"]},
    )
    for name, module in modules.items():
        if module is not None:
            command = getattr(import_module(module), name)
            app.command(name, cls=Command, rich_help_panel=panels[name])(command)
    return app


def main() -> None:
    """Runs the command line, and turns a failure into one sentence and an exit status."""
    # The arrays here are small, and idle BLAS threads would spin on the cores that rounds need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label must not end a command on a terminal that lacks one of its letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="flowround")
    except InputError as error:
        fail(str(error), status=2)
    except RefusedError as refusal:
        fail(f"{refusal} (--token-file also gives the token)", status=1)
    except (FlowroundError, OSError) as error:
        fail(str(error), status=1)
