"""What passes between the `lp` policy and its planner."""

from dataclasses import dataclass

from flowround_scheduler.model import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Plan:
    """The flows of one backlog, by ascending `key`, each with its `rank`: the lowest goes first."""

    key: IntArray
    rank: FloatArray
