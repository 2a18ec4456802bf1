"""`flowround reload`"""

from pathlib import Path

from flowround.printable import printable
from flowround.sender_cli.options import CONTROLLER, TOKEN_FILE
from flowround.sender_cli.output import JsonFlag, print_json, warn
from flowround.sender_cli.remote import ask_each, failure_of


def reload(
    controller: str | None = CONTROLLER,
    token_file: Path | None = TOKEN_FILE,
    as_json: JsonFlag = False,
) -> None:
    """Make running controllers read their fabric files again. A bad file changes nothing."""
    answers, errors = ask_each(controller, token_file, "POST", "/v1/reload", expecting="changed")
    for address, outcome in answers.items():
        where = f" {address}" if len(answers) + len(errors) > 1 else ""
        if not as_json:
            changed = ", ".join(outcome["changed"])
            what = f"Changed: {changed}" if changed else "Nothing changed"
            print(printable(f"Reloaded{where}. {what}."))
        for key in outcome["overridden"]:
            cure = f"restart{where or ' the controller'} without that flag"
            warn(printable(f"the file's `{key}` has no effect, since a flag overrides it: {cure}"))
        if waiting := ", ".join(outcome["needs_restart"]):
            restart = f"a restart of{where}" if where else "a restart"
            warn(printable(f"the change to {waiting} takes effect only after {restart}"))
    if errors:
        raise failure_of(errors)
    if as_json:
        each = [{"address": address, **outcome} for address, outcome in answers.items()]
        print_json(next(iter(answers.values())) | {"controllers": each})
