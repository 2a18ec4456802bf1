"""Tells from the switch's counter whether a sender ignores its rates."""

from flowround import wire
from flowround.ethernet import FRAME_BYTES, SEGMENT_BYTES
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.pipeline.counting import RuleCount
from flowround_controller.engine.tuning import STOPPING_S

# A counter sees headers too, with room for small segments and retransmission.
COUNTED_PER_PAYLOAD = 1.1 * FRAME_BYTES / SEGMENT_BYTES
# A flow's rule also counts the acknowledgements of whatever its connection carries the other way.
ACK_SHARE = 0.04


def ignores_its_rates(flow: Flow, count: RuleCount, now: float) -> bool:
    """A counter may be late, which makes it too low. So an obedient sender is never blamed."""
    if flow.was_free:
        return False
    excused_s = (1 + flow.stops) * (STOPPING_S + 2 * flow.distance_s)
    excused_s += ACK_SHARE * (now - flow.began_at)
    allowed = flow.granted + flow.placement.full_rate * excused_s + wire.BURST_BYTES
    return count.frame_bytes + count.dropped_bytes > allowed * COUNTED_PER_PAYLOAD
