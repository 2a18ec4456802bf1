"""`flowround status`"""

import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from flowround.errors import InputError
from flowround.printable import printable
from flowround.sender_cli.help import flag, option
from flowround.sender_cli.options import CONTROLLER, TOKEN_FILE
from flowround.sender_cli.output import JsonFlag, print_json, warn
from flowround.sender_cli.remote import ask_each
from flowround.sender_cli.table import Table, print_table
from flowround.units import format_duration, format_rate, format_size

SHOWN_FLOWS = 20
FOLLOW_EVERY_S = 0.2
# How long each of several controllers may take, so that a frozen one does not delay the answer.
PATIENCE_S = 2.0
# A heading that starts with ">" is over a column of numbers.
SWITCH_HEADINGS = "Switch,Datapath id,State,Pipeline,>Rules,>Refused,>Meters,>Errors"
PORT_HEADINGS = "Port,To,State,>Capacity,>Ingress,>Egress,>Unscheduled,>Dropped"
SERVICE_HEADINGS = "Service,>Rate,>Sending,>Waiting,>Bytes,Settings"
FLOW_HEADINGS = ">Flow,Name,From,To,>Rate,>Sent,>Age,Turn"
GROUP_HEADINGS = "Group,>Flows,>Left,>Age"
DIRECTIONS = ("ingress", "egress")
CHOSEN_BY = {"lp": "by the LP", "shortcut": "by a shortcut", "floor": "on its floor"}


def status(
    controller: str | None = CONTROLLER,
    port: str = option("NAME", "Show only who is on this host's port, or link.", ""),
    follow: bool = flag("--follow -f", "Print each new matching, rule and meter."),
    token_file: Path | None = TOKEN_FILE,
    as_json: JsonFlag = False,
) -> None:
    """Show a controller's switches, ports and flows. Of several, show the active one."""
    if follow and (as_json or port):
        raise InputError("--follow prints every round, in words: leave out --json and --port")
    path = f"/v1/status?{urlencode({'port': port}, errors='replace')}"
    answers, errors = ask_each(
        controller, token_file, "GET", path, expecting="flow_states", patience_s=PATIENCE_S
    )
    for error in errors.values():
        warn(str(error))
    roles = {address: answer["role"] for address, answer in answers.items()}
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
    if not follow:
        print_tables(now, port)
    notices = [f"{each['severity'].capitalize()}: {each['text']}" for each in now["problems"]]
    if notices := notices + now["advice"]:
        print("", *map(printable, notices), sep="\n")
    if follow:
        with suppress(KeyboardInterrupt):
            print_rounds(shown, token_file)


def print_rounds(controller: str, token_file: Path | None) -> None:
    print("\nFollowing the rounds. Ctrl-C ends it.")
    path = "/v1/rounds"
    while True:
        answers, _ = ask_each(controller, token_file, "GET", path, expecting="lines")
        [answer] = answers.values()
        print("".join(f"{printable(line)}\n" for line in answer["lines"]), end="", flush=True)
        path = f"/v1/rounds?after={answer['next']}"
        time.sleep(FOLLOW_EVERY_S)


def overview(now: dict[str, Any]) -> Iterator[str]:
    solver, ended, share = now["solver"], now["ended_flows"], now["scheduled_share"]
    yield (
        f"Up {timedelta(seconds=int(now['uptime_s']))}. Policy {now['policy']}, in rounds of "
        f"{now['round_ms']:g} ms. {now['late_rounds']:,} of {now['rounds']:,} rounds were late."
    )
    period = f", {now['trial']['now']} now" if now["trial"] else ""
    scheduled = "" if share is None else f" {share:.0%} of the bytes were scheduled."
    yield f"Mode: {now['mode']}{period}.{scheduled}"
    yield (
        f"Flows: {now['waiting_flows']:,} under way, {ended['finished']:,} finished, "
        f"{ended['cancelled']:,} cancelled."
    )
    took_ms = solver["last_solve_ms"]
    last = "" if took_ms is None else f" The last plan took {format_duration(took_ms / 1000)}."
    yield f"Solver: {solver['state']}.{last}"


def print_tables(now: dict[str, Any], port: str) -> None:
    ports = [p for p in now["ports"] if port in ("", p["label"], f"{p['switch']}:{p['port']}")]
    flows = sorted(now["flows"], key=lambda flow: (flow["state"] != "sending", -flow["used_bps"]))
    switches = [switch for switch in now["switches"] if switch["openflow"] and not port]
    print_rows(SWITCH_HEADINGS, [switch_row(switch, now["role"]) for switch in switches])
    print_rows(PORT_HEADINGS, list(map(port_row, ports)))
    print_rows(SERVICE_HEADINGS, list(map(service_row, now["services"])))
    print_rows(FLOW_HEADINGS, list(map(flow_row, flows[:SHOWN_FLOWS])))
    if (count := sum(now["flow_states"].values())) > SHOWN_FLOWS:
        print(f"These are {SHOWN_FLOWS} of {count:,} flows: the fastest, and then the oldest.")
    print_rows(GROUP_HEADINGS, list(map(group_row, now["groups"][:SHOWN_FLOWS])))
    if len(now["groups"]) > SHOWN_FLOWS:
        print(f"These are the oldest {SHOWN_FLOWS} groups. There are more.")


def switch_row(switch: dict[str, Any], role: str) -> list[str]:
    state = "ready" if switch["ready"] else "watched" if role == "standby" else "not ready"
    state = state if switch["connected"] else "not connected"
    counts = (f"{switch[name]:,}" for name in ("rules", "refused_rules", "meters", "errors"))
    return [switch["name"], f"{switch['dpid']:#x}", state, switch["pipeline"] or "", *counts]


def port_row(port: dict[str, Any]) -> list[str]:
    def shares(key: str) -> list[str]:
        return [f"{port[f'{way}_{key}'] / port[f'{way}_bps']:.0%}" for way in DIRECTIONS]

    name = f"{port['switch']}:{port['port']}"
    use = [*shares("used_bps"), " / ".join(shares("unscheduled_bps"))]
    return [
        name,
        port["peer"] or ("" if port["label"] == name else port["label"]),
        port["state"],
        " / ".join(dict.fromkeys(format_rate(port[f"{way}_bps"]) for way in DIRECTIONS)),
        *(use if port["measured"] else ["unknown", "unknown", ""]),
        f"{sum(port['dropped_packets'].values()):,}",
    ]


def service_row(service: dict[str, Any]) -> list[str]:
    states = service["flow_states"]
    return [
        service["service"] or "(none)",
        format_rate(service["used_bps"]),
        f"{states['sending'] + states['unscheduled']:,}",
        f"{states['waiting']:,}",
        format_size(service["bytes"]),
        service["settings"],
    ]


def flow_row(flow: dict[str, Any]) -> list[str]:
    state = {"sending": "has the turn", "expected": "awaits its traffic"}.get(flow["state"])
    notes = {
        state or flow["state"]: True,
        CHOSEN_BY.get(flow["chosen_by"], ""): flow["chosen_by"] in CHOSEN_BY,
        "held by the switch": (flow["state"], flow["holder"]) == ("waiting", "switch"),
        flow["standing"]: flow["standing"] in ("stalled", "overrunning"),
        "past its deadline": (flow["deadline_ms"] or 0) < 0,
    }
    names = [flow["label"], flow["service"], flow["group"] and f"group {flow['group']}"]
    return [
        str(flow["flow"]),
        ", ".join(dict.fromkeys(filter(None, names))),
        *(f"{flow[end]} {flow[f'{end}_address'] or ''}".rstrip() for end in ("src", "dst")),
        format_rate(flow["used_bps"]),
        format_size(flow["sent"]) + f" of {format_size(flow['size'])}" * flow["size_known"],
        format_duration(flow["waited_ms"] / 1000),
        ", ".join(note for note, holds in notes.items() if holds),
    ]


def group_row(group: dict[str, Any]) -> list[str]:
    left, waited = format_size(group["remaining"]), format_duration(group["waited_ms"] / 1000)
    return [group["group"], f"{group['flows']:,}", left, waited]


def print_rows(headings: str, rows: list[list[str]]) -> None:
    words = [place for place, each in enumerate(headings.split(",")) if not each.startswith(">")]
    one_line_each = [list(map(printable, row)) for row in rows]
    print_table(Table("", headings.replace(">", "").split(","), one_line_each, words))
