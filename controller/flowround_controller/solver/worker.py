"""Answers pickled questions from standard input, and ends when the controller does."""

import copy
import gc
import os
import pickle
import signal
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

LENGTH = struct.Struct("!I")
NICENESS = 19


def framed(message: Any) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body


def messages(stream: BinaryIO) -> Iterator[Any]:
    while len(head := stream.read(LENGTH.size)) == LENGTH.size:
        yield pickle.loads(stream.read(LENGTH.unpack(head)[0]))


def attempt(solve: Callable[[Any], Any], question: Any) -> tuple[Any, str | None]:
    """A plan, or else what went wrong."""
    try:
        return solve(question), None
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"


def give_way() -> None:
    """A late plan costs little, so the solver yields at once to whatever else wants its core."""
    with suppress(OSError, AttributeError):
        for thread in Path("/proc/self/task").iterdir():
            os.sched_setscheduler(int(thread.name), os.SCHED_IDLE, os.sched_param(0))
    # Where Linux shares the processor by session, the session's niceness is the one that counts.
    with suppress(OSError):
        Path("/proc/self/autogroup").write_text(str(NICENESS))


def main() -> None:
    """The first message is the planner, with a question to warm it up on."""
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    # Whatever a planner prints must not be taken for an answer.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    questions = messages(sys.stdin.buffer)
    for solve, rehearsal in questions:
        if rehearsal is not None:
            attempt(copy.deepcopy(solve), rehearsal)
        gc.freeze()
        # Not before loading: at idle priority, a busy machine would never spare that CPU second.
        give_way()
        answers.write(framed(None))
        answers.flush()
        for question in questions:
            answers.write(framed(attempt(solve, question)))
            answers.flush()


if __name__ == "__main__":
    main()
