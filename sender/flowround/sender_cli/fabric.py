"""`flowround fabric`"""

from flowround.sender_cli.remote import ask_each, failure_of
from flowround.sender_cli.transfer_options import ControllerOption, TokenFileOption


def fabric(controller: ControllerOption = None, token_file: TokenFileOption = None) -> None:
    """Print a running controller's fabric as a file, with the hosts that agents have brought."""
    answers, errors = ask_each(controller, token_file, "GET", "/v1/fabric", expecting="fabric")
    if not answers:
        raise failure_of(errors)
    # A standby has no agents, so the active controller's answer is the longest.
    print(max((answer["fabric"] for answer in answers.values()), key=len), end="")
