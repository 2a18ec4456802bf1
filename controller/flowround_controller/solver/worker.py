"""Answers pickled questions from standard input, and ends when the controller does."""

import os
import pickle
import signal
import struct
import sys
from collections.abc import Iterator
from typing import Any, BinaryIO

LENGTH = struct.Struct("!I")
NICENESS = 5


def framed(message: Any) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body


def messages(stream: BinaryIO) -> Iterator[Any]:
    while len(head := stream.read(LENGTH.size)) == LENGTH.size:
        yield pickle.loads(stream.read(LENGTH.unpack(head)[0]))


def main() -> None:
    """The first message is the planner. Each answer is a plan, or else what went wrong."""
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.nice(NICENESS)
    # Whatever a planner prints must not be taken for an answer.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    questions = messages(sys.stdin.buffer)
    solve = next(questions, None)
    answer: tuple[Any, str | None] = None, None
    while solve is not None:
        answers.write(framed(answer))
        answers.flush()
        question = next(questions, None)
        if question is None:
            return
        try:
            answer = solve(question), None
        except Exception as error:
            answer = None, f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    main()
