"""`flowround simulate --policy srpt` on the whole public coflow trace, in 100 ms rounds.

The trace is FB2010-1Hr-150-0.txt from github.com/coflow/coflow-benchmark. Put it in the folder
`coflow` under the one that FLOWROUND_DATA names.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.table import Row, show

WORK = "Replay the coflow trace with srpt"
TARGET = "10 minutes and 4 GB"


def measure() -> list[Row]:
    trace = Path(os.environ.get("FLOWROUND_DATA", ""), "coflow", "FB2010-1Hr-150-0.txt")
    if not trace.is_file():
        return [Row(WORK, "not run: set FLOWROUND_DATA", "", TARGET)]
    options = ["--policy", "srpt", "--round", "100ms", "--json"]
    command = [sys.executable, "-m", "flowround", "simulate", str(trace), *options]
    start_s = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        result = json.load(process.stdout)
        peak_mb = os.wait4(process.pid, 0)[2].ru_maxrss / 1024
    seconds = time.perf_counter() - start_s
    return [
        Row(
            f"{WORK}: {result['flows']:,} flows",
            f"{seconds:.0f} s, {peak_mb:.0f} MB; mean response {result['average_response']:.1f}",
            f"lower bound {result['lower_bound']:.1f}",
            TARGET,
            seconds <= 600 and peak_mb <= 4096,
        )
    ]


if __name__ == "__main__":
    show(measure())
