"""Policies compared over loads and seeds, beside the lower bounds."""

from flowround_scheduler.sweep.experiment import BOUND, Sweep, Workload
from flowround_scheduler.sweep.results import Row, write_table
from flowround_scheduler.sweep.running import run_sweep

__all__ = ["BOUND", "Row", "Sweep", "Workload", "run_sweep", "write_table"]
