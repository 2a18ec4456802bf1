"""What is wrong and what to do next, as the page and `flowround status` word it."""

from collections.abc import Iterator
from typing import Any

from flowround.printable import listed
from flowround_controller.fabric.graph import describe_islands
from flowround_controller.trial.comparison import CONFIDENCE

MAX_NAMED = 8
HAVE = "has", "have"
# An older refusal stays in the switch's `last_error`, but is no longer shown as a problem.
ERROR_SHOWN_FOR_S = 300.0
# Below this share of the bytes, scheduling has too little to work with.
LITTLE_SCHEDULED = 0.1
EVERY_ADDRESS = ("0.0.0.0:", "[::]:")

Problem = tuple[str, str]


def find_problems(status: dict[str, Any]) -> list[dict[str, str]]:
    """What is wrong, with errors before warnings."""
    found = [*_switch_problems(status), *_planning_problems(status), *_traffic_problems(status)]
    found.sort(key=lambda problem: problem[0] != "error")
    return [{"severity": severity, "text": text} for severity, text in found]


def _subject(one: str, many: str, names: list[str], verbs: tuple[str, str] = ("is", "are")) -> str:
    named = listed(names, MAX_NAMED)
    return f"{one} {named} {verbs[0]}" if len(names) == 1 else f"{many} {named} {verbs[1]}"


def _switch_problems(status: dict[str, Any]) -> Iterator[Problem]:
    if status["islands"]:
        yield "warning", describe_islands(status["islands"])
    if away := [s["name"] for s in status["switches"] if s["openflow"] and not s["connected"]]:
        yield "error", f"{_subject('Switch', 'Switches', away)} not connected."
    for switch in status["switches"]:
        if switch["refused_rules"] and not switch["ready"]:
            yield "error", f"Switch {switch['name']} is not ready: it refused rules that it needs."
        for warning in switch["warnings"]:
            yield "warning", f"Switch {switch['name']} {warning}"
        if switch["last_error"] and switch["last_error_ago_s"] < ERROR_SHOWN_FOR_S:
            yield "error", f"Switch {switch['name']} {switch['last_error']}."
    for other in status["ignored_switches"][:MAX_NAMED]:
        which = f"The switch at {other['address']}, with datapath id {other['dpid']:#x},"
        yield "warning", f"{which} is ignored: {other['reason']}."
    if (more := len(status["ignored_switches"]) - MAX_NAMED) > 0:
        yield "warning", f"Further switches that are ignored: {more}. The log names them."
    # A bridge's own port stays down unless its host has an address on it.
    cabled = [port for port in status["ports"] if port["port"] != "LOCAL"]
    if down := [port["label"] for port in cabled if port["state"] == "down"]:
        yield "warning", f"{_subject('Port', 'Ports', down)} down."


def _planning_problems(status: dict[str, Any]) -> Iterator[Problem]:
    solver, meanwhile = status["solver"], "go on by a shortcut, without the LP"
    if solver["state"] == "failing":
        yield "error", f"The solver is failing ({solver['last_error']}). Rounds {meanwhile}."
    if solver["state"] == "slow":
        yield "warning", f"The solver takes over a second for a plan. Newer flows {meanwhile}."
    if count := solver["policy_failures"]:
        times = "once" if count == 1 else f"{count:,} times"
        yield "warning", f"The policy {status['policy']} failed {times}. The log says why."
    if status["election_error"]:
        yield "warning", f"{status['election_error']} The switches decide the roles meanwhile."
    if status["reload_error"]:
        yield "warning", f"A reload was refused, so the old settings stay: {status['reload_error']}"


def _traffic_problems(status: dict[str, Any]) -> Iterator[Problem]:
    for loss in status["recording_losses"]:
        lost = f"Rows lost from {loss['path']}: {loss['rows']:,}."
        if loss["error"]:
            yield "error", f"{lost} It cannot be written ({loss['error']}). Scheduling goes on."
        else:
            yield "warning", f"{lost} It is being written again."
    idle = [each["service"] for each in status["services"] if not each["matched"]]
    if idle and status["role"] == "active":
        subject = _subject("Service", "Services", idle, HAVE)
        cure = "Check the `ports`, or that an agent runs beside the `unit` or `cgroup`."
        yield "warning", f"{subject} matched nothing yet. {cure}"
    if hosts := status["unknown_hosts"]:
        lack = "neither an agent nor a line in the fabric file, and such flows go as plain TCP"
        yield "warning", f"{_subject('Host', 'Hosts', hosts, HAVE)} {lack}."
    if hosts := status["hosts_without_a_rate"]:
        cure = "the network card tells no speed. Give the agent `--rate`."
        yield "warning", f"{_subject('Host', 'Hosts', hosts, HAVE)} not joined, since {cure}"
    if count := status["flows_without_a_rule"]:
        yield "warning", f"Flows without a rule: {count}. Raise `limits.rules_per_switch`."


def find_advice(status: dict[str, Any]) -> list[str]:
    """What the operator should do next. Commands and keys are in backticks."""
    if status["role"] != "active":
        return []
    bridges = [switch for switch in status["switches"] if switch["openflow"]]
    if bridges and not any(switch["connected"] for switch in bridges):
        return [_how_to_connect(status), *_trial_advice(status)]
    if not status["ports"] and not bridges:
        return ["No host has joined. On each, run the command that `flowround run` printed."]
    if status["mode"] == "watch":
        return [f"Nothing is changed. To learn what scheduling would gain, {_report_hint(status)}."]
    if status["trial"]:
        return _trial_advice(status)
    if (share := status["scheduled_share"]) is not None and share < LITTLE_SCHEDULED:
        request = " Or ask for turns with `flowround request`." if bridges else ""
        return [
            f"Only {share:.0%} of the bytes are scheduled. Run `sudo flowround agent` on the "
            f"senders, or declare their flows with the client or the relay.{request}"
        ]
    return []


def _how_to_connect(status: dict[str, Any]) -> str:
    scheme, _, address = status["openflow"].partition(":")
    if address.startswith(EVERY_ADDRESS):
        address = f"THIS_HOST:{address.rpartition(':')[2]}"
    target = address if scheme == "tcp" else f"{scheme}:{address}"
    flag = " --watch-only" if status["mode"] == "watch" else ""
    return (
        f"Switches connect to {scheme}:{address}. For a bridge of Open vSwitch, run "
        f"`sudo flowround attach BRIDGE --openflow {target}{flag}` on its host."
    )


def _report_hint(status: dict[str, Any]) -> str:
    if status["recording"]:
        return f"run `flowround report {status['recording']}`"
    return "start with `--record flows.csv`, and later run `flowround report flows.csv`"


def _trial_advice(status: dict[str, Any]) -> list[str]:
    if not (trial := status["trial"]):
        return []
    if not (mean := trial["mean"]):
        cure = "Let it run."
        if trial["left_out_flows"] > trial["compared_flows"]:
            cure = f"{trial['left_out_flows']:,} more are left out, since nobody timed their ends."
        return [
            f"The trial has too little data yet: {trial['compared_flows']:,} flows, in "
            f"{trial['pairs']:,} whole pairs of periods. {cure}"
        ]
    result = {
        "faster": f"{mean['gain_low']:.0%} to {mean['gain_high']:.0%} shorter when scheduled",
        "slower": f"{-mean['gain_high']:.0%} to {-mean['gain_low']:.0%} longer when scheduled",
        "unclear": f"from {mean['gain_high']:.0%} shorter to {-mean['gain_low']:.0%} longer",
    }[mean["verdict"]]
    return [
        f"So far the mean response is {result}, with {CONFIDENCE:.0%} confidence. To see who "
        f"gains and who loses, {_report_hint(status)}."
    ]
