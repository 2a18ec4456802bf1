"""Flows to schedule: read from files, drawn from size distributions, and written back."""

from flowround_scheduler.workloads.distributions import (
    SizeDistribution,
    distribution_names,
    load_distribution,
)
from flowround_scheduler.workloads.generators import (
    Hosts,
    incast,
    permutation,
    poisson,
    restores,
    shuffle,
)
from flowround_scheduler.workloads.reading import read_flows
from flowround_scheduler.workloads.table import Flow, FlowTable
from flowround_scheduler.workloads.writing import write_flows

__all__ = [
    "Flow",
    "FlowTable",
    "Hosts",
    "SizeDistribution",
    "distribution_names",
    "incast",
    "load_distribution",
    "permutation",
    "poisson",
    "read_flows",
    "restores",
    "shuffle",
    "write_flows",
]
