"""How `send`, `pipe` and `relay` reach the controller, and what they do when it says no."""

import logging
from dataclasses import dataclass, field

from flowround import wire
from flowround.client import RefusedError

log = logging.getLogger("flowround.transfer")

PIECE_BYTES = 65_536
SOONEST_DEADLINE_S = 0.001


@dataclass
class Refusals:
    """A flow that the controller will not take goes as plain TCP. Each cause is told once."""

    told: set[int] = field(default_factory=set)

    def tolerate(self, refusal: RefusedError) -> None:
        """Raises only for a wrong token, which its user would want to mend before sending."""
        if refusal.status in (401, 403):
            raise refusal
        self.tell(refusal)

    def tell(self, refusal: RefusedError) -> None:
        if refusal.status not in self.told:
            self.told.add(refusal.status)
            log.warning("Sending as plain TCP, because %s.", str(refusal).rstrip("."))


def time_left(deadline_s: float | None, spent_s: float) -> float | None:
    """A deadline that has passed still makes the flow urgent."""
    return None if deadline_s is None else max(deadline_s - spent_s, SOONEST_DEADLINE_S)


def label_for(name: str) -> str:
    """The end of a path tells most."""
    return name[-wire.MAX_LABEL_LENGTH :]
