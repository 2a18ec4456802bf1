"""How long `flowround --help` and importing the client take, beside a bare interpreter."""

import statistics
import subprocess
import sys
import time

from benchmarks.table import Row, show

TRIALS = 15
HEAVY = ("numpy", "ortools", "os_ken")
WORK = {
    "flowround --help": ["-m", "flowround", "--help"],
    "import flowround.client": ["-c", "import flowround.client"],
}


def median_s(arguments: list[str]) -> float:
    times_s = []
    for _ in range(TRIALS):
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL, check=True)
        times_s.append(time.perf_counter() - began)
    return statistics.median(times_s)


def heavy_imports(arguments: list[str]) -> list[str]:
    command = [sys.executable, "-X", "importtime", *arguments]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    return [name for name in HEAVY if name in imports]


def measure() -> list[Row]:
    bare_s, rows = median_s(["-c", "pass"]), []
    for work, arguments in WORK.items():
        took_s, heavy = median_s(arguments), heavy_imports(arguments)
        figure = f"{took_s:.3f} s, loading {', '.join(heavy) or 'no solver and no OpenFlow'}"
        peer = f"bare Python: {bare_s:.3f} s"
        rows.append(Row(work, figure, peer, "no solver and no OpenFlow", not heavy))
    return rows


if __name__ == "__main__":
    show(measure())
