"""Policies by name: those that ship, and those that other packages add by an entry point."""

from difflib import get_close_matches
from importlib.metadata import EntryPoint, entry_points
from inspect import signature

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import OBJECTIVES
from flowround_scheduler.online.policy import Policy

__all__ = ["ENTRY_POINT_GROUP", "OBJECTIVES", "make_policy", "policy_names"]

ENTRY_POINT_GROUP = "flowround.policies"

# Named, not imported, so that listing the policies loads none of them.
SHIPPED = {
    "lp": "lp.groups:make_lp",
    "srpt": "ordering_policies:Srpt",
    "fifo": "ordering_policies:Fifo",
    "sebf": "groups:Sebf",
    "max-card": "heuristics:MaxCard",
    "min-rtime": "heuristics:MinRTime",
    "max-weight": "heuristics:MaxWeight",
    "batch": "batch:Batch",
    "fair": "fair:Fair",
}


def policy_names() -> list[str]:
    """Every name that `make_policy` knows, the shipped ones first."""
    return [*SHIPPED, *sorted(_plug_ins().keys() - SHIPPED.keys())]


def make_policy(name: str, objective: str = "average") -> Policy:
    """A fresh policy. Its class is given `objective` if it has a parameter of that name."""
    if objective not in OBJECTIVES:
        raise InputError(_unknown("objective", objective, list(OBJECTIVES)))
    if name in SHIPPED:
        return _build(EntryPoint(name, f"{__package__}.{SHIPPED[name]}", ""), objective)
    plug_in = _plug_ins().get(name)
    if plug_in is None:
        raise InputError(_unknown("policy", name, policy_names()))
    try:
        return _build(plug_in, objective)
    except Exception as error:
        raise InputError(
            f"The policy {name!r} ({plug_in.value}) could not be loaded: "
            f"{type(error).__name__}: {error}. Mend or reinstall its package."
        ) from error


def _plug_ins() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}


def _build(point: EntryPoint, objective: str) -> Policy:
    factory = point.load()
    takes_objective = "objective" in signature(factory).parameters
    policy: Policy = factory(objective=objective) if takes_objective else factory()
    if not callable(getattr(policy, "allocate", None)):
        raise TypeError("it has no method `allocate`")
    return policy


def _unknown(kind: str, name: str, known: list[str]) -> str:
    nearest = get_close_matches(name.lower(), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"There is no {kind} named {name!r}.{hint} Choose from {', '.join(known)}."
