"""One run: these flows, on a fresh network, with plain TCP or with flowround."""

import json
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES
from flowround.units import format_rate
from flowround_lab.agents import running_agents
from flowround_lab.controller_process import controller_flags
from flowround_lab.isolation import scratch_folder
from flowround_lab.lab import Lab, open_lab
from flowround_lab.processor import ProcessorWatch, put_in_order, put_in_strict_order
from flowround_lab.requirements import require_congestion_control
from flowround_lab.traffic.conductor import Conductor
from flowround_lab.traffic.marking import MarkBy, Marking
from flowround_lab.traffic.outcomes import Outcome, summarise, summarise_apart
from flowround_lab.wiring import uses_offloads
from flowround_scheduler.errors import FlowroundError, InputError
from flowround_scheduler.workloads import Flow

__all__ = ["BASELINES", "Grant", "Run", "Setup", "run_flows"]

Mode = Literal["tcp", "declared", "observed", "agent", "requested"]
# A machine can carry a fabric if every host can send and receive this share of its rate at once.
LEAST_CARRIED_SHARE = 0.75
TRIAL_S = 0.5
REQUEST_AHEAD_S = 0.5
RUN_FIGURES = ("queues", "stolen_share", "busy_share", "queue_drops")
CONTROLLER_FIGURES = ("unscheduled", "controller_cores", "meter_drops")
STATUS_FIGURES = ("planned_share", "rounds", "late_rounds")


@dataclass(frozen=True)
class Setup:
    """`tcp` is plain forwarding with no controller. None leaves a setting to the fabric file.

    With `already_open`, each flow's connection is made before the run instead of at its start.
    With `queues`, both ends of every wire have eight priority queues, chosen by DSCP. Plain senders
    can use them by `mark_by`: the flow's `size`, or the bytes that it has `sent`.
    `undeclared` is the share of the flows that go as plain TCP even in the mode `declared`. In any
    mode, the figures then also give those flows and the others apart.
    In the mode `requested`, senders are plain, and each flow is requested just before it starts.
    In the mode `agent`, plain senders run under `flowround agent`. With `agents_alone` they do so
    in the mode `tcp`, where the agents mark by size with no controller.
    With `behind_nat`, each host's senders are in a container.
    """

    mode: Mode
    congestion: str = "cubic"
    policy: str | None = None
    round_s: float | None = None
    already_open: bool = False
    queues: bool = False
    mark_by: MarkBy | None = None
    objective: str | None = None
    pipeline: str | None = None
    undeclared: float = 0.0
    agents_alone: bool = False
    behind_nat: bool = False

    def check(self) -> None:
        """Refuses now what would fail in the middle of a comparison."""
        self.flags()
        require_congestion_control(self.congestion)

    def flags(self) -> list[str]:
        return controller_flags(
            observe=self.mode == "observed",
            queues=self.queues,
            policy=self.policy,
            objective=self.objective,
            round_s=self.round_s,
            pipeline=self.pipeline,
        )


BASELINES = {
    "cubic": Setup("tcp"),
    "bbr": Setup("tcp", congestion="bbr"),
    "sized": Setup("tcp", queues=True, mark_by="size"),
    "aged": Setup("tcp", queues=True, mark_by="sent"),
    "marks": Setup("tcp", queues=True, agents_alone=True),
}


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
    `queues` is the number that each port had, and `controller_cores` includes the solver.
    `agent_cores` is the busiest agent's use.
    """

    setup: Setup
    outcomes: list[Outcome]
    stolen_share: float = 0.0
    unscheduled: int = 0
    grants: list[Grant] = field(default_factory=list)
    status: dict[str, Any] = field(default_factory=dict)
    log: str = ""
    queues: int = 1
    busy_share: float = 0.0
    controller_cores: float = 0.0
    queue_drops: int = 0
    meter_drops: int = 0
    agent_cores: float | None = None

    def figures(self) -> dict[str, Any]:
        figures = summarise(self.outcomes) | {name: getattr(self, name) for name in RUN_FIGURES}
        if self.agent_cores is not None:
            figures["agent_cores"] = self.agent_cores
        if self.setup.undeclared:
            figures |= summarise_apart(self.outcomes, self.setup.undeclared)
        if self.setup.mode != "tcp":
            figures |= {name: self.status[name] for name in STATUS_FIGURES}
            figures |= {name: getattr(self, name) for name in CONTROLLER_FIGURES}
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
    setup.check()
    trace_file = scratch_folder() / "trace.jsonl"
    flags = setup.flags() + (["--trace", str(trace_file)] if trace else [])
    control: Literal["plain", "flowround"] = "plain" if setup.mode == "tcp" else "flowround"
    has_agents = setup.mode == "agent" or setup.agents_alone
    with_agents = sorted({flow.src for flow in flows}) if has_agents else []
    with (
        open_lab(fabric_source, control=control, flags=flags) as lab,
        running_agents(lab, with_agents, alone=setup.agents_alone) as agents,
        closing(Conductor(lab.net, flows, agents)) as conductor,
    ):
        run = play(lab, conductor, setup, progress)
        if setup.mode == "tcp":
            return run
        status = lab.controller.status()
        bridges = lab.net.layout.bridges.values()
        meter_drops = lab.ovs.meter_drops(bridges) if bridges else 0
        grants = []
        if trace:
            lab.controller.stop()
            grants = take_grants(trace_file, conductor.zero_s)
        log = lab.controller.log()
        return replace(run, grants=grants, status=status, log=log, meter_drops=meter_drops)


def play(
    lab: Lab, conductor: Conductor, setup: Setup, progress: Callable[[int], None] | None
) -> Run:
    def request_until(time_s: float) -> None:
        while unrequested and conductor.flows[unrequested[0]].start <= time_s:
            status, answer = lab.controller.request(
                "POST", "/v1/requests", conductor.request_for(unrequested.popleft())
            )
            if status not in (200, 201):
                raise FlowroundError(f"the controller refused a request: {answer}")

    def watch(ended: int) -> None:
        lab.controller.require_running()
        request_until(time.monotonic() - conductor.zero_s + REQUEST_AHEAD_S)
        if progress:
            progress(ended)

    requested = range(len(conductor.flows)) if setup.mode == "requested" else ()
    unrequested = deque(sorted(requested, key=lambda index: conductor.flows[index].start))
    if setup.mark_by:
        lab.net.shape(lab.net.priority, strict=True)  # Every sender marks, so none needs a share.
    conductor.prepare(
        congestion=setup.congestion,
        undeclared=setup.undeclared,
        declare=setup.mode == "declared",
        already_open=setup.already_open,
        behind_nat=setup.behind_nat,
        marking=marking_for(lab, setup, conductor.flows),
    )
    controller_pid = lab.controller.process.pid if lab.controller.process else None
    if controller_pid:
        lab.controller.wait_for_solver()
    on_hosts = [*conductor.pids, *(agent.process.pid for agent in conductor.agents.values())]
    share_the_cores(lab, on_hosts, [controller_pid] if controller_pid else [])
    processor = ProcessorWatch(controller_pid)
    agents = [ProcessorWatch(agent.process.pid) for agent in conductor.agents.values()]
    request_until(REQUEST_AHEAD_S)
    outcomes = conductor.play(watch)
    use = processor.use()
    return Run(
        setup,
        outcomes,
        use.stolen_share,
        conductor.unscheduled,
        queues=lab.net.queues_a_port,
        busy_share=use.busy_share,
        controller_cores=use.process_cores,
        queue_drops=lab.net.queue_drops(),
        agent_cores=max((agent.use().process_cores for agent in agents), default=None),
    )


def share_the_cores(lab: Lab, hosts: list[int], controller: list[int]) -> None:
    """On fast wires a small flow is over in a millisecond, so its host must never wait for the
    controller's core. On slow wires that wait is nothing, and it is better that a host which a
    grant wakes does not interrupt the controller before the other grants are sent."""
    switch = [lab.ovs.pid] if lab.net.layout.bridges else []
    if uses_offloads(lab.net.layout):
        put_in_strict_order(switch, hosts, controller)
    else:
        put_in_order([*switch, *controller], hosts)


def marking_for(lab: Lab, setup: Setup, flows: Sequence[Flow]) -> Marking | None:
    if setup.mark_by is None:
        return None
    priority = lab.net.priority
    if setup.mode != "tcp" or priority is None or priority.kind != "dscp":
        raise InputError("`mark_by` is for plain senders on DSCP queues: use `tcp` with `queues`")
    return Marking.fitted(setup.mark_by, priority.classes, max(flow.size for flow in flows))


def why_too_fast(fabric_source: str) -> str | None:
    """Fills every port for a moment. Says why this machine cannot emulate them, if it cannot."""
    try:
        with open_lab(fabric_source, control="plain") as lab:
            hosts = [station.name for station in lab.net.layout.stations]
            wire_bps = lab.net.layout.slowest_bps
            size_bytes = round(wire_bps / 8 * TRIAL_S * SEGMENT_BYTES / WIRE_BYTES)
            ring = [Flow(host, host, hosts[n - 1], size_bytes) for n, host in enumerate(hosts)]
            with closing(Conductor(lab.net, ring)) as conductor:
                conductor.prepare(congestion="cubic", declare=False, already_open=False)
                outcomes = conductor.play(limit_s=4 * TRIAL_S)
    except FlowroundError as error:
        return f"its Open vSwitch did not carry the trial's flows ({error})"
    wanted = f"{format_rate(wire_bps)} on {len(hosts)} ports at once"
    if any(outcome.failure for outcome in outcomes):
        return f"it carried less than a quarter of {wanted}"
    share = fmean(TRIAL_S / outcome.response_s for outcome in outcomes)
    return None if share >= LEAST_CARRIED_SHARE else f"it carried only {share:.0%} of {wanted}"


def take_grants(trace_file: Path, zero_s: float) -> list[Grant]:
    rounds = [json.loads(line) for line in trace_file.read_text().splitlines()]
    trace_file.unlink()
    return [
        Grant(entry["at_s"] - zero_s, entry["round_s"], src, dst, size_bytes)
        for entry in rounds
        for src, dst, size_bytes, *_ in entry["grants"]
    ]
