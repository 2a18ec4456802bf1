"""What `plan`, `simulate` and `verify` say and save about schedules of the same flows."""

import csv
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flowround.printable import counted, listed
from flowround.sender_cli.output import console, warn
from flowround.sender_cli.table import Table, print_table
from flowround.units import format_duration, format_rate, format_size
from flowround_scheduler.model import NO_DEADLINE, Instance, Schedule
from flowround_scheduler.schedule_files import dump_json, is_long
from flowround_scheduler.summary import Summary, beside_fair, by_size, in_milliseconds, summarise
from flowround_scheduler.textfile import spreadsheet_safe

NAMED_MISSES = 5
LONG_SCHEDULE = "the schedule is long, so each entry stands for `rounds` equal rounds in a row"


@dataclass
class Comparison:
    """One or more named schedules, measured and set against the lower bound on their objective.

    Each is also compared with the schedule `fair`, if that is given. `notes` follow the table.
    """

    instance: Instance
    schedules: Mapping[str, Schedule]
    objective: str = "average"
    lower_bound: float | None = None
    fair: Schedule | None = None
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        instance = self.instance
        self.by_group = self.objective == "group" and instance.group is not None
        self.summaries = {name: summarise(instance, one) for name, one in self.schedules.items()}
        fair = self.fair and summarise(instance, self.fair)
        self._fairness = {
            name: beside_fair(instance, summary, fair) if fair else {}
            for name, summary in self.summaries.items()
        }

    @property
    def goal(self) -> str:
        """The figure that the objective minimises. Under `deadline`, it only breaks ties."""
        if self.objective == "max":
            return "maximum response"
        weighted = "weighted " * (self.instance.weight is not None)
        return f"{weighted}average {'group ' * self.by_group}response"

    def print_text(self, *, with_sizes: bool = False) -> None:
        print_table(self.table())
        for sentence in self.sentences():
            console().print(sentence, soft_wrap=True)
        if with_sizes:
            console().print()
            print_table(self.size_table())

    def print_json(self, fields: Mapping[str, Any], *, with_schedule: bool = False) -> None:
        """Prints one object with these `fields`. A schedule may be huge, so it is streamed."""

        def print_result(name: str, leading: Mapping[str, Any]) -> None:
            result = {**leading, **self._figures(name)}
            if not with_schedule:
                sys.stdout.write(json.dumps(result, allow_nan=False))
                return
            if is_long(self.schedules[name]):
                warn(LONG_SCHEDULE)
            dump_json(sys.stdout, result, self.instance, self.schedules[name])

        shared = {**fields, "flows": len(self.instance), "lower_bound": self.lower_bound}
        if self.instance.round_s and self.lower_bound is not None:
            shared["lower_bound_ms"] = self.lower_bound * self.instance.round_s * 1000
        if len(self.schedules) == 1:
            print_result(next(iter(self.schedules)), shared)
        else:
            sys.stdout.write(json.dumps(shared, allow_nan=False)[:-1] + ', "policies": {')
            for number, name in enumerate(self.schedules):
                sys.stdout.write(f"{', ' if number else ''}{json.dumps(name)}: ")
                print_result(name, {})
            sys.stdout.write("}}")
        sys.stdout.write("\n")

    def table(self) -> Table:
        instance, objective, rows = self.instance, self.objective, self.summaries.values()

        def response(rounds: float) -> str:
            text = f"{rounds:,}" if isinstance(rounds, int) else f"{rounds:,.3f}"
            if not instance.round_s:
                return text
            return f"{text}\n{format_duration(rounds * instance.round_s)}"

        columns = {
            "Average": [response(row.average_response) for row in rows],
            "p99": [response(row.p99_response) for row in rows],
            "Maximum": [response(row.max_response) for row in rows],
        }
        bounded = "group average" if self.by_group else "average"
        if instance.group is not None:
            columns["Group\naverage"] = [response(row.average_group_response or 0) for row in rows]
        if instance.weight is not None:
            measure = "group" if self.by_group else "average"
            columns[f"Weighted\n{bounded}"] = [response(row.value_of(measure)) for row in rows]
            bounded = "weighted"
        columns["Slowdown"] = [f"{row.average_slowdown:,.3f}" for row in rows]
        fairness = list(self._fairness.values())
        if "worst_over_fair" in fairness[0]:
            columns["Worst\nover fair"] = [f"{row['worst_over_fair']:,.2f}" for row in fairness]
        if "past_promise" in fairness[0]:
            columns["Past\npromise"] = [f"{row['past_promise']:,}" for row in fairness]
        if bound := self.lower_bound:
            if objective == "max":
                bounded, bound = "maximum", round(bound)
            columns[f"Bound on\n{bounded}"] = [response(bound)] * len(rows)
            columns["Gap"] = [f"{self._gap(row):.1%}" for row in rows]
        if any(row.extra_capacity for row in rows):
            columns["Extra\ncapacity"] = [f"{row.extra_capacity:,}" for row in rows]
        if objective == "deadline" or any(len(row.missed_deadlines) for row in rows):
            columns["Missed\ndeadlines"] = [f"{len(row.missed_deadlines):,}" for row in rows]
        length = f" of {format_duration(instance.round_s)}" if instance.round_s else ""
        count = counted(len(instance), "flow")
        if instance.group is not None:
            count += f" in {counted(len(instance.groups), 'group')}"
        lines = list(zip(self.summaries, *columns.values(), strict=True))
        return Table(f"Response times of {count}, in rounds{length}", ["Schedule", *columns], lines)

    def sentences(self) -> Iterator[str]:
        """What follows the table: the winner, the notes, and the flows that were late."""
        within = {name: row for name, row in self.summaries.items() if not row.extra_capacity}
        if len(within) > 1:
            yield self._verdict(within)
        yield from self.notes
        for name, summary in self.summaries.items():
            if missed := summary.missed_deadlines.tolist():
                ids = listed([repr(self.instance.ids[flow]) for flow in missed], NAMED_MISSES)
                rest = " (--json lists them all)" if len(missed) > NAMED_MISSES else ""
                yield f"Late under {name}: {ids}{rest}."

    def size_table(self) -> Table:
        columns = [by_size(self.instance, summary) for summary in self.summaries.values()]
        rows = []
        for sizes in zip(*columns, strict=True):
            cells = (f"{size.average_slowdown:,.2f} ({size.p99_slowdown:,.1f})" for size in sizes)
            up_to = amount_in_words(self.instance, sizes[0].up_to)
            rows.append([up_to, f"{sizes[0].flows:,}", *cells])
        headings = ["Up to", "Flows", *self.summaries]
        return Table("Slowdown by flow size: average (p99)", headings, rows)

    def save_plot(self, path: Path, title: str = "", *, with_sizes: bool = False) -> None:
        # Imported here, because Matplotlib takes longer to load than most runs take.
        from flowround_tools.reports import plotting, schedule_plots, sweep_plots

        instance = self.instance
        if with_sizes:
            sizes = {("", name): by_size(instance, one) for name, one in self.summaries.items()}
            figure = sweep_plots.size_figure(sizes, title, in_bytes=bool(instance.round_s))
        elif len(self.schedules) == 1:
            [(name, schedule)] = self.schedules.items()
            figure = schedule_plots.schedule_figure(instance, schedule, name)
        else:
            figure = schedule_plots.response_figure(
                instance, self.summaries, by_group=self.by_group
            )
        plotting.save_figure(figure, path)

    def _gap(self, summary: Summary) -> float | None:
        """How far the objective is above the bound, as a share of the bound."""
        return summary.value_of(self.objective) / self.lower_bound - 1 if self.lower_bound else None

    def _figures(self, name: str) -> dict[str, Any]:
        instance, summary = self.instance, self.summaries[name]
        figures = {key: one for key, one in vars(summary).items() if isinstance(one, int | float)}
        return {
            **figures,
            **in_milliseconds(figures, instance.round_s),
            "by_size": [asdict(size_class) for size_class in by_size(instance, summary)],
            "gap": self._gap(summary),
            "missed_deadlines": [instance.ids[flow] for flow in summary.missed_deadlines.tolist()],
            **self._fairness[name],
        }

    def _verdict(self, within: Mapping[str, Summary]) -> str:
        """The winner and its margin, among the schedules that keep within the capacity."""
        among = " within the capacity" if len(within) < len(self.summaries) else ""
        missed = {name: len(row.missed_deadlines) for name, row in within.items()}
        winners, runner_up = _ranked(missed)
        if self.objective == "deadline" and runner_up:
            return (
                f"Fewest deadlines missed{among}: {' and '.join(winners)}, with "
                f"{missed[winners[0]]:,} against {missed[runner_up]:,} for {runner_up}."
            )
        values = {name: row.value_of(self.objective) for name, row in within.items()}
        winners, runner_up = _ranked(values)
        if runner_up is None:
            return f"All{among} have the same {self.goal}."
        margin = 1 - values[winners[0]] / values[runner_up]
        below = f"{margin:.1%}" if margin >= 0.001 else "less than 0.1%"
        return f"Lowest {self.goal}{among}: {' and '.join(winners)}, {below} below {runner_up}."


def _ranked(values: Mapping[str, float]) -> tuple[list[str], str | None]:
    """The names that share the least value, and the runner-up if there is one."""
    least = min(values.values())
    others = [name for name in values if values[name] > least]
    winners = [name for name in values if name not in others]
    return winners, min(others, key=values.__getitem__, default=None)


def capacity_in_words(instance: Instance) -> str:
    """The ports' capacity, or its range if they differ."""
    capacities = np.append(instance.ingress, instance.egress)
    least, most = (
        format_rate(round(8 * amount / instance.round_s))
        if instance.round_s
        else f"{amount:,} a round"
        for amount in (int(capacities.min()), int(capacities.max()))
    )
    return least if least == most else f"{least} to {most}"


def time_in_words(instance: Instance, rounds: float) -> str:
    """A number of rounds, as a time if the flows are in real units."""
    if instance.round_s:
        return format_duration(rounds * instance.round_s)
    return f"{rounds:,.2f}" if isinstance(rounds, float) else f"{rounds:,}"


def amount_in_words(instance: Instance, amount: int) -> str:
    return format_size(amount) if instance.round_s else f"{amount:,}"


def write_per_flow(path: Path, instance: Instance, summaries: Mapping[str, Summary]) -> None:
    """One row for each flow and schedule, for a data frame. Times are in rounds."""
    ports = [spreadsheet_safe(port) for port in instance.ports]
    shared: dict[str, list[object]] = {
        "id": [spreadsheet_safe(name) for name in instance.ids],
        "src": [ports[port] for port in instance.src.tolist()],
        "dst": [ports[port] for port in instance.dst.tolist()],
        "size" if instance.round_s else "demand": instance.demand.tolist(),
        "release": instance.release.tolist(),
    }
    if instance.group is not None:
        shared["group"] = [spreadsheet_safe(instance.groups[n]) for n in instance.group.tolist()]
    if instance.weight is not None:
        shared["weight"] = instance.weight.tolist()
    has_deadline = instance.deadline < NO_DEADLINE
    if has_deadline.any():
        shared["deadline"] = np.where(has_deadline, instance.deadline.astype(object), "").tolist()
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, (name, summary) in enumerate(summaries.items()):
            columns = {"policy": [spreadsheet_safe(name)] * len(instance), **shared}
            columns["response"] = summary.responses.tolist()
            if instance.round_s:
                in_ms = summary.responses * (instance.round_s * 1000)
                columns["response_ms"] = in_ms.round(6).tolist()
            columns["slowdown"] = summary.slowdowns.tolist()
            if has_deadline.any():
                late = np.isin(np.arange(len(instance)), summary.missed_deadlines)
                columns["late"] = late.astype(int).tolist()
            if not number:
                writer.writerow(columns)
            writer.writerows(zip(*columns.values(), strict=True))
