"""`flowround demo`: the same flows with plain TCP and with flowround, in the lab."""

import signal
import sys
from dataclasses import replace
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Literal

import typer

from flowround.errors import InputError
from flowround.printable import counted
from flowround.sender_cli.help import flag, option
from flowround.sender_cli.output import JsonFlag, print_json, warn
from flowround.sender_cli.table import print_table
from flowround.units import parse_duration, parse_option
from flowround_tools.cli import controller_options as options
from flowround_tools.cli import study_options
from flowround_tools.cli.lab import DATAPATH, QUEUES, Datapath, enter_lab
from flowround_tools.cli.progress import progress_bar

USUAL_FABRIC, FAST_FABRIC, RESTORES_FABRIC = "rack", "gigabit", "storage"
# The switch takes a few tenths of a second to hand a port over, so its flows must last longer.
REQUESTED_SHARD_S = 1.0

# Typer 0.27 takes no list of a `Literal`.
Baseline = Enum("Baseline", {"bbr": "bbr", "sized": "sized", "aged": "aged", "marks": "marks"})


def demo(
    fabric: str | None = typer.Argument(
        None,
        metavar="FABRIC",
        help="A fabric file, or the name of a shipped one.",
        show_default=f"{USUAL_FABRIC}, or {RESTORES_FABRIC} for restores",
    ),
    fastest: bool = flag("--fastest", "With no FABRIC, run gigabit if this machine can carry it."),
    workload: str = option(
        "NAME|FILE",
        "websearch, hadoop, incast, shuffle, jobs, restores or a flow file.",
        "websearch",
    ),
    columns: str | None = study_options.COLUMNS,
    mode: Literal["declared", "observed", "agent", "requested"] = typer.Option(
        "declared",
        help="Senders use the client, or are plain programs: observed by the switch, "
        "requested and held by its meters, or under the agent, which needs root.",
    ),
    undeclared: float = option(
        "SHARE", "This share of the flows stays plain TCP, such as 0.5.", 0.0
    ),
    load: float | None = option(
        "X", "The share of capacity in use.", show_default="0.6, or 0.75 for restores"
    ),
    duration: str | None = option(
        "TIME", "How long flows keep arriving.", show_default="20s, or less on faster ports"
    ),
    seed: int = option("N", "Picks the flows.", 1, min=0),
    baseline: list[Baseline] | None = option(
        "NAME",
        "Add a run with no controller: bbr, or priority queues chosen by flow size "
        "(sized), by bytes sent (aged) or by the agent alone (marks). It may be repeated.",
    ),
    open_connections: bool = flag(
        "--open-connections", "Connect before the run, not for each flow."
    ),
    queues: bool = QUEUES,
    policy: str | None = options.POLICY,
    objective: options.Objective | None = options.OBJECTIVE,
    round_length: str | None = options.ROUND,
    pipeline: options.Pipeline | None = options.PIPELINE,
    datapath: Datapath | None = DATAPATH,
    picture: Path = option(
        "FILE", "Where to save the picture: .png, .svg or .pdf.", Path("flowround-demo.png")
    ),
    page: Path | None = study_options.REPORT,
    as_json: JsonFlag = False,
) -> None:
    """Send the same flows over an emulated network with plain TCP, then with flowround."""
    if undeclared and mode != "declared":
        raise InputError(f"--undeclared is for --mode declared: no {mode} flow is declared")
    if not 0 <= undeclared < 1:
        raise InputError(f"--undeclared is {undeclared:g}: give a share from 0 to under 1")
    if workload == "restores":
        objective = objective or "group"  # A restore is done only with its last shard.
        fabric = fabric or (None if fastest else RESTORES_FABRIC)
    study_options.check_destinations(workload, fabric, picture=picture, report=page)
    enter_lab(datapath)
    signal.signal(signal.SIGINT, interrupt_once)

    from flowround_lab.experiment import BASELINES, Setup, run_flows
    from flowround_lab.lab import load_lab_fabric
    from flowround_lab.layout import lay_out
    from flowround_lab.requirements import choose_datapath
    from flowround_lab.traffic.workloads import WORKLOADS, make_flows
    from flowround_tools.cli.inputs import load_flows
    from flowround_tools.reports import demo_summary, rendering

    scheduled = Setup(
        mode,
        policy=policy,
        round_s=options.read_round(round_length),
        queues=queues,
        objective=objective,
        pipeline=pipeline,
    )
    added = {name.value: BASELINES[name.value] for name in baseline or ()}
    setups = {"tcp": BASELINES["cubic"], **added, "flowround": scheduled}
    for setup in setups.values():
        setup.check()
    chosen_datapath = choose_datapath()
    fabric = fabric or (fastest_fabric() if fastest else USUAL_FABRIC)
    layout = lay_out(load_lab_fabric(fabric))
    if mode in ("observed", "requested") and not layout.bridges:
        raise InputError(
            f"{fabric} has no OpenFlow switch for {mode} flows: use --mode declared or agent"
        )
    duration_s = None if duration is None else parse_option("--duration", duration, parse_duration)
    shard_s = REQUESTED_SHARD_S if mode == "requested" else None
    read = partial(load_flows, columns=columns)
    flows = make_flows(
        layout, workload, load=load, duration_s=duration_s, seed=seed, shard_s=shard_s, read=read
    )
    if (load or duration) and workload not in WORKLOADS:
        warn("a flow file sets its own pace, so --load and --duration change nothing")
    policy = policy or layout.fabric.policy
    title = (
        f"{counted(len(flows), 'flow')} of {Path(workload).name} on "
        f"{Path(fabric).name}, {mode}, policy {policy}"
        + (f", objective {objective}" if objective else "")
        + (f", {undeclared:.0%} undeclared" if undeclared else "")
        + (", open connections" if open_connections else "")
    )
    sizes = [flow.size for flow in flows]
    span = f"Sizes: mean {sum(sizes) // len(sizes):,} bytes, from {min(sizes):,} to {max(sizes):,}."
    print(title, span, sep="\n", file=sys.stderr)
    runs = {}
    for name, setup in setups.items():
        setup = replace(setup, already_open=open_connections, undeclared=undeclared)
        print(f"Sending them: {demo_summary.RUN_NAMES[name]}...", file=sys.stderr)
        with progress_bar("Flows ended", len(flows)) as bar:
            runs[name] = run_flows(fabric, flows, setup, progress=bar, trace=setup.mode != "tcp")

    from flowround_tools.reports import demo_plots, plotting

    if as_json:
        print_json(
            {
                "fabric": fabric,
                "workload": workload,
                "mode": mode,
                "undeclared": undeclared,
                "seed": seed,
                "policy": policy,
                "objective": objective or layout.fabric.objective,
                "open_connections": open_connections,
                "datapath": chosen_datapath if layout.bridges else "linux-bridge",
                "picture": str(picture),
                "runs": {name: run.figures() for name, run in runs.items()},
            }
        )
    else:
        print_table(demo_summary.comparison(runs))
        print("", *demo_summary.footnotes(runs), sep="\n")
    drawn = rendering.Picture("Responses and ports", demo_plots.demo_figure(layout, runs, title))
    plotting.save_figure(drawn.figure, picture)
    print(f"The picture is in {picture}", file=sys.stderr)
    if page is not None:
        rendering.write_page(page, title, demo_summary.page_parts(runs, drawn))
        print(f"The report is in {page}", file=sys.stderr)
    for sentence in demo_summary.warnings(runs):
        warn(sentence)
    demo_summary.require_completed(runs)


def interrupt_once(*_: object) -> None:
    """Ignores repeats: the lab's parent processes may pass one Ctrl-C on several times."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt


def fastest_fabric() -> str:
    from flowround_lab.experiment import why_too_fast

    if reason := why_too_fast(FAST_FABRIC):
        warn(
            f"this machine cannot emulate the {FAST_FABRIC} fabric: {reason}. "
            f"The demo runs the slower {USUAL_FABRIC} instead"
        )
        return USUAL_FABRIC
    return FAST_FABRIC
