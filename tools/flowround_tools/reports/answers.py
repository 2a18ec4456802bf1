"""The sentences and tables of `flowround report`, for a terminal and a page alike."""

from collections.abc import Iterator, Sequence

from flowround.sender_cli.table import Table
from flowround_controller.trial.comparison import CONFIDENCE, LEAST_FLOWS, LEAST_PAIRS, Change
from flowround_scheduler.units import format_duration, format_rate, format_size
from flowround_tools.reports.findings import SCHEDULABLE, Findings, is_slower
from flowround_tools.reports.html_page import Bar, Bars, Heading, Part
from flowround_tools.reports.prediction import LEAST_GAIN, Prediction, Range
from flowround_tools.reports.trial_result import JOINT_CONFIDENCE, Cohort, TrialResult

SHOWN_PORTS = 10
NAMED_SENDERS = 5
# Below this share of the time, a port's contention is not worth a sentence.
CONTENDED_SHARE = 0.01
# Past this share of the response time, the flows that span a change could alter a trial's result.
MUCH_MIXED = 0.25
KIND_ROWS = {
    "declared": ("Declared by the client or the relay", "yes, by their rate"),
    "agent": ("Reported by the agent", "yes, by priority"),
    "agent_without_queues": ("Reported by the agent", "once the ports have priority queues"),
    "guessed": ("Observed at the switch", "by a guess, which hardly changes the mean"),
    "tcp": ("Other TCP", "with the agent, the relay or the client"),
    "udp": ("UDP", "no"),
    "unknown": ("Not recorded", "unknown"),
    "unseen": ("In no recorded flow", "no"),
}
LEFT_OUT = {
    "mixed": "that span a change",
    "cancelled": "that were cancelled",
    "estimated": "whose senders do not report when the last byte arrives",
}


def answers(found: Findings) -> Iterator[Part]:
    if not found.flows:
        yield "No flow has ended yet, so there is nothing to tell. Let the controller run longer."
        return
    if found.trial:
        yield Heading("Did it help?")
        yield from _of_trial(found.trial)
    if found.watched or not found.trial:
        yield Heading("Is it worth switching on?")
        yield from _of_watching(found)
    yield Heading("What can be scheduled?")
    yield from _of_traffic(found)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def _between(least_gain: float, most_gain: float) -> str:
    """Finishes "The response is ..."."""
    if least_gain >= 0:
        return f"{least_gain:.0%} to {most_gain:.0%} shorter"
    if most_gain <= 0:
        return f"{-most_gain:.0%} to {-least_gain:.0%} longer"
    return f"between {most_gain:.0%} shorter and {-least_gain:.0%} longer"


# After watching


def _of_watching(found: Findings) -> Iterator[Part]:
    prediction, gain = found.prediction, found.gain
    if not found.watched:
        yield (
            "This cannot be told from flows that were scheduled. Record in watch mode to "
            "predict the gain, or in a trial to measure it."
        )
    elif prediction is None or gain is None:
        yield (
            "No finished flow here comes with the capacities of its ports, so nothing can be "
            "predicted. For a recording of an earlier release, add --fabric FILE."
        )
    else:
        yield from _verdict(found, prediction, gain)
        bars = [Bar("Switching on", -gain.high, -gain.low)]
        if _agents_help(prediction):
            later = prediction.with_agents
            bars.append(Bar("With the agent too", -later.high, -later.low))
        yield Bars("The predicted change in the mean response", bars)
        yield from _of_contention(found, prediction)


def _agents_help(prediction: Prediction) -> bool:
    return prediction.with_agents.high - prediction.gain.high >= LEAST_GAIN


def _verdict(found: Findings, prediction: Prediction, gain: Range) -> Iterator[str]:
    mean = f"the mean response of all flows, now {format_duration(prediction.mean_s)},"
    if gain.high < 0:
        yield f"No. With scheduling, {mean} should be {_between(*gain)}."
    elif gain.is_nothing:
        why = "flows seldom wait for each other in a way that another order would mend"
        if _agents_help(prediction):
            why = "too few of the flows that wait for each other can be scheduled"
        yield f"No. There is nothing to gain as things are: {why}."
    elif found.size_bytes["unknown"]:
        yield (
            f"Unknown. If every flow were declared, the mean response would be up to "
            f"{gain.high:.0%} shorter, and if none were, there would be nothing to gain. This "
            "recording does not say which were. Record again in watch mode."
        )
    else:
        answer = "Yes" if gain.low >= LEAST_GAIN else "Perhaps"
        yield f"{answer}. With scheduling, {mean} should be {_between(*gain)}."
        yield "This is a prediction. To measure the gain, set the fabric's mode to trial."
    if _agents_help(prediction):
        senders = [name for name, _ in found.unsteered_senders.most_common(NAMED_SENDERS)]
        more = len(found.unsteered_senders) - len(senders)
        hosts = _listed([*senders, *[f"{more:,} more"] * (more > 0)] or ["the senders"])
        yield (
            f"With the agent on {hosts}, and priority queues, the mean should be "
            f"{_between(*prediction.with_agents)}."
        )
    if prediction.past_the_cap:
        yield (
            f"{_counted(prediction.past_the_cap, 'flow')} went faster than the fabric file's "
            "capacity. Scheduling would cap such flows, so raise it unless you mean that."
        )
    if prediction.replayed_share < 1:
        yield f"This rests on {prediction.replayed_share:.1%} of the flows, in even stretches."


def _of_contention(found: Findings, prediction: Prediction) -> Iterator[Part]:
    span_s = max([found.watched_s, *(one.contended_s for one in prediction.contended)])
    ports = [one for one in prediction.contended if one.contended_s >= CONTENDED_SHARE * span_s]
    watched = f"of the {format_duration(span_s)} that were watched"
    if not ports:
        yield f"No port was full, with flows competing for it, for even 1% {watched}."
        return
    ways = {"ingress": "from", "egress": "to", "link": "out of"}
    rows = [
        [
            f"{ways[one.resource.direction]} {one.resource.name}",
            format_rate(one.resource.capacity_bps),
            format_duration(one.contended_s),
            f"{one.contended_s / span_s:.0%}",
            f"{one.flows:,}",
            format_size(one.size_bytes),
        ]
        for one in ports[:SHOWN_PORTS]
    ]
    yield (
        f"A port is contended while it is full and flows compete for it. That lasted longest for "
        f"the traffic {rows[0][0]}: {rows[0][2]} {watched}."
    )
    cut = f": the first {len(rows)} of {len(ports):,}" if len(ports) > len(rows) else ""
    columns = ["Traffic", "Capacity", "Contended", "Of the time", "Flows", "Bytes"]
    yield Table(f"Contended ports{cut}", columns, rows)


def _of_traffic(found: Findings) -> Iterator[Part]:
    total = format_size(found.size_bytes.total())
    held = f"The recording holds {_counted(found.flows, 'flow')} in {format_duration(found.span_s)}"
    if found.size_bytes["unknown"]:
        yield f"{held}, with {total}. It does not say how they were known."
    else:
        yield f"{held}. Of {total}, {found.share(*SCHEDULABLE):.0%} can be scheduled as things are."
    rows = [
        [*words, format_size(found.size_bytes[kind]), f"{found.share(kind):.0%}"]
        for kind, words in KIND_ROWS.items()
        if found.size_bytes[kind]
    ]
    if rows:
        columns = ["Flows", "Can be scheduled", "Bytes", "Share"]
        yield Table("Bytes by how their flows were known", columns, rows, text_columns=(0, 1))
    if found.size_bytes["unseen"]:
        yield (
            "Bytes in no recorded flow belong to flows that have not ended, or that the switch did "
            "not show. Stop the controller to have every flow recorded."
        )
    if found.partial:
        yield (
            f"Sizes that are marked partial, and may be too low: {found.partial:,}. If they are "
            "many, raise limits.packet_ins_per_s, so that the switch shows more packets."
        )
    if found.cancelled:
        yield f"Cancelled flows, whose bytes are not counted: {found.cancelled:,}."


# After a trial


def _of_trial(trial: TrialResult) -> Iterator[Part]:
    everything = trial.cohorts[0]
    basis = (
        f"{_counted(everything.watched, 'watched flow')} and {everything.scheduled:,} scheduled, "
        f"in {_counted(trial.pairs, 'pair')} of periods"
    )
    if (mean := everything.mean) is None:
        yield (
            f"There is too little data: {basis}. A result needs {LEAST_PAIRS} pairs, and "
            f"{LEAST_FLOWS} flows of each kind. Let the trial run longer."
        )
    else:
        yield _headline(mean)
        yield f"This compares {basis}, over the same mix of sizes."
        yield from _who_got_slower(trial)
        changes = [(cohort.name, cohort.mean) for cohort in trial.cohorts if cohort.mean]
        bars = [Bar(name, one.low - 1, one.high - 1, one.ratio - 1) for name, one in changes]
        yield Bars("The change in the mean response", bars)
        yield from _tables(trial.cohorts)
        yield (
            f"The mean of all flows has a {CONFIDENCE:.0%} interval. The other intervals are "
            f"wider, so that they all hold together with {JOINT_CONFIDENCE:.0%} confidence."
        )
    yield from _left_out(trial)


def _headline(mean: Change) -> str:
    interval = f"With {CONFIDENCE:.0%} confidence it is {_between(1 - mean.high, 1 - mean.low)}."
    watched, scheduled = format_duration(mean.watched_s), format_duration(mean.scheduled_s)
    if mean.verdict == "unclear":
        return (
            f"No effect can be shown. The mean response was {watched} when watched, and "
            f"{scheduled} when scheduled. {interval} A longer trial narrows that."
        )
    answer, way = ("Yes", "fell") if mean.verdict == "faster" else ("No", "rose")
    return (
        f"{answer}. With scheduling, the mean response {way} by {abs(1 - mean.ratio):.0%}, from "
        f"{watched} to {scheduled}. {interval}"
    )


def _who_got_slower(trial: TrialResult) -> Iterator[str]:
    for cohort in filter(is_slower, trial.cohorts):
        figures = {"mean": cohort.mean, _tail_name(cohort): cohort.tail}
        rises = [
            f"their {figure} is {_between(1 - change.high, 1 - change.low)}"
            for figure, change in figures.items()
            if change and change.verdict == "slower"
        ]
        yield f"{cohort.name} got slower: {_listed(rises)}."
    if not any(map(is_slower, trial.cohorts)):
        yield "No kind of flow can be shown to have got slower."
    if unjudged := [cohort.name for cohort in trial.cohorts if cohort.mean is None]:
        names = [name[0].lower() + name[1:] for name in unjudged]
        yield f"There is too little data for {_listed(names)}."


def _tail_name(cohort: Cohort) -> str:
    return f"p{100 * (cohort.quantile or 0):g}"


def _tables(cohorts: Sequence[Cohort]) -> Iterator[Table]:
    def cells(change: Change | None) -> list[str]:
        if change is None:
            return ["", "", "", "too little data"]
        interval = f"{change.low - 1:+.0%} to {change.high - 1:+.0%}"
        times = map(format_duration, (change.watched_s, change.scheduled_s))
        return [*times, f"{change.ratio - 1:+.0%}", interval]

    figures = ["Watched", "Scheduled", "Change", "Interval"]
    means = [[one.name, f"{one.watched + one.scheduled:,}", *cells(one.mean)] for one in cohorts]
    tails = [[one.name, _tail_name(one) if one.tail else "", *cells(one.tail)] for one in cohorts]
    yield Table("The mean response", ["Of", "Count", *figures], means)
    yield Table("The tail", ["Of", "Quantile", *figures], tails)


def _left_out(trial: TrialResult) -> Iterator[str]:
    counts = [
        f"{trial.left_out[key]:,} {why}" for key, why in LEFT_OUT.items() if trial.left_out[key]
    ]
    if counts:
        yield f"Flows left out: {_listed(counts)}."
    if any(trial.cancelled):
        yield "Cancelled: {:,} while watched, and {:,} while scheduled.".format(*trial.cancelled)
    if trial.mixed_time_share > MUCH_MIXED:
        yield (
            f"The flows that span a change hold {trial.mixed_time_share:.0%} of all the response "
            "time, so the result leans toward short flows. Use longer periods."
        )
