"""What is said and saved about several schedules of the same flows, beyond their table."""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from flowround.sender_cli.table import Table
from flowround.units import format_duration, format_rate, format_size
from flowround_scheduler.model import NO_DEADLINE, Instance
from flowround_scheduler.summary import Summary, by_size
from flowround_scheduler.textfile import spreadsheet_safe

Summaries = Mapping[str, Summary]


def aim_in_words(instance: Instance, objective: str) -> str:
    """The figure that the objective minimises. For `deadline`, it is the one that breaks ties."""
    if objective == "max":
        return "maximum response"
    of_groups = objective == "group" and instance.group is not None
    return "weighted " * (instance.weight is not None) + f"average {'group ' * of_groups}response"


def verdict(instance: Instance, summaries: Summaries, objective: str) -> list[str]:
    """A sentence on the winner and its margin, if two or more schedules keep to the capacity."""
    fair = {name: row for name, row in summaries.items() if not row.extra_capacity}
    if len(fair) < 2:
        return []
    among = " within the capacity" if len(fair) < len(summaries) else ""
    missed = {name: len(row.missed_deadlines) for name, row in fair.items()}
    if objective == "deadline" and len(set(missed.values())) > 1:
        winners, runner_up = _ranked(missed)
        assert runner_up
        return [
            f"Fewest deadlines missed{among}: {' and '.join(winners)}, with "
            f"{missed[winners[0]]:,} against {missed[runner_up]:,} for {runner_up}."
        ]
    values, aim = (
        {name: row.value_of(objective) for name, row in fair.items()},
        aim_in_words(instance, objective),
    )
    winners, runner_up = _ranked(values)
    if runner_up is None:
        return [f"All{among} have the same {aim}."]
    margin = 1 - values[winners[0]] / values[runner_up]
    below = f"{margin:.1%}" if margin >= 0.001 else "less than 0.1%"
    return [f"Lowest {aim}{among}: {' and '.join(winners)}, {below} below {runner_up}."]


def _ranked(values: Mapping[str, float]) -> tuple[list[str], str | None]:
    """Those with the least value, and the best of the others."""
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


def setting(instance: Instance, objective: str, *, has_bound: bool) -> list[str]:
    """What a reader who did not run the command needs: the ports, the aim and the terms."""
    rounds = f", in rounds of {format_duration(instance.round_s)}" if instance.round_s else ""
    aim = f"the least {aim_in_words(instance, objective)}"
    aim = f"to meet the deadlines, and then {aim}" if objective == "deadline" else aim
    capacity = capacity_in_words(instance)
    sentences = [
        f"There are {len(instance.ports):,} ports of {capacity}{rounds}. The objective is {aim}.",
        "A flow's slowdown is its response over the response that it would have alone.",
    ]
    if has_bound:
        sentences.append(
            "The bound is a response that no schedule within the capacity can beat, even one that "
            "knows the future. Gap is how far a schedule is above the bound, so it is the most "
            "that any schedule could still gain. The true room for gain may be far less."
        )
    return sentences


def size_table(instance: Instance, summaries: Summaries) -> Table:
    columns = [by_size(instance, summary) for summary in summaries.values()]
    rows = [
        (
            format_size(first.up_to) if instance.round_s else f"{first.up_to:,}",
            f"{first.flows:,}",
            *(
                f"{size.average_slowdown:,.2f} ({size.p99_slowdown:,.1f})"
                for size in (first, *rest)
            ),
        )
        for first, *rest in zip(*columns, strict=True)
    ]
    return Table("Slowdown by flow size: average (p99)", ["Up to", "Flows", *summaries], rows)


def write_per_flow(path: Path, instance: Instance, summaries: Summaries) -> None:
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
