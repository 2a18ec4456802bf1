"""`flowround status`"""

from collections.abc import Iterator, Sequence
from typing import Any

from flowround.cli.output import JsonFlag, console, print_json
from flowround.cli.remote import Remote
from flowround.cli.transfer_options import ControllerOption, TokenFileOption
from flowround.printable import printable
from flowround_scheduler.units import format_duration, format_rate, format_size

SHOWN_FLOWS = 20
# A heading that starts with ">" is over a column of numbers.
SWITCH_HEADINGS = ("Switch", "Datapath id", "State", ">Rules", ">Meters", ">Errors")
PORT_HEADINGS = ("Port", "To", "State", ">Capacity", ">Ingress", ">Egress", ">Dropped")
FLOW_HEADINGS = (">Flow", "Label", "From", "To", ">Left", ">Size", ">Waited", "Note")


def status(
    controller: ControllerOption = None,
    token_file: TokenFileOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show a running controller's switches, ports and waiting flows."""
    now = Remote(controller, token_file).ask("GET", "/v1/status", expecting="switches")
    if as_json:
        print_json(now)
        return
    for sentence in overview(now):
        print(printable(sentence))
    print_rows(SWITCH_HEADINGS, [switch_row(switch) for switch in now["switches"]])
    print_rows(PORT_HEADINGS, [port_row(port) for port in now["ports"]])
    print_rows(FLOW_HEADINGS, [flow_row(flow) for flow in now["flows"][:SHOWN_FLOWS]])
    if now["waiting_flows"] > SHOWN_FLOWS:
        print(f"These are the oldest {SHOWN_FLOWS} of {now['waiting_flows']:,} flows.")
    if now["problems"]:
        print()
    for problem in now["problems"]:
        print(printable(f"{problem['severity'].capitalize()}: {problem['text']}"))


def overview(now: dict[str, Any]) -> Iterator[str]:
    from datetime import timedelta

    solver, ended = now["solver"], now["ended_flows"]
    yield (
        f"Up {timedelta(seconds=int(now['uptime_s']))}. Policy {now['policy']}, in rounds of "
        f"{now['round_ms']:g} ms. {now['late_rounds']:,} of {now['rounds']:,} rounds were late."
    )
    yield (
        f"Flows: {now['waiting_flows']:,} waiting, {ended['finished']:,} finished, "
        f"{ended['cancelled']:,} cancelled."
    )
    took_ms = solver["last_solve_ms"]
    last = "" if took_ms is None else f" The last plan took {format_duration(took_ms / 1000)}."
    yield f"Solver: {solver['state']}.{last}"


def switch_row(switch: dict[str, Any]) -> list[str]:
    state = "ready" if switch["ready"] else "starting" if switch["connected"] else "not connected"
    counts = (f"{switch[name]:,}" for name in ("rules", "meters", "errors"))
    return [switch["name"], f"{switch['dpid']:#x}", state, *counts]


def port_row(port: dict[str, Any]) -> list[str]:
    name, ways = f"{port['switch']}:{port['port']}", ("ingress", "egress")
    return [
        name,
        port["peer"] or ("" if port["label"] == name else port["label"]),
        port["state"],
        " / ".join(dict.fromkeys(format_rate(port[f"{way}_bps"]) for way in ways)),
        *(f"{port[f'{way}_used_bps'] / port[f'{way}_bps']:.0%}" for way in ways),
        f"{sum(port['dropped_packets'].values()):,}",
    ]


def flow_row(flow: dict[str, Any]) -> list[str]:
    notes = {
        "observed": flow["observed"],
        flow["standing"]: flow["standing"] != "good",
        "past its deadline": (flow["deadline_ms"] or 0) < 0,
    }
    return [
        str(flow["flow"]),
        flow["label"] or "",
        flow["src"],
        flow["dst"],
        "?" if flow["observed"] else format_size(flow["remaining"]),
        format_size(flow["size"]),
        format_duration(flow["waited_ms"] / 1000),
        ", ".join(note for note, holds in notes.items() if holds),
    ]


def print_rows(headings: Sequence[str], rows: list[list[str]]) -> None:
    from rich import box
    from rich.table import Table

    if not rows:
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in headings:
        is_number = heading.startswith(">")
        table.add_column(
            heading.lstrip(">"),
            justify="right" if is_number else "left",
            overflow="fold",
            no_wrap=is_number,
        )
    for row in rows:
        table.add_row(*map(printable, row))
    screen = console()
    if not screen.is_terminal:
        screen.width = 400
    screen.print()
    screen.print(table)
