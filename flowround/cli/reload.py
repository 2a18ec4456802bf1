"""`flowround reload`"""

from flowround.cli.output import JsonFlag, print_json, warn
from flowround.cli.remote import Remote
from flowround.cli.transfer_options import ControllerOption, TokenFileOption
from flowround.printable import printable


def reload(
    controller: ControllerOption = None,
    token_file: TokenFileOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Make a running controller read its fabric file again. A bad file changes nothing."""
    outcome = Remote(controller, token_file).ask("POST", "/v1/reload", expecting="changed")
    if as_json:
        print_json(outcome)
    else:
        print(printable(f"Reloaded. Changed: {', '.join(outcome['changed']) or 'nothing'}."))
    if waiting := outcome["needs_restart"]:
        warn(printable(f"the change to {', '.join(waiting)} takes effect only after a restart"))
