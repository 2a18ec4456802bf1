"""`flowround request`"""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flowround.errors import FlowroundError, InputError
from flowround.printable import printable
from flowround.sender_cli import FULL_PACKAGE, INSTALL_ALL
from flowround.sender_cli.output import JsonFlag, print_json
from flowround.sender_cli.transfer_options import (
    ControllerOption,
    DeadlineOption,
    GroupOption,
    TokenFileOption,
    WeightOption,
    check_group,
    check_weight,
    parse_deadline,
)
from flowround.units import format_size, parse_option, parse_size

if TYPE_CHECKING:
    from flowround.wire import Request

Host = Annotated[
    str | None, typer.Argument(help="An IP address, or a host's name in the fabric file.")
]
Port = Annotated[
    int | None, typer.Option(metavar="PORT", min=1, max=65_535, help="Cover only this port.")
]


def request(
    src: Host = None,
    dst: Host = None,
    size: Annotated[
        str | None, typer.Option("--size", metavar="SIZE", help="The flow's size, such as 20MB.")
    ] = None,
    src_port: Port = None,
    dst_port: Port = None,
    udp: Annotated[bool, typer.Option("--udp", help="The flow is UDP, and not TCP.")] = False,
    deadline: DeadlineOption = None,
    group: GroupOption = None,
    weight: WeightOption = None,
    flows: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Request each flow of a flow file. Its clock starts now."
        ),
    ] = None,
    controller: ControllerOption = None,
    token_file: TokenFileOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Have the switch give turns to a flow whose sender knows nothing of flowround."""
    from flowround import wire

    check_group(group)
    check_weight(weight)
    shared: dict[str, Any] = {
        "src_port": src_port,
        "dst_port": dst_port,
        "protocol": "udp" if udp else "tcp",
    }
    shared |= {"deadline_s": parse_deadline(deadline), "group": group, "weight": weight}
    if flows and not (src or size):
        each_flow = read_file(flows)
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


def read_file(path: Path) -> list[dict[str, Any]]:
    if not find_spec(FULL_PACKAGE):
        raise FlowroundError(f"reading a flow file needs the full package: {INSTALL_ALL}")
    return list(import_module(f"{FULL_PACKAGE}.cli.instance_options").flows_to_request(path))


def make(
    requests: "list[Request]", controllers: str | None, token_file: Path | None
) -> list[dict[str, Any]]:
    """Makes all of the requests, or none. Of several controllers, the active one answers."""
    from contextlib import ExitStack

    import msgspec

    from flowround.sender_cli.remote import ask_each, failure_of

    answers = []
    with ExitStack() as undo:
        for each in requests:
            body = msgspec.json.encode(each)
            answered, errors = ask_each(
                controllers, token_file, "POST", "/v1/requests", expecting="scheduled", body=body
            )
            if not answered:
                raise failure_of(errors)
            controllers, answer = next(iter(answered.items()))
            if answer["scheduled"]:
                path = f"/v1/requests/{answer['id']}"
                undo.callback(ask_each, controllers, token_file, "DELETE", path, expecting="")
            answers.append(
                answer | {key: getattr(each, key) for key in ("label", "src", "dst", "size")}
            )
        undo.pop_all()
    return answers
