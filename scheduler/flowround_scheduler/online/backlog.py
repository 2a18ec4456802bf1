"""What a policy sees: the flows that are waiting now."""

from dataclasses import dataclass

from flowround_scheduler.model import IntArray

NO_LINK = -1


@dataclass(frozen=True, eq=False)
class Backlog:
    """The released, unfinished flows, oldest first. A policy must not write to the arrays.

    A *side* is anything with a capacity: a port's ingress, a port's egress, or a bundle of links
    inside a fabric. Sides are numbered by their place in `capacity`.

    Attributes:
        round: The round being decided.
        key: A number that names each flow for its whole life. Keys ascend.
        src: The side by which each flow enters.
        dst: The side by which each flow leaves.
        links: The inner sides that each flow crosses, one row a flow, padded with `NO_LINK`.
            It has no columns on a non-blocking switch.
        remaining: What each flow has left to send, above 0.
        limit: The most that each flow can take in this round, at most `remaining`. It is lower,
            and may be 0, for a live sender that does not keep up with its grants.
        release: The round in which each flow was released.
        deadline: The last round allowed for each flow, or `NO_DEADLINE`.
        capacity: What each side carries in a round.
        room: What each side can carry in this round: its capacity, less any debt.
        group: A number, 0 or more, that is the same for the flows of one group for as long as
            they wait. None means that every flow is alone.
    """

    round: int
    key: IntArray
    src: IntArray
    dst: IntArray
    links: IntArray
    remaining: IntArray
    limit: IntArray
    release: IntArray
    deadline: IntArray
    capacity: IntArray
    room: IntArray
    group: IntArray | None = None

    def __len__(self) -> int:
        return len(self.key)
