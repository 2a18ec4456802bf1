"""Failures and warnings whose message is a sentence meant for the user."""

import logging
from functools import cache


class FlowroundError(Exception):
    """The work could not be done. A command ends with exit status 1."""


class InputError(FlowroundError, ValueError):
    """A file or an argument is wrong. A command ends with exit status 2."""


class RefusedError(Exception):
    """The controller answered, and said no. `status` is an HTTP status."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(status, reason)
        self.status = status
        self.reason = reason

    def __str__(self) -> str:
        return f"the controller refused: {self.reason}"


@cache
def warn_once(sentence: str) -> None:
    logging.getLogger("flowround").warning("%s", sentence)
