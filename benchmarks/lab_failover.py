"""Takeovers by a standby while transfers run: the active one is killed, frozen and cut off in turn.

`python -m benchmarks.lab_failover [alone|etcd] [TAKEOVERS]` runs one half, or fewer takeovers.
"""

import contextlib
import io
import logging
import sys
import tempfile
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path
from statistics import median

from benchmarks.table import Row, show
from flowround_lab import isolation
from flowround_lab.lab import open_lab
from tests.switch.failover import CAP_BPS, FAULTS, ONE_SWITCH, TWO_SWITCHES, running_pair

TAKEOVERS = 10
CAP_TOLERANCE = 1.15


def measure(half: str, takeovers: int) -> Iterator[Row]:
    times_s: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        file = Path(name, "fabric.yaml")
        file.write_text(TWO_SWITCHES if half == "etcd" else ONE_SWITCH)
        with (
            open_lab(str(file), control="none") as lab,
            running_pair(lab, file.parent, with_etcd=half == "etcd") as pair,
        ):
            for fault in islice(cycle(FAULTS), takeovers):
                times_s.setdefault(fault, []).append(pair.take_over(fault))
            pair.stop_traffic()
            meters_kept = pair.meters_were_never_replaced()
    setting = "Two switches and etcd" if half == "etcd" else "One switch alone"
    for fault, times in times_s.items():
        work = f"{setting}, {fault} {len(times)} times: until flows are scheduled again"
        figure = f"median {median(times):.2f} s, longest {max(times):.2f} s"
        yield Row(work, figure, "", "")
    whole, total = sum(pair.arrived_whole), len(pair.arrived_whole)
    yield Row(
        f"{setting}: transfers with the right bytes",
        f"{whole} of {total}",
        "",
        "all",
        whole == total,
    )
    highest = max(pair.capped_bps) / CAP_BPS
    yield Row(
        f"{setting}: a sender at twice its cap, in its fastest second",
        f"{highest:.2f} of the cap, meters {'kept' if meters_kept else 'replaced'}",
        "",
        f"{CAP_TOLERANCE}",
        meters_kept and highest <= CAP_TOLERANCE,
    )


if __name__ == "__main__":
    isolation.enter()
    logging.getLogger("flowround").setLevel(logging.ERROR)
    halves = sys.argv[1:2] or ["alone", "etcd"]
    takeovers = int(sys.argv[2]) if sys.argv[2:] else TAKEOVERS
    show([row for half in halves for row in measure(half, takeovers)])
