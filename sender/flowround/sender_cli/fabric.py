"""`flowround fabric`"""

from pathlib import Path

from flowround.sender_cli.options import CONTROLLER, TOKEN_FILE
from flowround.sender_cli.remote import ask_each


def fabric(controller: str | None = CONTROLLER, token_file: Path | None = TOKEN_FILE) -> None:
    """Print a running controller's fabric as a file, with the hosts that agents have brought."""
    answers, _ = ask_each(controller, token_file, "GET", "/v1/fabric", expecting="fabric")
    # A standby has no agents, so the active controller's answer is the longest.
    print(max((answer["fabric"] for answer in answers.values()), key=len), end="")
