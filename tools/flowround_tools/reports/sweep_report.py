"""What a sweep prints and saves, and its warnings about figures that should not be trusted."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from flowround.printable import counted
from flowround.sender_cli.table import Table
from flowround.units import format_duration
from flowround_scheduler.model import NO_DEADLINE
from flowround_scheduler.sweep import BOUND, Row, Sweep, Workload
from flowround_scheduler.sweep.intervals import Estimate
from flowround_scheduler.textfile import spreadsheet_safe
from flowround_scheduler.workloads.resolution import long_round_note
from flowround_tools.reports.comparison import capacity_in_words

# Each figure's heading, its name in a row, and its format. One without a format is a response.
COLUMNS = {
    "average": ("Average", "average_response", ""),
    "average_group": ("Group\naverage", "average_group_response", ""),
    "slowdown": ("Slowdown", "average_slowdown", ".3f"),
    "missed": ("Missed", "missed_share", ".2%"),
    "p99": ("p99", "p99_response", ""),
    "max": ("Maximum", "max_response", ""),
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
        return ", ".join([*parts, counted(len(sweep.seeds), "seed")])

    def warnings_before(self) -> Iterator[str]:
        """Faults in the experiment's design, which show before it runs."""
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

    def warnings_after(self, rows: Sequence[Row]) -> Iterator[str]:
        """Names the runs that did not settle, unless there is no warm-up: then none need to."""
        varies_ports = len(self._sweep.ports) > 1
        drifting = [
            f"{row.policy} at load {row.load:g}" + f" on {row.ports} ports" * varies_ports
            for row in rows
            if row.figures["drifts"] and row.load < 1
        ]
        if drifting and self._sweep.workload.warm_up:
            yield (
                f"responses rose from start to end for {', '.join(drifting)}. Those "
                "runs have not settled, or the policy cannot carry that load."
            )

    def save(self, rows: Sequence[Row], folder: Path, suffix: str) -> list[str]:
        """Writes the tables and the plots, and returns the names of the files."""
        from flowround_tools.reports.plotting import save_figure
        from flowround_tools.reports.sweep_plots import sweep_figures

        _write_csv([row.columns(self._round_s) for row in rows], folder / "table.csv")
        saved = ["table.csv"]
        if any(len(row.by_size) > 1 for row in rows):
            lines = [
                {"ports": row.ports, "load": row.load, "policy": row.policy}
                | size.columns(self._round_s)
                for row in rows
                for size in row.by_size
            ]
            _write_csv(lines, folder / "by-size.csv")
            saved.append("by-size.csv")
        baseline = self._sweep.compared_with
        for name, figure in sweep_figures(rows, self.title, self._round_s, baseline):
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

    def table(self, rows: Sequence[Row], width: float) -> Table:
        """Leaves out the empty columns, and the last ones if the table is wider than `width`."""
        aim = {"max": "max", "group": "average_group"}.get(self._sweep.objective, "average")
        aim = aim if any(aim in row.means for row in rows) else "average"
        cells = zip(*(self._cells(row, aim) for row in rows), strict=True)
        columns = [[column[0][0], *(text for _, text in column)] for column in cells]
        columns = [column for column in columns if any(column[1:])]
        widths = [max(map(len, "\n".join(column).split("\n"))) for column in columns]
        title = f"Responses in {'ms' if self._round_s else 'rounds'}: {self.title}"
        shown = len(columns)
        while shown > 4 and sum(widths[:shown]) + 2 * (shown - 1) > width:
            shown -= 1
        title += " (table.csv has more columns)" * (shown < len(columns))
        headings, *lines = zip(*columns[:shown], strict=True)
        # A line that names its load opens a section.
        sections = [part for line in lines for part in ([(), line] if line[0] else [line])]
        return Table(title, headings, sections)

    def _cells(self, row: Row, aim: str) -> Iterator[tuple[str, str]]:
        """The heading and the text of each cell of a row. The measure `aim` comes first."""
        sweep, baseline = self._sweep, self._sweep.compared_with
        heading, point = "Load", f"{row.load:g}"
        if len(sweep.ports) > 1:
            heading, point = "Ports,\nload", f"{row.ports}, {point}"
        yield heading, point if row.policy == sweep.contenders[0] else ""
        name = "lower bound" if row.policy == BOUND else row.policy
        yield "Policy", name + " *" * bool(row.figures["extra_capacity"])
        for measure in dict.fromkeys([aim, *COLUMNS]):
            heading, key, form = COLUMNS[measure]
            value = row.figures.get(key)
            if value is not None and not form:
                value *= self._round_s * 1000 if self._round_s else 1
                form = ",.1f" if value >= 100 else ",.3f"
            yield heading, "" if value is None else format(value, form)
            if measure in (aim, "slowdown", "missed"):
                versus = row.policy != baseline and row.versus.get(measure)
                yield f"x {baseline}", _with_margin(versus) if versus else ""
            if measure == aim:
                ratio = row.policy != BOUND and row.figures.get(f"{aim}_ratio")
                yield "x bound", f"{ratio:.3f}" if ratio else ""

    def legend(self, rows: Sequence[Row]) -> str:
        """What the table's marks mean."""
        notes = []
        if len(self._sweep.policies) > 1:
            pairs = "stretches of one run" if self._sweep.by_batches else "seeds"
            notes.append(f"± gives a 95% interval on the ratio, paired over {pairs}.")
        if any(row.figures["extra_capacity"] for row in rows):
            notes.append("* used more than the ports' capacity, so the bounds do not hold for it.")
        return "\n".join(notes)

    def _time(self, rounds: float) -> str:
        return format_duration(rounds * self._round_s) if self._round_s else f"{rounds:,.0f} rounds"


def _with_margin(ratio: Estimate) -> str:
    digits = 3 if ratio.value < 10 else 1
    margin = "" if ratio.margin is None else f" ±{ratio.margin:.{digits}f}"
    return f"{ratio.value:.{digits}f}{margin}"


def _write_csv(lines: list[dict[str, object]], path: Path) -> None:
    names = list(dict.fromkeys(name for line in lines for name in line))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, names, lineterminator="\n")
        writer.writeheader()
        writer.writerows(line | {"policy": spreadsheet_safe(str(line["policy"]))} for line in lines)
