"""Schedules flows on a switch: offline plans with certified bounds, and online policies.

The names in `__all__` are the public library. Each is loaded on first use, so importing the
package loads no solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flowround_scheduler.checker import check_schedule
    from flowround_scheduler.errors import FlowroundError, InfeasibleError, InputError
    from flowround_scheduler.model import NO_DEADLINE, Instance, Schedule
    from flowround_scheduler.offline.bounds import lower_bound
    from flowround_scheduler.offline.planner import Plan, plan
    from flowround_scheduler.offline.search import Progress
    from flowround_scheduler.online.backlog import Backlog
    from flowround_scheduler.online.ordering_policies import OrderingPolicy
    from flowround_scheduler.online.policy import Policy
    from flowround_scheduler.online.registry import make_policy
    from flowround_scheduler.online.simulator import simulate
    from flowround_scheduler.schedule_files import read_schedule, write_schedule
    from flowround_scheduler.summary import Summary, summarise
    from flowround_scheduler.workloads import Flow, FlowTable, read_flows

__all__ = [
    "NO_DEADLINE",
    "Backlog",
    "Flow",
    "FlowTable",
    "FlowroundError",
    "InfeasibleError",
    "InputError",
    "Instance",
    "OrderingPolicy",
    "Plan",
    "Policy",
    "Progress",
    "Schedule",
    "Summary",
    "check_schedule",
    "lower_bound",
    "make_policy",
    "plan",
    "read_flows",
    "read_schedule",
    "simulate",
    "summarise",
    "write_schedule",
]

_NAMES_BY_MODULE = {
    "checker": ("check_schedule",),
    "errors": ("FlowroundError", "InfeasibleError", "InputError"),
    "model": ("NO_DEADLINE", "Instance", "Schedule"),
    "offline.bounds": ("lower_bound",),
    "offline.planner": ("Plan", "plan"),
    "offline.search": ("Progress",),
    "online.backlog": ("Backlog",),
    "online.ordering_policies": ("OrderingPolicy",),
    "online.policy": ("Policy",),
    "online.registry": ("make_policy",),
    "online.simulator": ("simulate",),
    "schedule_files": ("read_schedule", "write_schedule"),
    "summary": ("Summary", "summarise"),
    "workloads": ("Flow", "FlowTable", "read_flows"),
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
