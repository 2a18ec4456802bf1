"""Runs the named benchmarks, or all of them. It exits 1 if one fails or misses a limit."""

import re
import subprocess
import sys
from pathlib import Path

# A benchmark is a module that shows a table of rows. The others only serve those.
BENCHMARKS = [
    path.stem
    for path in sorted(Path(__file__).parent.glob("*.py"))
    if re.search(r"^from benchmarks\.table import .*\bshow\b", path.read_text(), re.MULTILINE)
]

names = sys.argv[1:] or BENCHMARKS
if unknown := set(names) - set(BENCHMARKS):
    print(f"There is no benchmark {min(unknown)}: choose from", *BENCHMARKS, file=sys.stderr)
    sys.exit(2)
failed = []
for name in names:
    print(f"\n{name}", flush=True)
    # Each has a process of its own, so that memory is its own and the lab can isolate itself.
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"These missed a limit or could not be run: {', '.join(failed)}" if failed else 0)
