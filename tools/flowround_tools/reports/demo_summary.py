"""The demo's tables and sentences, for the terminal and for the page of `--report`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from statistics import fmean

from flowround.errors import FlowroundError
from flowround.sender_cli.table import Table
from flowround.units import format_size
from flowround_lab.experiment import Run
from flowround_lab.processor import TOLERABLE_BUSY_SHARE, TOLERABLE_STOLEN_SHARE
from flowround_tools.reports.rendering import Part, Picture

NAMED_FAILURES = 20
RUN_NAMES = {
    "tcp": "Plain TCP",
    "bbr": "BBR",
    "sized": "Sized",
    "aged": "Aged",
    "marks": "Marks",
    "flowround": "flowround",
}
EXPLANATIONS = {
    "sized": "Sized has no controller: each sender picks a priority queue by its flow's size.",
    "aged": "Aged has no controller: a flow sinks through the priority queues as it sends.",
    "marks": "Marks has no controller: the agent picks a priority queue by a socket's backlog.",
}
RESPONSE_ROWS = {
    "mean_ms": "Mean response",
    "declared_mean_ms": "Declared: mean",
    "undeclared_mean_ms": "Undeclared: mean",
    "p50_ms": "Median",
    "p99_ms": "99th percentile",
    "max_ms": "Maximum",
    "small_mean_ms": "Under 20 kB: mean",
    "small_p99_ms": "Under 20 kB: p99",
    "p99_to_100kb_ms": "Up to 100 kB: p99",
    "group_mean_ms": "Mean of a group",
}


def comparison(runs: Mapping[str, Run]) -> Table:
    """A column for each run, then flowround's ratio to each of the others."""
    figures = {name: run.figures() for name, run in runs.items()}
    every = list(figures.values())
    peers = [name for name in runs if name != "flowround"]
    over_peers = [f"/ {RUN_NAMES[name].removeprefix('Plain ')}" for name in peers]
    headings = ["", *map(RUN_NAMES.__getitem__, runs), *(over_peers if peers[1:] else ["Ratio"])]
    rows = []
    if any(run.queues > 1 for run in runs.values()):
        rows.append(["Queues on a port", *(str(run.queues) for run in runs.values())])
    rows.append(["Flows completed", *(f"{f['completed']} of {f['flows']}" for f in every)])
    for key, label in RESPONSE_ROWS.items():
        if (ours := figures["flowround"].get(key)) is not None:
            ratios = (f"{ours / figures[name][key]:.2f}" for name in peers)
            rows.append([label, *(f"{f[key]:,.1f} ms" for f in every), *ratios])
    rates_mbps = [f["throughput_bps"] / 1e6 for f in every]
    digits = 1 if max(rates_mbps) < 1000 else 0
    rows.append(["Throughput", *(f"{rate:,.{digits}f} Mbit/s" for rate in rates_mbps)])
    padded = [row + [""] * (len(headings) - len(row)) for row in rows]
    return Table("Response times", headings, padded)


def footnotes(runs: Mapping[str, Run]) -> Iterator[str]:
    yield from (EXPLANATIONS[name] for name in runs if name in EXPLANATIONS)
    ours = runs["flowround"].figures()
    if "undeclared_flows" in ours:
        yield (
            f"{ours['undeclared_flows']:,} of the flows were never declared. "
            "Every column splits the flows in that same way."
        )
    yield (
        f"{ours['planned_share'] or 0:.0%} of the granted bytes followed an LP plan. "
        f"{ours['late_rounds']:,} of {ours['rounds']:,} rounds were late."
    )
    yield (
        f"The controller used {ours['controller_cores']:.2f} of a core, "
        f"and its meters dropped {ours['meter_drops']:,} packets."
    )


def warnings(runs: Mapping[str, Run]) -> Iterator[str]:
    """Reasons not to rely on the figures."""
    if (stolen := max(run.stolen_share for run in runs.values())) > TOLERABLE_STOLEN_SHARE:
        yield (
            f"the machine lost {stolen:.0%} of its time to other virtual machines during a run, "
            "so the figures measure that and not the fabric: run it again"
        )
    if (busy := max(run.busy_share for run in runs.values())) > TOLERABLE_BUSY_SHARE:
        yield (
            f"the machine was {busy:.0%} busy during a run, so the figures measure it and not the "
            "fabric: stop other work, or use slower ports"
        )
    if lost := runs["flowround"].measured["unscheduled"]:
        yield f"{lost:,} flows lost the controller, and went on as plain TCP"


def require_completed(runs: Mapping[str, Run]) -> None:
    for name, run in runs.items():
        if failed := [outcome for outcome in run.outcomes if outcome.failure]:
            raise FlowroundError(
                f"in the {name} run {len(failed):,} flows did not complete, and count until its "
                f"end. The first is {failed[0].flow.id!r}: {failed[0].failure}"
            )


def page_parts(runs: Mapping[str, Run], picture: Picture) -> Iterator[Part]:
    yield comparison(runs)
    yield from footnotes(runs)
    yield from (f"Do not rely on these figures: {why}." for why in warnings(runs))
    for name, run in runs.items():
        if failed := [(end.flow.id, end.failure) for end in run.outcomes if end.failure]:
            heading = f"{RUN_NAMES[name]}: {len(failed):,} not completed, counted to the run's end"
            yield Table(heading, ["Flow", "Why"], failed[:NAMED_FAILURES], text_columns=(0, 1))
    yield picture
    yield _by_size(runs)


def _by_size(runs: Mapping[str, Run]) -> Table:
    by_digits = defaultdict(list)
    for index, outcome in enumerate(runs["tcp"].outcomes):
        by_digits[len(str(outcome.flow.size))].append(index)
    rows = []
    for digits, flows in sorted(by_digits.items()):
        means_s = {name: fmean(runs[name].outcomes[n].response_s for n in flows) for name in runs}
        sizes = f"{format_size(10 ** (digits - 1))} to {format_size(10**digits)}"
        means = (f"{mean_s * 1000:,.1f} ms" for mean_s in means_s.values())
        ratio = means_s["flowround"] / means_s["tcp"]
        rows.append([sizes, f"{len(flows):,}", *means, f"{ratio:.2f}"])
    headings = ["Size", "Flows", *(RUN_NAMES[name] for name in runs), "flowround / TCP"]
    return Table("Mean response by size", headings, rows)
