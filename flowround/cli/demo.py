import signal
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flowround.cli.controller_options import FabricArgument, PolicyOption, RoundOption, read_round
from flowround.cli.instance_options import parse_option
from flowround.cli.output import JsonFlag, console, fail, print_json, warn
from flowround.cli.results import ReportOption, check_destinations

if TYPE_CHECKING:
    from flowround_lab.experiment import Run, Setup
    from flowround_lab.layout import Layout
    from flowround_scheduler.workloads import Flow

# About what the userspace datapath forwards on one core, with room for the hosts' own work.
COMFORTABLE_BPS = 400_000_000
HEADINGS = ("", "Plain TCP", "flowround", "Ratio")
RESPONSE_ROWS = {
    "mean_ms": "Mean response",
    "p50_ms": "Median",
    "p99_ms": "99th percentile",
    "max_ms": "Maximum",
    "small_mean_ms": "Under 20 kB: mean",
    "small_p99_ms": "Under 20 kB: 99th percentile",
}


class Mode(str, Enum):
    declared = "declared"
    observed = "observed"


def demo(
    fabric: FabricArgument = "rack",
    workload: Annotated[
        str,
        typer.Option(
            metavar="NAME|FILE", help="websearch, hadoop, incast, shuffle or a flow file."
        ),
    ] = "websearch",
    mode: Annotated[
        Mode, typer.Option(help="Senders use the client, or are plain programs that are observed.")
    ] = Mode.declared,
    load: Annotated[
        float | None,
        typer.Option(metavar="X", help="The share of capacity in use.", show_default="0.6"),
    ] = None,
    duration: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long flows keep arriving.", show_default="20s"),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Picks the flows.")] = 1,
    policy: PolicyOption = None,
    round_length: RoundOption = None,
    picture: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to save the picture: .png, .svg or .pdf.")
    ] = Path("flowround-demo.png"),
    page: ReportOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Send the same flows over an emulated network with plain TCP, then with flowround."""
    from flowround_lab import isolation

    check_destinations(workload, None, picture, page)
    isolation.enter()
    signal.signal(signal.SIGINT, interrupt_once)

    from flowround_lab.experiment import Setup
    from flowround_lab.lab import load_lab_fabric
    from flowround_lab.layout import lay_out

    layout = lay_out(load_lab_fabric(fabric))
    scheduled = Setup(mode.value, policy=policy, round_s=read_round(round_length))
    scheduled.flags()  # A wrong policy is refused now, and not after the first run.
    flows = choose_flows(layout, workload, load, duration, seed)
    policy = policy or layout.fabric.policy
    title = (
        f"{len(flows):,} {'flow' if len(flows) == 1 else 'flows'} of {Path(workload).name} on "
        f"{Path(fabric).name}, {mode.value}, policy {policy}"
    )
    console(stderr=True).print(title, soft_wrap=True)
    runs = {
        "tcp": play("Plain TCP", fabric, flows, Setup("tcp")),
        "flowround": play("flowround", fabric, flows, scheduled),
    }
    figures = {name: run.figures() for name, run in runs.items()}
    if as_json:
        settings = {"fabric": fabric, "workload": workload, "mode": mode.value, "seed": seed}
        print_json({**settings, "policy": policy, "picture": str(picture), "runs": figures})
    else:
        print_table(figures["tcp"], figures["flowround"])
    save_picture(picture, layout, runs, title)
    if page is not None:
        save_page(page, layout, runs, title)
    report_trouble(runs)


def interrupt_once(*_: object) -> None:
    """One Ctrl-C may arrive several times, through the processes that hold the namespaces."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt


def choose_flows(
    layout: "Layout", workload: str, load: float | None, duration: str | None, seed: int
) -> "list[Flow]":
    from flowround_lab.traffic.workloads import WORKLOADS, make_flows
    from flowround_scheduler.units import format_rate, parse_duration

    pace = {} if load is None else {"load": load}
    if duration is not None:
        pace["duration_s"] = parse_option("--duration", duration, parse_duration)
    flows = make_flows(layout, workload, seed=seed, **pace)
    if pace and workload not in WORKLOADS:
        warn("a flow file sets its own pace, so --load and --duration change nothing")
    total_bps = sum(station.port.spec.capacity.ingress_bps for station in layout.stations)
    if total_bps > COMFORTABLE_BPS:
        warn(
            f"the hosts can send {format_rate(total_bps)} in all. Past about "
            f"{format_rate(COMFORTABLE_BPS)}, the lab measures this machine and not the fabric"
        )
    return flows


def play(name: str, fabric: str, flows: "list[Flow]", setup: "Setup") -> "Run":
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    from flowround_lab.experiment import run_flows

    screen = console(stderr=True)
    if not screen.is_terminal:
        screen.print(f"Sending them with {name.replace('Plain', 'plain')}...")
    columns = (name, BarColumn(), MofNCompleteColumn(), "flows", TimeElapsedColumn())
    with Progress(*columns, console=screen, refresh_per_second=2) as bar:
        task = bar.add_task(name, total=len(flows))
        return run_flows(
            fabric,
            flows,
            setup,
            progress=lambda ended: bar.update(task, completed=ended),
            trace=setup.mode != "tcp",
        )


def table_rows(tcp: dict[str, Any], flowround: dict[str, Any]) -> list[list[str]]:
    both = (tcp, flowround)
    rows = [["Flows completed", *(f"{f['completed']:,} of {f['flows']:,}" for f in both), ""]]
    for key, label in RESPONSE_ROWS.items():
        if tcp[key] is not None:
            ratio = flowround[key] / tcp[key]
            rows.append([label, *(f"{f[key]:,.1f} ms" for f in both), f"{ratio:.2f}"])
    rates = [f"{f['throughput_bps'] / 1e6:,.1f} Mbit/s" for f in both]
    return [*rows, ["Throughput", *rates, ""]]


def footnote(flowround: dict[str, Any]) -> str:
    return (
        f"{flowround['planned_share'] or 0:.0%} of the granted bytes followed an LP plan. "
        f"{flowround['late_rounds']:,} of {flowround['rounds']:,} rounds were late."
    )


def print_table(tcp: dict[str, Any], flowround: dict[str, Any]) -> None:
    from rich import box
    from rich.table import Column, Table

    numbers = (Column(heading, justify="right") for heading in HEADINGS[1:])
    table = Table("", *numbers, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in table_rows(tcp, flowround):
        table.add_row(*row)
    screen = console()
    screen.print(table)
    screen.print(footnote(flowround))


def save_picture(path: Path, layout: "Layout", runs: "dict[str, Run]", title: str) -> None:
    from flowround.reports.demo_plots import demo_figure
    from flowround.reports.saving import save_figure

    save_figure(demo_figure(layout, runs["tcp"], runs["flowround"], title), path)
    console(stderr=True).print(f"The picture is in {path}", soft_wrap=True)


def save_page(path: Path, layout: "Layout", runs: "dict[str, Run]", title: str) -> None:
    from flowround.reports.html_demo import write_demo_page
    from flowround.reports.html_page import Table

    tcp, flowround = runs["tcp"], runs["flowround"]
    table = Table("Response times", HEADINGS, table_rows(tcp.figures(), flowround.figures()))
    write_demo_page(path, title, [table, footnote(flowround.figures())], layout, tcp, flowround)
    console(stderr=True).print(f"The report is in {path}", soft_wrap=True)


def report_trouble(runs: "dict[str, Run]") -> None:
    from flowround_lab.stolen_time import TOLERABLE_SHARE

    if (stolen := max(run.stolen_share for run in runs.values())) > TOLERABLE_SHARE:
        warn(
            f"this virtual machine lost {stolen:.0%} of its processor time to others during a run, "
            "so the figures measure that and not the fabric: run it again"
        )
    if lost := runs["flowround"].unscheduled:
        warn(f"{lost:,} flows lost the controller, and went on as plain TCP")
    for name, run in runs.items():
        if failed := [outcome for outcome in run.outcomes if outcome.failure]:
            fail(
                f"in the {name} run {len(failed):,} flows did not complete, and count until its "
                f"end. The first is {failed[0].flow.id!r}: {failed[0].failure}",
                status=1,
            )
