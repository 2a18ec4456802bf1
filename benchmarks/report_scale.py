"""Whether `report` reads a long recording in bounded memory, and in time that follows its length.

    python -m benchmarks.report_scale [--rows N]

The recording has 600 flows a second among 64 hosts, a third of them in jobs. Its first half is
watched and its second is a trial, so both a prediction and a comparison are made. Time is the
processor's, so that other work on the machine matters little.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.table import Row, show
from flowround_controller.recorded_flows import RecordedFlow, RowFormat
from flowround_controller.trial.periods import is_scheduled

HOSTS, PORT_BPS, FLOWS_PER_S, PERIOD_S = 64, 10**9, 600, 60
MOST_BYTES, MOST_GROWTH = 10**9, 1.2


def write_recording(path, rows):
    draw, row_format, count = np.random.default_rng(1), RowFormat(path), FLOWS_PER_S * PERIOD_S
    cells = {"id": "{0}", "src": "h{1}", "dst": "h{2}", "size": "{3}", "start": 4.0, "group": "{5}"}
    cells |= {"response": 6.0, "treated": "{7}", "period": "{8}", "period_s": "{9}"}
    facts = {
        "known": "agent",
        "means": "rate",
        "service": "models",
        "policy": "lp",
        "run_at": 1.8e9,
    }
    flow = RecordedFlow(**cells, **facts, ingress_bps=PORT_BPS, egress_bps=PORT_BPS)
    line = row_format.line(flow).replace("4.000000", "{4:.6f}").replace("6.000000", "{6:.6f}")
    with path.open("w") as file:
        file.write(row_format.header)
        for period, first in enumerate(range(0, rows, count)):
            number = np.arange(first, min(rows, first + count))
            src, dst = draw.integers(0, HOSTS, (2, len(number))).tolist()
            size = draw.lognormal(13, 1.5, len(number)).astype(np.int64) + 1
            is_trial = 2 * first >= rows
            scheduled = is_trial and is_scheduled(period, 1)
            response = 0.001 + size * 8 / PORT_BPS * draw.uniform(2, 4 - scheduled, len(number))
            groups = [f"job-{n // 12}" if n % 3 == 0 else "" for n in number.tolist()]
            times = (number / FLOWS_PER_S).tolist(), groups, response.tolist()
            mode = ["scheduled" if scheduled else "watched"]
            mode += [period, PERIOD_S] if is_trial else ["", ""]
            rest = zip(number.tolist(), src, dst, size.tolist(), *times, strict=True)
            file.writelines(line.format(*row, *mode) for row in rest)


def report_on(rows):
    """The processor's seconds, the most memory, and the file's size."""
    with tempfile.TemporaryDirectory() as folder:
        write_recording(path := Path(folder, "flows.csv"), rows)
        command = [sys.executable, "-m", "flowround", "report", path, "--json"]
        process = subprocess.Popen(command, stdout=subprocess.PIPE)
        found, (_, _, usage) = json.load(process.stdout), os.wait4(process.pid, 0)
        if found["flows"] != rows or not found["watch"] or not found["trial"]:
            raise RuntimeError(f"the report is not of the whole recording: {found}")
        return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024, path.stat().st_size


def measure(rows):
    few = rows // 10
    (few_s, few_bytes, _), (all_s, all_bytes, file_bytes) = report_on(few), report_on(rows)
    work = f"`report` on {rows:,} rows, in {file_bytes / 1e9:.2f} GB"
    memory = f"{all_bytes / 1e6:.0f} MB", f"{few:,} rows, {few_bytes / 1e6:.0f} MB"
    yield Row(f"{work}: memory", *memory, "under 1 GB", all_bytes < MOST_BYTES)
    times, limit = (f"{all_s:.1f} s", f"{few:,} rows, {few_s:.1f} s"), 10 * MOST_GROWTH
    yield Row(f"{work}: time", *times, f"{limit:g} times", all_s <= limit * few_s)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10**7)
    show(measure(parser.parse_args().rows))
