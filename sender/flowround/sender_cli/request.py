"""`flowround request`"""

from contextlib import ExitStack, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import msgspec
import typer

from flowround import wire
from flowround.errors import FlowroundError, InputError
from flowround.printable import printable
from flowround.sender_cli import FULL_PACKAGE, INSTALL_ALL, options
from flowround.sender_cli.help import flag, option
from flowround.sender_cli.output import JsonFlag, print_json
from flowround.sender_cli.remote import ask_each
from flowround.units import format_size, parse_option, parse_size

HOST = typer.Argument(None, help="An IP address, or a host's name in the fabric file.")
PORT = option("PORT", "Cover only this port.", min=1, max=65_535)


def request(
    src: str | None = HOST,
    dst: str | None = HOST,
    size: str | None = option("--size SIZE", "The flow's size, such as 20MB."),
    src_port: int | None = PORT,
    dst_port: int | None = PORT,
    udp: bool = flag("--udp", "The flow is UDP, and not TCP."),
    deadline: str | None = options.DEADLINE,
    group: str | None = options.GROUP,
    weight: float | None = options.WEIGHT,
    flows: Path | None = option("FILE", "Request each flow of a flow file. Its clock starts now."),
    controller: str | None = options.CONTROLLER,
    token_file: Path | None = options.TOKEN_FILE,
    as_json: JsonFlag = False,
) -> None:
    """Have the switch give turns to a flow whose sender knows nothing of flowround."""
    shared: dict[str, Any] = {
        "src_port": src_port,
        "dst_port": dst_port,
        "protocol": "udp" if udp else "tcp",
        "deadline_s": options.parse_deadline(deadline),
        "group": group,
        "weight": weight,
    }
    if flows and not (src or size):
        if not find_spec(FULL_PACKAGE):
            raise FlowroundError(f"reading a flow file needs the full package: {INSTALL_ALL}")
        each_flow = import_module(f"{FULL_PACKAGE}.cli.inputs").flows_to_request(flows)
    elif src and dst and size and not flows:
        each_flow = [{"src": src, "dst": dst, "size": parse_option("--size", size, parse_size)}]
    else:
        raise InputError("give either SRC, DST and --size, or a file with --flows")
    requests = []
    for fields in each_flow:
        try:
            requests.append(wire.checked(wire.Request(**shared | fields)))
        except ValueError as error:
            which = f"{flows}: flow {fields['label']!r}: " if flows else ""
            raise InputError(f"{which}{error}") from None
    answers = make(requests, controller, token_file)
    if as_json:
        print_json({"requests": answers})
        return
    for answer in answers:
        name = f"{answer['label']}: " if answer["label"] else ""
        flow = f"{name}{format_size(answer['size'])} from {answer['src']} to {answer['dst']}"
        fate = "is requested" if answer["scheduled"] else f"is left alone, as {answer['reason']}"
        print(printable(f"{flow} {fate}."))


def make(
    requests: list[wire.Request], controllers: str | None, token_file: Path | None
) -> list[dict[str, Any]]:
    """Makes all of the requests, or none. Of several controllers, the active one answers."""

    def withdraw(controller: str, number: object) -> None:
        with suppress(FlowroundError):  # Report the error that led here, not this one.
            ask_each(controller, token_file, "DELETE", f"/v1/requests/{number}", expecting="")

    answers = []
    with ExitStack() as undo:
        for each in requests:
            body = msgspec.json.encode(each)
            answered, _ = ask_each(
                controllers, token_file, "POST", "/v1/requests", expecting="scheduled", body=body
            )
            controllers, answer = next(iter(answered.items()))
            if answer["scheduled"]:
                undo.callback(withdraw, controllers, answer["id"])
            asked = {key: getattr(each, key) for key in ("label", "src", "dst", "size")}
            answers.append(answer | asked)
        undo.pop_all()
    return answers
