"""Online scheduling: policies decide each round with no sight of the future."""

from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.ordering_policies import OrderingPolicy
from flowround_scheduler.online.policy import PlanningPolicy, Policy
from flowround_scheduler.online.registry import make_policy, policy_names
from flowround_scheduler.online.simulator import simulate

__all__ = [
    "Backlog",
    "OrderingPolicy",
    "PlanningPolicy",
    "Policy",
    "make_policy",
    "policy_names",
    "simulate",
]
