"""Runs the named benchmarks, or all but the long lab comparison, one after another."""

import subprocess
import sys

BENCHMARKS = (
    "start_up",
    "online_speed",
    "live_first_grant",
    "live_rack",
    "lab_targets",
    "lab_send",
    "live_soak",
    "offline_scale",
    "offline_quality",
    "online_quality",
    "online_trace",
)

failed = []
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n{name}", flush=True)
    # Each has a process of its own, so that memory is its own and the lab can isolate itself.
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"These could not be run: {', '.join(failed)}" if failed else 0)
