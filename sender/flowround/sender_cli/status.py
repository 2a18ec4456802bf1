"""`flowround status`"""

from collections.abc import Iterator, Sequence
from typing import Any

from flowround.printable import printable
from flowround.sender_cli.output import JsonFlag, print_json, warn
from flowround.sender_cli.remote import ask_each, failure_of
from flowround.sender_cli.table import Table, print_table
from flowround.sender_cli.transfer_options import ControllerOption, TokenFileOption
from flowround.units import format_duration, format_rate, format_size

SHOWN_FLOWS = 20
# A frozen controller should not keep us from hearing the one that took over.
TIMEOUT_AMONG_SEVERAL_S = 2.0
# A heading that starts with ">" is over a column of numbers.
SWITCH_HEADINGS = (
    "Switch",
    "Datapath id",
    "State",
    "Pipeline",
    ">Rules",
    ">Refused",
    ">Meters",
    ">Errors",
)
PORT_HEADINGS = ("Port", "To", "State", ">Capacity", ">Ingress", ">Egress", ">Dropped")
FLOW_HEADINGS = (">Flow", "Label", "From", "To", ">Left", ">Size", ">Waited", "Note")
GROUP_HEADINGS = ("Group", ">Flows", ">Left", ">Waited")


def status(
    controller: ControllerOption = None,
    token_file: TokenFileOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show a controller's switches, ports and waiting flows. Of several, show the active one."""
    answers, errors = ask_each(
        controller,
        token_file,
        "GET",
        "/v1/status",
        expecting="switches",
        timeout_among_several_s=TIMEOUT_AMONG_SEVERAL_S,
    )
    if not answers:
        raise failure_of(errors)
    for error in errors.values():
        warn(str(error))
    # A controller from before there were roles is always active.
    roles = {address: answer.get("role", "active") for address, answer in answers.items()}
    shown = min(roles, key=lambda address: roles[address] != "active")
    now = answers[shown]
    if as_json:
        each = [{"address": at, "role": roles.get(at)} for at in (*answers, *errors)]
        print_json(now | {"controllers": each})
        return
    for address in sorted(roles, key=lambda address: address != shown):
        state = "is active" if roles[address] == "active" else "stands by"
        print(printable(f"The controller at {address} {state}."))
    for sentence in overview(now):
        print(printable(sentence))
    print_rows(SWITCH_HEADINGS, [switch_row(switch, roles[shown]) for switch in now["switches"]])
    print_rows(PORT_HEADINGS, [port_row(port) for port in now["ports"]])
    print_rows(FLOW_HEADINGS, [flow_row(flow) for flow in now["flows"][:SHOWN_FLOWS]])
    if now["waiting_flows"] > SHOWN_FLOWS:
        print(f"These are the oldest {SHOWN_FLOWS} of {now['waiting_flows']:,} flows.")
    print_rows(GROUP_HEADINGS, [group_row(group) for group in now.get("groups", [])[:SHOWN_FLOWS]])
    if len(now.get("groups", [])) > SHOWN_FLOWS:
        print(f"These are the oldest {SHOWN_FLOWS} groups. There are more.")
    if now["problems"] or now.get("advice"):
        print()
    for problem in now["problems"]:
        print(printable(f"{problem['severity'].capitalize()}: {problem['text']}"))
    for sentence in now.get("advice", []):
        print(printable(sentence))


def overview(now: dict[str, Any]) -> Iterator[str]:
    from datetime import timedelta

    solver, ended = now["solver"], now["ended_flows"]
    yield (
        f"Up {timedelta(seconds=int(now['uptime_s']))}. Policy {now['policy']}, in rounds of "
        f"{now['round_ms']:g} ms. {now['late_rounds']:,} of {now['rounds']:,} rounds were late."
    )
    if "mode" in now:
        period = f", {now['trial']['now']} now" if now["trial"] else ""
        share = now["scheduled_share"]
        scheduled = "" if share is None else f" {share:.0%} of the bytes were scheduled."
        yield f"Mode: {now['mode']}{period}.{scheduled}"
    yield (
        f"Flows: {now['waiting_flows']:,} waiting, {ended['finished']:,} finished, "
        f"{ended['cancelled']:,} cancelled."
    )
    took_ms = solver["last_solve_ms"]
    last = "" if took_ms is None else f" The last plan took {format_duration(took_ms / 1000)}."
    yield f"Solver: {solver['state']}.{last}"


def switch_row(switch: dict[str, Any], role: str) -> list[str]:
    state = "ready" if switch["ready"] else "watched" if role == "standby" else "not ready"
    state = state if switch["connected"] else "not connected"
    state = state if switch.get("openflow", True) else "no OpenFlow"
    counts = (f"{switch.get(name, 0):,}" for name in ("rules", "refused_rules", "meters", "errors"))
    dpid = f"{switch['dpid']:#x}" if switch.get("openflow", True) else ""
    return [switch["name"], dpid, state, switch.get("pipeline") or "", *counts]


def port_row(port: dict[str, Any]) -> list[str]:
    name, ways = f"{port['switch']}:{port['port']}", ("ingress", "egress")
    used = [f"{port[f'{way}_used_bps'] / port[f'{way}_bps']:.0%}" for way in ways]
    return [
        name,
        port["peer"] or ("" if port["label"] == name else port["label"]),
        port["state"],
        " / ".join(dict.fromkeys(format_rate(port[f"{way}_bps"]) for way in ways)),
        *(used if port.get("measured", port["state"] != "unknown") else ["unknown"] * 2),
        f"{sum(port['dropped_packets'].values()):,}",
    ]


def flow_row(flow: dict[str, Any]) -> list[str]:
    notes = {
        f"group {flow.get('group')}": flow.get("group"),
        "agent": flow.get("known") == "agent",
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


def group_row(group: dict[str, Any]) -> list[str]:
    left, waited = format_size(group["remaining"]), format_duration(group["waited_ms"] / 1000)
    return [group["group"], f"{group['flows']:,}", left, waited]


def print_rows(headings: Sequence[str], rows: list[list[str]]) -> None:
    words = [place for place, heading in enumerate(headings) if not heading.startswith(">")]
    one_line_each = [list(map(printable, row)) for row in rows]
    print_table(Table("", [heading.lstrip(">") for heading in headings], one_line_each, words))
