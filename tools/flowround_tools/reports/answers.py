"""The sentences and tables of `flowround report`, for a terminal and a page alike."""

from collections.abc import Iterator, Mapping, Sequence

from flowround.printable import counted, listed
from flowround.sender_cli.table import Table
from flowround.units import format_duration, format_rate, format_size
from flowround_controller.trial.comparison import CONFIDENCE, LEAST_FLOWS, LEAST_PAIRS, Change
from flowround_tools.reports.findings import MUCH_QUEUED, SCHEDULABLE, Findings
from flowround_tools.reports.port_use import Resource
from flowround_tools.reports.prediction import LEAST_GAIN, Contention, Gain, Prediction
from flowround_tools.reports.rendering import Bar, Bars, Heading, Part
from flowround_tools.reports.trial_result import JOINT_CONFIDENCE, Cohort, Trial

SHOWN_ROWS = 10
NAMED = 5
# Below this share of the time, a port's contention is not worth a sentence.
CONTENDED_SHARE = 0.01
# Past this share of the response time, the flows that span a change blur a trial's result.
MUCH_MIXED = 0.25
WITH_HELP = "with the agent, the relay or the client"
KIND_ROWS = {
    "declared": ("Declared by the client or the relay", "yes"),
    "agent": ("Reported by the agent", "yes"),
    "agent_without_queues": ("Reported by an earlier agent, with no queues", "yes"),
    "requested": ("Requested at the switch", "yes"),
    "protected": ("Of a protected service", "no, they are never held"),
    "guessed": ("Observed at the switch, and given classes", WITH_HELP),
    "tcp": ("Other TCP", WITH_HELP),
    "udp": ("UDP", "no"),
    "unknown": ("Not recorded", "unknown"),
    "unseen": ("In no recorded flow", "no"),
}
LEFT_OUT = {
    "mixed": "that span a change, and whose first period is not in the recording",
    "cancelled": "that were cancelled",
    "estimated": "whose senders do not report when the last byte arrives",
    "summed": "that were recorded only as sums",
}
CHANGE_COLUMNS = ("Watched", "Scheduled", "Change", "Interval")


def answers(found: Findings) -> Iterator[Part]:
    if not found.counts["flows"]:
        yield "No flow has ended yet, so there is nothing to tell. Let the controller run longer."
        yield from _of_gaps(found)
        return
    yield Heading("Is it worth switching on?")
    reason, *details = _reasons(found)
    yield from (f"{found.answer.capitalize()}. {reason}", *details)
    yield Heading("What can be scheduled?")
    yield from _of_traffic(found)
    if gaps := list(_of_gaps(found)):
        yield Heading("What does the recording lack?")
        yield from gaps


def _reasons(found: Findings) -> Iterator[Part]:
    """The reasons for the answer. The first part is always a sentence."""
    trial = found.trial
    if found.is_unsound:
        yield "The recording contradicts itself, so it is no ground for a verdict."
    elif trial and (change := trial.decisive.mean_alone):
        yield from _of_trial(trial, change)
    elif found.prediction and found.gain:
        yield from _of_prediction(found, found.prediction, found.gain)
        if trial:
            yield _too_little_data(trial)
    elif trial:
        yield _too_little_data(trial)
    elif not found.counts["watched"]:
        yield (
            "This cannot be told from flows that were scheduled. Record in watch mode to predict "
            "the gain, or in a trial to measure it."
        )
    else:
        yield (
            "No finished flow here has its own times and the capacities of its ports. For a "
            "recording of an earlier release, add --fabric FILE."
        )
    yield from _of_overloads(found)
    if trial:
        yield from _left_out(trial)


def _between(least_gain: float, most_gain: float) -> str:
    """A range of gains in words, such as "10% to 20% shorter"."""
    if least_gain >= 0:
        return f"{least_gain:.0%} to {most_gain:.0%} shorter"
    if most_gain <= 0:
        return f"{-most_gain:.0%} to {-least_gain:.0%} longer"
    return f"between {most_gain:.0%} shorter and {-least_gain:.0%} longer"


def _of_overloads(found: Findings) -> Iterator[str]:
    for resource, (size_bytes, span_s) in list(found.overloads.items())[:NAMED]:
        yield (
            f"The flows {resource} hold {format_size(round(size_bytes))} within "
            f"{format_duration(span_s)}, more than {format_rate(resource.capacity_bps)} can carry."
        )
    if found.overloads:
        yield (
            f"This concerns {counted(found.counts['overloaded'], 'flow')}. Either their sizes or "
            "times are wrong, or the fabric file's capacity is below the wire's speed, and "
            "scheduling would slow them to it. Check the capacity, and record again."
        )


# After watching


def _of_prediction(found: Findings, prediction: Prediction, gain: Gain) -> Iterator[Part]:
    of, gains = prediction.of, prediction.gains
    agents, jobs = prediction.gain("with_agents"), prediction.gain("with_jobs")
    should = (
        f"With scheduling, the mean response of the {of}, now {format_duration(gain.mean_s)}, "
        f"should be {_between(*gain[:2])}."
    )
    if gain.is_nothing and gain.high >= 0:
        yield f"There is nothing to gain as things are. {should}"
    elif found.answer == "unknown":
        yield (
            f"If every flow were declared, the mean response would be up to "
            f"{gain.high:.0%} shorter, and if none were, there would be nothing to gain. This "
            "recording does not say which were. Record again in watch mode."
        )
    else:
        yield should
    if of == "jobs":
        of_flows = gains["now", "flows", None]
        yield (
            "Most bytes are in jobs: the flows of a group, or flows that a program sends together. "
            f"A job ends with its last flow. Single flows should be {_between(*of_flows[:2])}."
        )
    bars = {"Switching on": gain}
    if agents.high - gain.high >= LEAST_GAIN:
        hosts = listed([name for name, _ in found.agentless_senders.most_common()]) or "the senders"
        yield f"With the agent on {hosts}, the mean should be {_between(*agents[:2])}."
        bars["With the agent too"] = agents
    if jobs.high - agents.high >= LEAST_GAIN:
        yield (
            "The controller is not told which flows belong together. With `jobs: true` on their "
            f"service, and the agent on their senders, the mean should be {_between(*jobs[:2])}."
        )
        bars["With jobs too"] = jobs
    yield from _limits_of_the_model(found, prediction)
    ranges = [Bar(name, -one.high, -one.low) for name, one in bars.items()]
    yield Bars("The predicted change in the mean response", ranges)
    rows = [
        [service, part, format_duration(one.mean_s), f"{-one.high:+.0%} to {-one.low:+.0%}"]
        for (scenario, part, service), one in gains.items()
        if scenario == "now" and service
    ]
    if rows:
        columns = ["Service", "Of", "Mean now", "Predicted change"]
        yield Table("By service", columns, sorted(rows), (0, 1))
    yield from _of_contention(found.watched_s, prediction.contended)


def _limits_of_the_model(found: Findings, prediction: Prediction) -> Iterator[str]:
    if prediction.queued_share > MUCH_QUEUED:
        yield (
            f"{prediction.queued_share:.0%} of the bytes are in requests that waited in their "
            "program's queue. The prediction keeps their order, but does not cover a wait before a "
            "job's first flow, or a program that asks for more when it is served faster."
        )
    if found.size_bytes["protected"]:
        yield "The prediction does not cover the short queue that protected services would get."
    if prediction.unreplayed_policy:
        yield (
            f"lp stood in for the policy {prediction.unreplayed_policy}, since a recording may not "
            "choose code to run. Add --fabric FILE to use the file's policy."
        )
    if prediction.replayed_share < 1:
        yield f"This rests on {prediction.replayed_share:.2%} of the flows, in even stretches."
    yield "This is a prediction. To measure the gain, set the fabric's mode to trial."


def _of_contention(watched_s: float, contended: Mapping[Resource, Contention]) -> Iterator[Part]:
    span_s = max([watched_s, *(one.contended_s for one in contended.values())])
    ports = [port for port, one in contended.items() if one.contended_s >= CONTENDED_SHARE * span_s]
    watched = f"of the {format_duration(span_s)} that were watched"
    if not ports:
        yield f"No port was full, with flows competing for it, for even 1% {watched}."
        return
    rows = []
    for port in ports[:SHOWN_ROWS]:
        contended_s, flows, size_bytes = contended[port]
        times = format_duration(contended_s), f"{contended_s / span_s:.0%}"
        traffic = f"{flows:,}", format_size(size_bytes)
        rows.append([str(port), format_rate(port.capacity_bps), *times, *traffic])
    cut = f": the first {len(rows)} of {len(ports):,}" if len(ports) > len(rows) else ""
    columns = ["Traffic", "Capacity", "Contended", "Of the time", "Flows", "Bytes"]
    yield Table(f"Ports that were full while flows competed for them{cut}", columns, rows)


# After a trial


def _basis(trial: Trial) -> str:
    one, noun = trial.decisive, trial.of.removesuffix("s")
    counts = f"{counted(one.watched, f'watched {noun}')} and {one.scheduled:,} scheduled"
    return f"{counts}, in {counted(trial.pairs, 'pair')} of periods"


def _too_little_data(trial: Trial) -> str:
    cure = "Let the trial run longer."
    if trial.left_out.total() > trial.decisive.watched + trial.decisive.scheduled:
        cure = "Most flows are left out, so a longer trial may not help."
    return (
        f"The trial has too little data: {_basis(trial)}. A result needs {LEAST_PAIRS} pairs and "
        f"{LEAST_FLOWS} flows of each kind, and more if the periods differ widely. {cure}"
    )


def _of_trial(trial: Trial, mean: Change) -> Iterator[Part]:
    times = f"from {format_duration(mean.watched_s)} to {format_duration(mean.scheduled_s)}"
    way = f"{'fell' if mean.ratio < 1 else 'rose'} by {abs(1 - mean.ratio):.0%}"
    unclear = "No overall effect can be shown. " * (mean.verdict == "unclear")
    yield (
        f"{unclear}With scheduling, the mean response of the {trial.of} {way}, {times}. "
        f"With {CONFIDENCE:.0%} confidence it is {_between(1 - mean.high, 1 - mean.low)}."
    )
    yield f"This compares {_basis(trial)}, over the same mix of sizes."
    # Of the hosts and the groups, which may be thousands, only those that fared worst are shown.
    worst_first = sorted(
        trial.cohorts,
        key=lambda one: (not one.is_slower, -(one.mean_alone.ratio if one.mean_alone else 0)),
    )
    yield from _who_got_slower(worst_first)
    shown = [one for one in trial.cohorts if one.kind in ("overall", "service")]
    changes = [(one.name, one.mean) for one in shown if one.mean]
    bars = [Bar(name, one.low - 1, one.high - 1, one.ratio - 1) for name, one in changes]
    yield Bars("The change in the mean response", bars)
    yield _means("The mean response", shown)
    tails = [[one.name, one.tail_name, *_cells(one.tail, one.tail)] for one in shown if one.tail]
    if tails:
        yield Table("The tail", ["Of", "Quantile", *CHANGE_COLUMNS], tails)
    for kind in ("group", "host"):
        if some := [one for one in worst_first if one.kind == kind and one.mean_alone]:
            cut = f": the worst {SHOWN_ROWS} of {len(some):,}" * (len(some) > SHOWN_ROWS)
            yield _means(f"The mean response by {kind}{cut}", some[:SHOWN_ROWS])
    yield (
        f"The mean of all flows has a {CONFIDENCE:.0%} interval. The tables' other intervals are "
        f"wider, so that they all hold together with {JOINT_CONFIDENCE:.0%} confidence."
    )


def _who_got_slower(cohorts: Sequence[Cohort]) -> Iterator[str]:
    slower = [one for one in cohorts if one.is_slower]
    for one in slower[: 2 * SHOWN_ROWS]:
        figures = {"mean": one.mean, one.tail_name: one.tail}
        rises = [_rise(name, each) for name, each in figures.items() if each and each.low > 1]
        yield f"{one.name} got slower: {listed(rises)}."
    if len(slower) > 2 * SHOWN_ROWS:
        yield f"So did {len(slower) - 2 * SHOWN_ROWS:,} more, which --json lists."
    if not slower:
        yield "No host, service, group or kind of flow is proved to have got slower."
    for one in [one for one in cohorts if one.may_be_slower][:NAMED]:
        assert one.mean_alone
        yield f"{one.name} may have got slower: {_rise('mean', one.mean_alone)}."


def _rise(figure: str, change: Change) -> str:
    before, after = map(format_duration, (change.watched_s, change.scheduled_s))
    return f"their {figure} rose from {before} to {after}"


def _cells(change: Change | None, bounded: Change | None) -> list[str]:
    interval = (
        f"{bounded.low - 1:+.0%} to {bounded.high - 1:+.0%}" if bounded else "too little data"
    )
    if change is None:
        return ["", "", "", interval]
    times = map(format_duration, (change.watched_s, change.scheduled_s))
    return [*times, f"{change.ratio - 1:+.0%}", interval]


def _means(title: str, cohorts: Sequence[Cohort]) -> Table:
    rows = [
        [one.name, f"{one.watched + one.scheduled:,}", *_cells(one.mean_alone, one.mean)]
        for one in cohorts
    ]
    return Table(title, ["Of", "Count", *CHANGE_COLUMNS], rows)


def _left_out(trial: Trial) -> Iterator[str]:
    left_out = trial.left_out
    if counts := [f"{left_out[key]:,} {why}" for key, why in LEFT_OUT.items() if left_out[key]]:
        yield f"Flows left out of the trial: {listed(counts)}."
    if cancelled := trial.cancelled:
        yield f"Cancelled: {cancelled[0]:,} while watched, and {cancelled[1]:,} while scheduled."
    for kind in sorted(trial.unfollowed):
        yield f"There are too many {kind}s to follow, so only the busiest were."
    if trial.mixed_time_share > MUCH_MIXED:
        yield (
            f"The flows that span a change hold {trial.mixed_time_share:.0%} of all the response "
            "time, which blurs the result. Use longer periods."
        )


# The recording itself


def _of_traffic(found: Findings) -> Iterator[Part]:
    total, flows = format_size(found.size_bytes.total()), counted(found.counts["flows"], "flow")
    files = f", in {len(found.files):,} files," * (len(found.files) > 1)
    held = f"The recording{files} holds {flows} in {format_duration(found.span_s)}"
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
        yield Table("Bytes by how their flows were known", columns, rows, (0, 1))


def _of_gaps(found: Findings) -> Iterator[str]:
    gaps = {
        "summed": "Small flows that were recorded only as sums, because of the load: {:,}. Their "
        "bytes count, but they have no times, so no figure above is about them.",
        "lost": "Rows that the controller could not write, as when the disk is full: {:,}.",
        "partial": "Sizes that are marked partial, and may be too low: {:,}. If they are many, "
        "raise limits.packet_ins_per_s, so that the switch shows more packets.",
        "cancelled": "Cancelled flows, whose bytes are not counted: {:,}.",
    }
    yield from (text.format(found.counts[key]) for key, text in gaps.items() if found.counts[key])
    if found.size_bytes["unseen"]:
        yield (
            "Bytes in no recorded flow belong to flows that have not ended, or that the switch did "
            "not show. Stop the controller to have every flow recorded."
        )
    if found.cut_files:
        files = listed(list(map(str, found.cut_files)))
        yield f"The last line of {files} was cut, and is left out."
    if found.other_runs:
        yield f"Files of earlier runs, which are read only if you name them: {found.other_runs:,}."
