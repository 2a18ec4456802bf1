"""`flowround exec`"""

import os
import signal
import sys
from pathlib import Path

import typer

from flowround.errors import FlowroundError, InputError
from flowround.sender_cli import options
from flowround.sender_cli.output import fail, warn

# What a shell's status is for a command that it cannot find, or cannot run.
NOT_FOUND, NOT_RUNNABLE = 127, 126


def exec(
    command: list[str] = typer.Argument(
        metavar="COMMAND...", help="The command and its arguments, after `--`."
    ),
    group: str | None = options.GROUP,
    deadline: str | None = options.DEADLINE,
    weight: float | None = options.WEIGHT,
) -> None:
    """Run a command, and have all that it sends and fetches planned as one job."""
    if sys.platform != "linux":
        raise FlowroundError("`exec` needs the agent, which needs Linux")
    from flowround.agent.jobs import Job, join

    if group is None and deadline is None and weight is None:
        raise InputError("say what the job is: give --group, --deadline or --weight")
    if not command[0]:
        raise InputError("the command's name is empty")
    job = Job(group, options.parse_deadline(deadline), weight)
    try:
        join(job)
    except FlowroundError as error:
        warn(f"{error}, so the command's flows are not one job")
    # Python ignores these signals, and the command would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execvpe(command[0], command, first_environment())
    except OSError as error:
        status = NOT_FOUND if isinstance(error, FileNotFoundError) else NOT_RUNNABLE
        fail(f"cannot run {command[0]!r}: {error.strerror}", status=status)


def first_environment() -> dict[bytes, bytes]:
    """The environment as it was given. Python and our own start-up have since added to it."""
    given = Path("/proc/self/environ").read_bytes()
    entries = (entry.partition(b"=") for entry in given.split(b"\0"))
    return {name: value for name, equals, value in entries if name and equals}
