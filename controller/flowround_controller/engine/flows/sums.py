"""Keeps statistics from crowding out scheduling: past a rate, small flows are recorded as sums."""

from collections.abc import Container, Iterator

from msgspec.structs import replace

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.model import Sender


class Sums:
    """Within each second, the first flows are recorded one by one, and the rest are added up."""

    def __init__(self) -> None:
        self._began_at, self._singly = 0.0, 0
        self._sums: dict[tuple[Sender, wire.Sent], list[int]] = {}

    def __bool__(self) -> bool:
        return bool(self._sums)

    def takes(
        self, sender: Sender, sent: wire.Sent, ports: Container[int | None], now: float
    ) -> bool:
        """Whether the flow has gone into a sum. A sum keeps only the services' `ports`."""
        if not self._sums and now - self._began_at >= 1:
            self._began_at, self._singly = now, 0
        if self._singly < tuning.SMALL_FLOWS_PER_S:
            self._singly += 1
            return False
        kind = wire.Sent(
            src=sent.src,
            dst=sent.dst,
            size=1,
            src_port=sent.src_port if sent.src_port in ports else None,
            dst_port=sent.dst_port if sent.dst_port in ports else None,
            cgroup=sent.cgroup,
            accepted=sent.accepted,
        )
        total = self._sums.setdefault((sender, kind), [0, 0])
        total[0] += sent.flows
        total[1] += sent.size
        return True

    def due(self, now: float, *, everything: bool = False) -> Iterator[tuple[Sender, wire.Sent]]:
        """The sums of a second that is over."""
        age_s = now - self._began_at
        if everything or age_s >= 1 or len(self._sums) > tuning.MAX_PAIRS:
            sums, self._sums = self._sums, {}
            for (sender, kind), (flows, size) in sums.items():
                yield sender, replace(kind, size=size, flows=flows, age_s=age_s, took_s=age_s)
