"""Runs other programs, and waits for conditions."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from flowround.errors import FlowroundError

T = TypeVar("T")


def python_module(name: str) -> list[str]:
    """The command that runs a module, without importing files from the user's current folder."""
    return [sys.executable, *(["-P"] if sys.version_info >= (3, 11) else []), "-m", name]


def find_program(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin:/usr/local/sbin")


def run(*command: object, lines: Iterable[str] = ()) -> str:
    """The output of a command that is given `lines` as its input. Failure is an error."""
    name, *arguments = map(str, command)
    if (path := find_program(name)) is None:
        raise FlowroundError(f"`{name}` is missing: `flowround doctor` says what to install")
    script = "".join(f"{line}\n" for line in lines)
    words = [path, *arguments]
    done = subprocess.run(words, input=script, capture_output=True, errors="replace", check=False)
    if done.returncode != 0:
        raise FlowroundError(f"`{name} {' '.join(arguments)[:200]}` failed: {done.stderr.strip()}")
    return done.stdout


def wait_until(
    condition: Callable[[], T | None], what: str, timeout_s: float = 30, every_s: float = 0.02
) -> T:
    """The first true value of `condition`. `what` completes "waited for ..."."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise FlowroundError(f"waited {timeout_s:g} s in vain for {what}")
        time.sleep(every_s)
    return value


def end(process: "subprocess.Popen[bytes] | None") -> None:
    if process is not None:
        process.kill()
        process.wait()
