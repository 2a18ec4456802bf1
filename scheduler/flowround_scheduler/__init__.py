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
    from flowround_scheduler.online import Backlog, OrderingPolicy, Policy, make_policy, simulate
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

# A name is looked for in each of these in turn.
_MODULES = ("errors", "model", "checker", "summary", "online", "workloads", "schedule_files")
_MODULES_WITH_SOLVERS = ("offline.bounds", "offline.planner")

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module in (*_MODULES, *_MODULES_WITH_SOLVERS) if name in __all__ else ():
            if hasattr(loaded := import_module(f"{__name__}.{module}"), name):
                return getattr(loaded, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
