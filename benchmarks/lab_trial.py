"""Whether `report` tells the truth: its prediction and a trial's interval, beside separate runs.

    python -m benchmarks.lab_trial [trial] [WORKLOAD...] [--seed N] [--keep FOLDER]

A separate run is timed by the lab's receivers, so it shares no measurement with a recording.
"""

import argparse
import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from statistics import fmean

from benchmarks.table import Row, show
from flowround.programs import python_module
from flowround_controller.fabric.hosts import hosts_of
from flowround_controller.fabric.load import load_fabric
from flowround_lab import isolation
from flowround_lab.experiment import Setup, play, run_flows
from flowround_lab.lab import open_lab
from flowround_lab.traffic.conductor import Conductor
from flowround_scheduler.workloads import incast, load_distribution, poisson

FABRIC = """
capacity: 50Mbit/s
switches:
  s1: {dpid: 1, ports: {1: {host: h1}, 2: {host: h2}, 3: {host: h3}, 4: {host: h4}}}
"""
DURATION_S, LOAD = 8, 0.6
TRIAL_S, PERIOD_S = 32, 2
WIDEST_RANGE = 0.25
MUCH_STOLEN = 0.05
# Senders tell of their last flows in a batch, a moment after the last byte.
LAST_REPORTS_S = 0.3
# Each has a title, and the share of its flows that nobody declares.
WORKLOADS = {
    "websearch": ("Web-search sizes, all declared", 0.0),
    "incast": ("Bursts of three flows into one port", 0.0),
    "half": ("Web-search sizes, half declared", 0.5),
    "undeclared": ("Web-search sizes, none declared", 1.0),
}
USUAL = ("websearch", "incast", "undeclared", "trial")


def flows_of(name, fabric, seed):
    hosts = hosts_of(load_fabric(fabric))
    if name == "incast":
        return list(incast(hosts, 10**6, senders=3, seed=seed, bursts=DURATION_S, interval=0.8))
    # A trial's flows must be short beside its periods.
    scale, duration_s = (0.03, TRIAL_S) if name == "trial" else (0.1, DURATION_S)
    sizes = load_distribution("websearch", scale)
    return list(poisson(hosts, sizes, load=LOAD, duration=duration_s, seed=seed))


def mean_s(run):
    if failed := [outcome for outcome in run.outcomes if outcome.failure]:
        raise RuntimeError(f"{len(failed)} flows did not complete: {failed[0].failure}")
    if run.stolen_share > MUCH_STOLEN:
        print(f"The hypervisor took {run.stolen_share:.0%} of the cores during a run.")
    return fmean(outcome.response_s for outcome in run.outcomes)


def measured_gain(fabric, flows, setup):
    plain_s = mean_s(run_flows(str(fabric), flows, Setup("tcp", already_open=True)))
    return 1 - mean_s(run_flows(str(fabric), flows, setup)) / plain_s


def reported(fabric, flows, setup, recording, *mode_flags):
    """What `report --json` says of a run in this mode."""
    flags = [*setup.flags(), *mode_flags, "--record", recording]
    with open_lab(fabric, flags=flags) as lab, closing(Conductor(lab.net, flows)) as conductor:
        mean_s(play(lab, conductor, setup, None))
        time.sleep(LAST_REPORTS_S)
        lab.controller.stop()
    command = [*python_module("flowround"), "report", recording, "--json"]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def prediction_row(name, fabric, seed):
    title, undeclared = WORKLOADS[name]
    flows = flows_of(name, fabric, seed)
    setup = Setup("declared", already_open=True, undeclared=undeclared)
    watch = reported(fabric, flows, setup, fabric.with_name(f"{name}.csv"), "--watch-only")["watch"]
    low, high, gain = watch["gain_low"], watch["gain_high"], measured_gain(fabric, flows, setup)
    return Row(
        f"{title}: the gain predicted from watching",
        f"{low:.2f} to {high:.2f}" + ", nothing to gain" * watch["nothing_to_gain"],
        f"separate runs, {gain:.2f}",
        f"holds it, and is at most {WIDEST_RANGE} wide",
        low <= gain <= high <= low + WIDEST_RANGE,
    )


def trial_row(fabric, seed):
    flows, setup = flows_of("trial", fabric, seed), Setup("declared", already_open=True)
    recording = fabric.with_name("trial.csv")
    trial = reported(fabric, flows, setup, recording, "--trial", f"{PERIOD_S}s")["trial"]
    mean, gain = trial["mean"], measured_gain(fabric, flows, setup)
    return Row(
        f"The gain in a trial of {trial['pairs']} pairs of periods",
        f"{mean['gain']:.2f}, from {mean['gain_low']:.2f} to {mean['gain_high']:.2f}",
        f"separate runs, {gain:.2f}",
        "holds it",
        mean["gain_low"] <= gain <= mean["gain_high"],
    )


def measure(names, folder, seed) -> Iterator[Row]:
    fabric = folder / "fabric.yaml"
    fabric.write_text(FABRIC)
    for name in names:
        yield trial_row(fabric, seed) if name == "trial" else prediction_row(name, fabric, seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"trial, {', '.join(WORKLOADS)}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the recordings")
    options = parser.parse_args()
    if unknown := set(options.names) - {"trial", *WORKLOADS}:
        parser.error(f"there is no workload {min(unknown)}")
    isolation.enter()
    with tempfile.TemporaryDirectory() as scratch:
        names = options.names or USUAL
        show(measure(names, options.keep or Path(scratch), options.seed))
