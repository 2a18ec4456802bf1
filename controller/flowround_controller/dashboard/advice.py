"""What to do next, in the sentences that the page and `flowround status` both show."""

from typing import Any

from flowround_controller.trial.comparison import CONFIDENCE

# Below this share of the bytes, scheduling has too little to work with.
LITTLE_SCHEDULED = 0.1
EVERY_ADDRESS = ("0.0.0.0:", "[::]:")


def find_advice(status: dict[str, Any]) -> list[str]:
    """Commands and keys stand between backticks."""
    if status["role"] != "active":
        return []
    bridges = [switch for switch in status["switches"] if switch["openflow"]]
    if bridges and not any(switch["connected"] for switch in bridges):
        return [_how_to_connect(status), *_of_trial(status)]
    if not status["ports"] and not bridges:
        return ["No host has joined. On each, run the command that `flowround run` printed."]
    if status["mode"] == "watch":
        return [f"Nothing is changed. To learn what scheduling would gain, {_report(status)}."]
    if status["trial"]:
        return _of_trial(status)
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


def _report(status: dict[str, Any]) -> str:
    if status["recording"]:
        return f"run `flowround report {status['recording']}`"
    return "start with `--record flows.csv`, and later run `flowround report flows.csv`"


def _of_trial(status: dict[str, Any]) -> list[str]:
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
        f"gains and who loses, {_report(status)}."
    ]
