"""What a sweep prints and saves, and its warnings about figures that should not be trusted."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from flowround.sender_cli.table import Table
from flowround.units import format_duration
from flowround_scheduler.model import NO_DEADLINE
from flowround_scheduler.sweep import (
    BOUND,
    Row,
    Sweep,
    Trace,
    Workload,
    write_size_table,
    write_table,
)
from flowround_scheduler.sweep.intervals import Estimate
from flowround_scheduler.workloads.resolution import long_round_note
from flowround_tools.reports.comparison import capacity_in_words

PLOT_NAMES = {
    "average": "average",
    "max": "max",
    "average_group": "group",
    "slowdown": "slowdown",
    "missed": "deadlines",
}


class SweepReport:
    """A sweep's table, plots and warnings. `source` names the trace, or the sizes drawn."""

    def __init__(self, sweep: Sweep, source: str) -> None:
        self._sweep, self._source = sweep, source
        ports, load = sweep.points[-1]
        self._busiest = sweep.workload.instance(load, sweep.seeds[0], ports)
        self._round_s = self._busiest.round_s

    @property
    def title(self) -> str:
        """The experiment in a line, for the table and each plot."""
        sweep, workload = self._sweep, self._sweep.workload
        ports = "/".join(map(str, sorted(sweep.ports or [workload.ports])))
        parts = [f"{ports} ports of {capacity_in_words(self._busiest)}"]
        parts += [f"load {sweep.loads[0]:g}"] * (len(sweep.loads) == 1)
        if isinstance(workload, Workload):
            arrivals = "Poisson arrivals" if workload.pattern == "poisson" else workload.pattern
            parts += [self._source, f"{arrivals} for {self._time(workload.rounds(1))}"]
            parts += [f"groups of {workload.group_size:,}"] * (workload.group_size > 1)
            parts += [f"skew {workload.skew:g}"] * bool(workload.skew)
        else:
            parts.append(self._source)
        if self._round_s:
            parts.append(f"rounds of {format_duration(self._round_s)}")
        if workload.deadlines:
            times = " to ".join(f"{times:g}" for times in dict.fromkeys(workload.deadlines))
            parts.append(f"deadlines at {times} times")
        parts += ["weighted averages"] * (self._busiest.weight is not None)
        parts += [f"{workload.warm_up * 100:g}% warm-up"] * bool(workload.warm_up)
        return ", ".join([*parts, f"{len(sweep.seeds)} seed{'s' * (len(sweep.seeds) > 1)}"])

    def doubts_before(self) -> Iterator[str]:
        """What can be seen to be wrong before any time is spent."""
        sweep, workload, flows = self._sweep, self._sweep.workload, self._busiest
        if sweep.objective == "group" and flows.group is None:
            yield (
                "without --group-size or --pattern restores each flow is a group of one, and the "
                "objective is the average"
            )
        if sweep.objective == "deadline" and (flows.deadline >= NO_DEADLINE).all():
            yield "no flow has a deadline, so the objective is the average: add --deadlines 1-8"
        if not isinstance(workload, Workload):
            return
        if note := long_round_note(flows):
            yield note
        if not workload.warm_up:
            return
        ports = sweep.points[-1][0]
        needed = {
            load: workload.rounds_to_settle(load, sweep.seeds[0], ports)
            for load in sorted(sweep.loads)
        }
        if endless := [f"{load:g}" for load, rounds in needed.items() if math.isinf(rounds)]:
            yield (
                f"at load {', '.join(endless)} queues never settle, so responses grow with the "
                "length of the run."
            )
        short = [
            f"about {self._time(float(f'{rounds:.2g}'))} at load {load:g}"
            for load, rounds in needed.items()
            if workload.rounds(load) < rounds < math.inf
        ]
        if short:
            yield (
                f"a run of {self._time(workload.rounds(1))} is too short to settle, so responses "
                f"will be lower than in a long one. --duration should be {', '.join(short)}."
            )

    def doubts_after(self, rows: Sequence[Row]) -> Iterator[str]:
        """A run with no warm-up is meant to include its start, so it is not expected to settle."""
        varies_ports = len(self._sweep.ports) > 1
        drifting = [
            f"{row.policy} at load {row.load:g}" + f" on {row.ports} ports" * varies_ports
            for row in rows
            if row.drifts and row.load < 1
        ]
        if drifting and self._sweep.workload.warm_up:
            yield (
                f"responses rose from start to end for {', '.join(drifting)}. Those "
                "runs have not settled, or the policy cannot carry that load."
            )

    def save(self, rows: Sequence[Row], folder: Path, suffix: str) -> list[str]:
        """Writes the tables and the plots, and returns the names of the files."""
        from flowround_tools.reports.saving import save_figure
        from flowround_tools.reports.sweep_plots import sweep_figure, sweep_size_figure

        write_table(rows, folder / "table.csv", self._round_s)
        saved, baseline = ["table.csv"], self._sweep.compared_with
        figures = {
            name: sweep_figure(rows, measure, self.title, self._round_s, baseline)
            for measure, name in PLOT_NAMES.items()
            if any(measure in row.means for row in rows)
        }
        if any(len(row.by_size) > 1 for row in rows):
            write_size_table(rows, folder / "by-size.csv", self._round_s)
            saved.append("by-size.csv")
            figures["slowdown-by-size"] = sweep_size_figure(
                rows, self.title, in_bytes=bool(self._round_s), baseline=baseline
            )
        for name, figure in figures.items():
            saved.append(f"{name}.{suffix}")
            save_figure(figure, folder / saved[-1])
        return saved

    def as_json(self, rows: Sequence[Row]) -> dict[str, Any]:
        round_s = self._round_s
        return {
            "round_ms": round_s and round_s * 1000,
            "baseline": self._sweep.compared_with,
            "warm_up": self._sweep.workload.warm_up,
            "rows": [
                row.columns(round_s) | {"by_size": [size.columns(round_s) for size in row.by_size]}
                for row in rows
            ],
        }

    def table(self, rows: Sequence[Row]) -> Table:
        """Columns that no row has a figure for are left out."""
        scale, unit = (self._round_s * 1000, "ms") if self._round_s else (1, "rounds")
        aim = {"max": "max", "group": "average_group"}.get(self._sweep.objective, "average")
        aim = aim if any(aim in row.means for row in rows) else "average"
        versus = f"x {self._sweep.compared_with}"

        def time(rounds: float | None) -> str:
            if rounds is None:
                return ""
            return f"{rounds * scale:,.{1 if rounds * scale >= 100 else 3}f}"

        def number(value: float | None, form: str = ".3f") -> str:
            return "" if value is None else format(value, form)

        def ratio(measure: str) -> Callable[[Row], str]:
            baseline = self._sweep.compared_with
            return lambda row: "" if row.policy == baseline else _shown(row.versus.get(measure))

        figures: dict[str, tuple[str, Callable[[Row], str]]] = {
            "average": ("Average", lambda row: time(row.average_response)),
            "average_group": ("Group\naverage", lambda row: time(row.average_group_response)),
            "slowdown": ("Slowdown", lambda row: number(row.average_slowdown)),
            "missed": ("Missed", lambda row: number(row.missed_share, ".2%")),
            "p99": ("p99", lambda row: time(row.p99_response)),
            "max": ("Maximum", lambda row: time(row.max_response)),
        }
        columns = []
        for measure in dict.fromkeys([aim, *figures]):
            columns.append(figures[measure])
            if measure in (aim, "slowdown", "missed"):
                columns.append((versus, ratio(measure)))
            if measure == aim:
                columns.append(
                    (
                        "x bound",
                        lambda row: (
                            "" if row.policy == BOUND else number(getattr(row, f"{aim}_ratio"))
                        ),
                    )
                )
        columns = [(heading, cell) for heading, cell in columns if any(map(cell, rows))]

        lines: list[tuple[str, ...]] = []
        varies_ports = len(self._sweep.ports) > 1
        for row in rows:
            point = f"{row.ports}, " * varies_ports + f"{row.load:g}"
            if is_first := row.policy == self._sweep.contenders[0]:
                lines.append(())
            name = (
                "lower bound"
                if row.policy == BOUND
                else row.policy + " *" * bool(row.extra_capacity)
            )
            lines.append((point * is_first, name, *(cell(row) for _, cell in columns)))
        headings = [
            "Ports,\nload" if varies_ports else "Load",
            "Policy",
            *(name for name, _ in columns),
        ]
        return Table(f"Responses in {unit}: {self.title}", headings, lines)

    def legend(self, rows: Sequence[Row]) -> str:
        """What the table's marks mean."""
        by_batches = len(self._sweep.seeds) == 1 or isinstance(self._sweep.workload, Trace)
        pairs = "stretches of one run" if by_batches else "seeds"
        notes = [f"± gives a 95% interval on the ratio, paired over {pairs}."] * (
            len(self._sweep.policies) > 1
        )
        if any(row.extra_capacity for row in rows):
            notes.append("* used more than the ports' capacity, so the bounds do not hold for it.")
        return "\n".join(notes)

    def _time(self, rounds: float) -> str:
        return format_duration(rounds * self._round_s) if self._round_s else f"{rounds:,.0f} rounds"


def _shown(ratio: Estimate | None) -> str:
    if ratio is None:
        return ""
    digits = 3 if ratio.value < 10 else 1
    margin = "" if ratio.margin is None else f" ±{ratio.margin:.{digits}f}"
    return f"{ratio.value:.{digits}f}{margin}"
