"""One run: these flows, on a fresh network, with plain TCP or with flowround."""

import json
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from flowround_lab.controller_process import controller_flags
from flowround_lab.isolation import scratch_folder
from flowround_lab.lab import Lab, open_lab
from flowround_lab.priority import favour, hold_back
from flowround_lab.stolen_time import StolenTime
from flowround_lab.traffic.conductor import Conductor
from flowround_lab.traffic.outcomes import Outcome, summarise
from flowround_scheduler.workloads import Flow

__all__ = ["Grant", "Run", "Setup", "run_flows"]

Mode = Literal["tcp", "declared", "observed"]
STATUS_FIGURES = ("planned_share", "rounds", "late_rounds")


@dataclass(frozen=True)
class Setup:
    """`tcp` is plain forwarding with no controller. None leaves a setting to the fabric file.

    With `already_open`, each flow's connection is made before the run instead of at its start.
    """

    mode: Mode
    congestion: str = "cubic"
    policy: str | None = None
    round_s: float | None = None
    already_open: bool = False

    def flags(self) -> list[str]:
        observe = self.mode == "observed"
        return controller_flags(observe=observe, policy=self.policy, round_s=self.round_s)


@dataclass(frozen=True)
class Grant:
    """`at_s` counts from the start of the run."""

    at_s: float
    round_s: float
    src: str
    dst: str
    size_bytes: int


@dataclass(frozen=True)
class Run:
    """`outcomes` are in the order of the flows. `status` is the controller's, at the end.

    `unscheduled` counts the declared flows that lost the controller and went as plain TCP.
    """

    setup: Setup
    outcomes: list[Outcome]
    stolen_share: float = 0.0
    unscheduled: int = 0
    grants: list[Grant] = field(default_factory=list)
    status: dict[str, Any] = field(default_factory=dict)
    log: str = ""

    def figures(self) -> dict[str, Any]:
        figures = summarise(self.outcomes) | {"stolen_share": self.stolen_share}
        if self.setup.mode != "tcp":
            figures |= {name: self.status[name] for name in STATUS_FIGURES}
            figures["unscheduled"] = self.unscheduled
        return figures


def run_flows(
    fabric_source: str,
    flows: Sequence[Flow],
    setup: Setup,
    *,
    progress: Callable[[int], None] | None = None,
    trace: bool = False,
) -> Run:
    """Call `isolation.enter()` first. `progress` is given the number of flows that have ended.

    Hosts are new for each run, so no run inherits what TCP learned in another. With `trace`, the
    result holds every grant.
    """
    trace_file = scratch_folder() / "trace.jsonl"
    flags = setup.flags() + (["--trace", str(trace_file)] if trace else [])
    control: Literal["plain", "flowround"] = "plain" if setup.mode == "tcp" else "flowround"
    with (
        open_lab(fabric_source, control=control, flags=flags) as lab,
        closing(Conductor(lab.net, flows)) as conductor,
    ):
        stolen = StolenTime()
        outcomes = play(lab, conductor, setup, progress)
        stolen_share = stolen.share()
        if setup.mode == "tcp":
            return Run(setup, outcomes, stolen_share)
        status = lab.controller.status()
        grants = []
        if trace:
            lab.controller.stop()
            grants = take_grants(trace_file, conductor.zero_s)
        log = lab.controller.log()
        return Run(setup, outcomes, stolen_share, conductor.unscheduled, grants, status, log)


def play(
    lab: Lab, conductor: Conductor, setup: Setup, progress: Callable[[int], None] | None
) -> list[Outcome]:
    def watch(ended: int) -> None:
        lab.controller.require_running()
        if progress:
            progress(ended)

    declare = setup.mode == "declared"
    conductor.prepare(congestion=setup.congestion, declare=declare, already_open=setup.already_open)
    if setup.mode != "tcp":
        lab.controller.wait_for_solver()
    if not lab.ovs.favoured:
        hold_back(conductor.pids)
    elif lab.controller.process:
        favour(lab.controller.process.pid)
    return conductor.play(watch)


def take_grants(trace_file: Path, zero_s: float) -> list[Grant]:
    rounds = [json.loads(line) for line in trace_file.read_text().splitlines()]
    trace_file.unlink()
    return [
        Grant(entry["at_s"] - zero_s, entry["round_s"], src, dst, size_bytes)
        for entry in rounds
        for src, dst, size_bytes, *_ in entry["grants"]
    ]
