"""`plan` on a large switch, on long traces and on the coflow trace, beside the online policies.

The trace is found as in `online_trace`.
"""

import resource
import signal
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.offline_quality import planned, simulated, unit_flows, web_search
from benchmarks.online_trace import COFLOW_TRACE, FLOWROUND, GIGABIT, write_web_search
from benchmarks.table import Row, show
from flowround_scheduler import make_policy, read_flows, simulate, summarise


def large_switch() -> Row:
    instance = unit_flows(ports=150, load=0.9, rounds=50, seed=1)
    value, bound, seconds = planned(instance, "average")
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return Row(
        f"150 ports, {len(instance):,} unit flows: average response over the bound",
        f"{value / bound:.4f} in {seconds:.1f} s and {peak_mb:.0f} MB",
        f"max-weight {simulated(instance, 'max-weight') / bound:.3f}",
        "at most 1.05 of the bound",
        value / bound <= 1.05,
    )


def long_trace(seconds: float, most_by_limit: dict[int, float]) -> list[Row]:
    """`most_by_limit` has, for each time limit, the highest ratio to `srpt` that is allowed."""
    instance = web_search(ports=32, rate_bps=10**9, seconds=seconds, round_s=0.001)
    srpt, rows = simulated(instance, "srpt"), []
    for limit_s, most in most_by_limit.items():
        value, bound, taken_s = planned(instance, "average", limit_s)
        rows.append(
            Row(
                f"32 ports, {len(instance):,} web-search flows, a limit of {limit_s} s: average",
                f"{value:.2f} ms in {taken_s:.1f} s, bound {bound:.2f} ms",
                f"srpt {srpt:.2f} ms: a ratio of {value / srpt:.3f}",
                f"a ratio of at most {most:g}",
                value <= most * srpt,
            )
        )
    return rows


def ctrl_c() -> Row:
    with TemporaryDirectory() as folder:
        flows = write_web_search(Path(folder, "flows.csv"), "100s")
        command = [*FLOWROUND, "plan", str(flows), *GIGABIT, "--round", "1ms"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert process.stderr
            next(line for line in process.stderr if line.startswith(b"Improving"))
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            start_s = time.perf_counter()
            printed = process.communicate()[0]
            seconds = time.perf_counter() - start_s
    return Row(
        "The longer trace: from Ctrl-C until the command has printed its result and ended",
        f"{seconds:.2f} s",
        "",
        "it prints the result",
        b"Ctrl-C ended the search" in printed,
    )


def coflows() -> Row:
    work = "The coflow trace in 100 ms rounds: average group response"
    if not COFLOW_TRACE.is_file():
        return Row(work, "not run: set FLOWROUND_DATA", "", "")
    instance = read_flows(COFLOW_TRACE).to_instance(round_s=0.1)
    value, bound, seconds = planned(instance, "group")
    sebf = summarise(instance, simulate(instance, make_policy("sebf"))).average_group_response
    assert sebf
    return Row(
        work,
        f"{value / 10:.2f} s in {seconds:.1f} s, bound {bound / 10:.2f} s",
        f"sebf {sebf / 10:.2f} s",
        "1.03 of the baseline",
        value <= 1.03 * sebf,
    )


def measure() -> list[Row]:
    # A process of its own, so that the peak memory is that of this plan.
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        rows = [pool.submit(large_switch).result()]
    rows += long_trace(10, {25: 0.95}) + long_trace(100, {25: 1.0, 5: 1.25})
    return [*rows, ctrl_c(), coflows()]


if __name__ == "__main__":
    show(measure())
