"""Policies compared over loads, ports and seeds, with each other and with the lower bounds."""

from flowround_scheduler.sweep.experiment import BOUND, Sweep
from flowround_scheduler.sweep.results import Row
from flowround_scheduler.sweep.running import run_sweep
from flowround_scheduler.sweep.workload import Trace, Workload

__all__ = ["BOUND", "Row", "Sweep", "Trace", "Workload", "run_sweep"]
