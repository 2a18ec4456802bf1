"""One run: these flows, on a fresh network, with plain TCP or with flowround."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES
from flowround.units import format_rate
from flowround_lab.agents import running_agents
from flowround_lab.isolation import scratch_folder
from flowround_lab.lab import Control, Lab, open_lab
from flowround_lab.processor import ProcessorWatch, put_in_order, put_in_strict_order
from flowround_lab.setups import Setup
from flowround_lab.traffic.conductor import Conductor
from flowround_lab.traffic.marking import Marking
from flowround_lab.traffic.outcomes import Outcome, summarise
from flowround_lab.wiring import uses_offloads
from flowround_scheduler.errors import FlowroundError, InputError
from flowround_scheduler.workloads import Flow

__all__ = ["BASELINES", "Grant", "Run", "Setup", "run_flows"]

# A machine can emulate a fabric if all hosts can send and receive this share of their rate at once.
LEAST_CARRIED_SHARE = 0.75
TRIAL_S = 0.5
STATUS_FIGURES = ("planned_share", "rounds", "late_rounds")
BASELINES = {
    "cubic": Setup("tcp"),
    "bbr": Setup("tcp", congestion="bbr"),
    "sized": Setup("tcp", queues=True, mark_by="size"),
    "aged": Setup("tcp", queues=True, mark_by="sent"),
    "marks": Setup("tcp", queues=True, agents_alone=True),
}


@dataclass(frozen=True)
class Grant:
    """The bytes that one flow may send in a round. `at_s` counts from the start of the run."""

    at_s: float
    round_s: float
    src: str
    dst: str
    size_bytes: int


@dataclass(frozen=True)
class Run:
    """The result of a run. `outcomes` are in the order of the flows.

    `queues` is the number that each port had. `measured` has the other figures of the machine, the
    switch and the controller, under their names in `demo --json`.
    """

    setup: Setup
    outcomes: list[Outcome]
    stolen_share: float = 0.0
    busy_share: float = 0.0
    queues: int = 1
    measured: dict[str, Any] = field(default_factory=dict)
    grants: list[Grant] = field(default_factory=list)

    def figures(self) -> dict[str, Any]:
        shares = {"stolen_share": self.stolen_share, "busy_share": self.busy_share}
        figures = summarise(self.outcomes, self.setup.undeclared)
        return figures | shares | {"queues": self.queues} | self.measured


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
    setup.check()
    trace_file = scratch_folder() / "trace.jsonl"
    flags = setup.flags() + (["--trace", str(trace_file)] if trace else [])
    control: Control = "plain" if setup.mode == "tcp" else "flowround"
    has_agents = setup.mode == "agent" or setup.agents_alone
    with_agents = sorted({flow.src for flow in flows}) if has_agents else []
    with (
        open_lab(fabric_source, control=control, flags=flags) as lab,
        running_agents(lab, with_agents, alone=setup.agents_alone) as agents,
        Conductor(lab.net, flows, agents) as conductor,
    ):
        run = play(lab, conductor, setup, progress)
        if trace and setup.mode != "tcp":
            lab.controller.stop()
            run.grants.extend(read_grants(trace_file, conductor.zero_s))
            trace_file.unlink()
        return run


def play(
    lab: Lab, conductor: Conductor, setup: Setup, progress: Callable[[int], None] | None
) -> Run:
    """Sends the conductor's flows through a running lab, and measures the run."""

    def watch(ended: int) -> None:
        lab.controller.require_running()
        for body in conductor.due_requests():
            status, answer = lab.controller.request("POST", "/v1/requests", body)
            if status not in (200, 201):
                raise FlowroundError(f"the controller refused a request: {answer}")
        if progress:
            progress(ended)

    marking = None
    if setup.mark_by:
        priority = lab.net.priority
        if setup.mode != "tcp" or priority is None or priority.kind != "dscp":
            raise InputError("`mark_by` needs plain senders on DSCP queues: use `tcp` and `queues`")
        lab.net.shape(priority, strict=True)  # Every sender marks, so none needs a share.
        largest_bytes = max(flow.size for flow in conductor.flows)
        marking = Marking.fitted(setup.mark_by, priority.classes, largest_bytes)
    conductor.prepare(setup, marking)
    controller_pid = lab.controller.process.pid if lab.controller.process else None
    if controller_pid:
        lab.controller.wait_for_solver()
    on_hosts = [*conductor.pids, *(agent.process.pid for agent in conductor.agents.values())]
    share_the_cores(lab, on_hosts, [controller_pid] if controller_pid else [])
    processor = ProcessorWatch(controller_pid)
    agents = [ProcessorWatch(agent.process.pid) for agent in conductor.agents.values()]
    watch(0)  # The first flows are requested before the clock starts.
    outcomes = conductor.play(watch)
    use = processor.use()
    measured: dict[str, Any] = {"queue_drops": lab.net.queue_drops()}
    if agents:
        measured["agent_cores"] = max(agent.use().process_cores for agent in agents)
    if controller_pid:
        status, bridges = lab.controller.status(), lab.net.layout.bridges.values()
        measured |= {name: status[name] for name in STATUS_FIGURES}
        measured |= {"unscheduled": conductor.unscheduled, "controller_cores": use.process_cores}
        measured["meter_drops"] = lab.ovs.meter_drops(bridges) if bridges else 0
    return Run(setup, outcomes, use.stolen_share, use.busy_share, lab.net.queues_a_port, measured)


def share_the_cores(lab: Lab, hosts: list[int], controller: list[int]) -> None:
    """Sets who gets a busy core first: the switch, and then the hosts or the controller.

    On fast wires a small flow takes a millisecond, so its host must not wait for the controller.
    On slow wires that wait is harmless, and the controller should send all its grants first.
    """
    switch = [lab.ovs.pid] if lab.net.layout.bridges else []
    if uses_offloads(lab.net.layout):
        put_in_strict_order(switch, hosts, controller)
    else:
        put_in_order([*switch, *controller], hosts)


def why_too_fast(fabric_source: str) -> str | None:
    """Fills every port for a moment. Says why this machine cannot emulate them, if it cannot."""
    try:
        with open_lab(fabric_source, control="plain") as lab:
            hosts = [station.name for station in lab.net.layout.stations]
            wire_bps = lab.net.layout.slowest_bps
            size_bytes = round(wire_bps / 8 * TRIAL_S * SEGMENT_BYTES / WIRE_BYTES)
            ring = [Flow(host, host, hosts[n - 1], size_bytes) for n, host in enumerate(hosts)]
            with Conductor(lab.net, ring) as conductor:
                conductor.prepare(Setup("tcp"))
                outcomes = conductor.play(limit_s=4 * TRIAL_S)
    except FlowroundError as error:
        return f"its Open vSwitch did not carry the trial's flows ({error})"
    wanted = f"{format_rate(wire_bps)} on {len(hosts)} ports at once"
    if any(outcome.failure for outcome in outcomes):
        return f"it carried less than a quarter of {wanted}"
    share = fmean(TRIAL_S / outcome.response_s for outcome in outcomes)
    return None if share >= LEAST_CARRIED_SHARE else f"it carried only {share:.0%} of {wanted}"


def read_grants(trace_file: Path, zero_s: float) -> Iterator[Grant]:
    for entry in map(json.loads, trace_file.read_text().splitlines()):
        for src, dst, size_bytes, *_ in entry["grants"]:
            yield Grant(entry["at_s"] - zero_s, entry["round_s"], src, dst, size_bytes)
