"""Finds out whether a switch that accepts the NORMAL action really forwards with it."""

import asyncio

from os_ken.ofproto import ofproto_v1_3 as of

from flowround_controller.openflow import reading
from flowround_controller.openflow.channel import Channel
from flowround_controller.openflow.encoding import packet_out
from flowround_controller.openflow.packets import probe_for

# An ARP request for an address that is reserved for documentation, so no host answers it.
TEST_FRAME = probe_for("192.0.2.1")
# Enough for that frame with its padding, a tag and a checksum, and too little for two.
ONE_FRAME_BYTES = 80
COUNTED_AFTER_S = 0.1
MAX_TRIED_PORTS = 8


def ports_to_try(channel: Channel) -> list[int]:
    """Those that are up. It takes two to forward anything."""
    up = [n for n, port in reading.ports_of(channel).items() if port.up and n <= of.OFPP_MAX]
    return up[:MAX_TRIED_PORTS] if len(up) > 1 else []


async def normal_forwards(channel: Channel) -> bool | None:
    """Hands NORMAL a broadcast from each port, and looks whether any port sends something.

    If none does, a frame is sent straight out of one port. The answer is False only if that frame
    alone is counted, and None if the counters are too slow to tell.
    """
    if not (ports := ports_to_try(channel)):
        return None
    if await _bytes_sent(channel, [(port, of.OFPP_NORMAL) for port in ports]):
        return True
    sent = await _bytes_sent(channel, [(of.OFPP_CONTROLLER, ports[0])])
    return False if 0 < sent <= ONE_FRAME_BYTES else None


async def _bytes_sent(channel: Channel, ways: list[tuple[int, int]]) -> int:
    before = await reading.read_port_bytes(channel)
    for in_port, out_port in ways:
        channel.send_msg(packet_out(TEST_FRAME, [out_port], in_port))
    await asyncio.sleep(COUNTED_AFTER_S)
    after = await reading.read_port_bytes(channel)
    return sum(after[port][1] - before[port][1] for port in after.keys() & before.keys())
