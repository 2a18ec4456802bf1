"""What a switch cannot do of what the fabric asks, and what follows from that."""

from collections.abc import Iterator

from flowround_controller.engine.pipeline.difference import SwitchSync
from flowround_controller.engine.pipeline.rules import Purpose
from flowround_controller.engine.pipeline.wanted import WantedSwitch
from flowround_controller.engine.topology.ports import Network
from flowround_controller.fabric.model import Fabric

CONSEQUENCES = {
    Purpose.EGRESS: "some ports are not capped",
    Purpose.INGRESS: "some ports are not capped",
    Purpose.LANE: "a sender that ignores its grants may not be held back",
    Purpose.BROADCAST: "flooding is not limited",
    Purpose.UNKNOWN_HOST: "flooding is not limited",
    Purpose.PENALTY: "a sender that ignores its grants may not be held back",
}


def meter_shortfalls(sync: SwitchSync, wanted: WantedSwitch) -> Iterator[str]:
    missing = sorted(wanted.meters.keys() - sync.meter_ids.keys())
    if missing:
        has = f"only {len(sync.meter_ids)}" if sync.meter_ids else "no"
        lost = "; ".join(dict.fromkeys(CONSEQUENCES[name.purpose] for name in missing))
        yield (
            f"has {has} meters for the {len(wanted.meters)} that this fabric needs: {lost}. "
            "Grants still schedule the senders that obey them."
        )
    if clashes := wanted.rules.keys() & sync.held.foreign_rules:
        yield (
            f"has {len(clashes)} foreign rules with the table, priority and match of ours. "
            "They are left alone, so some traffic may bypass flowround."
        )


def port_shortfalls(
    switch: str, fabric: Fabric, network: Network, queues: dict[int, set[int]]
) -> Iterator[str]:
    listed = [ref for ref in network.ports if ref.switch == switch]
    if absent := [ref.key for ref in listed if ref in network.absent]:
        yield f"has no port {', '.join(absent)}, which the fabric file lists."
    unlisted = [ref for ref in network.unlisted if ref.switch == switch and ref not in network.down]
    if unlisted:
        fate = (
            "carry nothing, as they could close a loop" if network.has_links else "are not capped"
        )
        yield f"has ports that the fabric file leaves out, which {fate}: " + ", ".join(
            ref.key for ref in unlisted
        )
    if fabric.observe and fabric.observe.priority == "queues":
        needed = set(fabric.observe.classes)
        bare = [
            ref.key for ref in listed if needed - queues.get(network.numbers.get(ref, 0), set())
        ]
        if bare:
            yield (
                f"lacks the queues {sorted(needed)} on port {', '.join(bare)}. Observed flows are "
                "seen and planned there, but cannot be given priority, so none will finish sooner. "
                "Set up the queues, or use `priority: dscp`."
            )
