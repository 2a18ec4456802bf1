"""The os-ken app through which the switches' events reach flowround.

Its handler runs on os-ken's thread, and only passes each event on to the round loop.
"""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import handler, ofp_event
from os_ken.ofproto import ofproto_parser, ofproto_v1_3, ofproto_v1_3_parser

from flowround.threads import call_from_thread
from flowround_controller.engine.pipeline.rules import COOKIE, COOKIE_MASK, match
from flowround_controller.openflow.channel import Channel

log = logging.getLogger(__name__)

Serve = Callable[[Channel], Coroutine[Any, Any, None]]
EVENTS = [
    ofp_event.EventOFPStateChange,
    ofp_event.EventOFPHello,
    ofp_event.EventOFPSwitchFeatures,
    ofp_event.EventOFPPortStateChange,
    ofp_event.EventOFPFlowRemoved,
]


class Channels:
    """A channel for each of os-ken's datapaths. `serve` runs from its handshake to its end."""

    def __init__(self, serve: Serve) -> None:
        self.by_datapath: dict[Any, Channel] = {}
        self.loop = asyncio.get_running_loop()
        self._serve = serve
        self._tasks: set[asyncio.Task[None]] = set()
        self._open = True

    async def close(self) -> None:
        self._open = False
        for channel in self.by_datapath.values():
            channel.close()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def hear(self, event: Any) -> None:
        datapath = getattr(event, "msg", event).datapath
        if getattr(event, "state", None) == handler.HANDSHAKE_DISPATCHER and self._open:
            self.by_datapath[datapath] = Channel(datapath)
        if (channel := self.by_datapath.get(datapath)) is None:
            return
        match event:
            case ofp_event.EventOFPHello(msg=hello):
                channel.versions = _versions_in(hello, channel.address)
            case ofp_event.EventOFPSwitchFeatures(msg=switch):
                channel.id, channel.tables = switch.datapath_id, switch.n_tables
            case ofp_event.EventOFPPortStateChange():
                channel.events.ports_changed()
            case ofp_event.EventOFPFlowRemoved(msg=rule):
                fields = match(**dict(rule.match.items()))
                channel.events.rule_removed((rule.table_id, rule.priority, fields))
            case _ if event.state == handler.DEAD_DISPATCHER:
                self.by_datapath.pop(datapath).close()
            case _ if event.state == handler.MAIN_DISPATCHER and not channel.closed.is_set():
                channel.serving = asyncio.create_task(self._serve(channel))
                channel.serving.add_done_callback(partial(self._hang_up, channel))
                self._tasks.add(channel.serving)

    def _hang_up(self, channel: Channel, serving: asyncio.Task[None]) -> None:
        self._tasks.discard(serving)
        channel.close()
        if not serving.cancelled() and (error := serving.exception()):
            log.error("Hung up on the switch at %s.", channel.address, exc_info=error)


class EventApp(OSKenApp):  # type: ignore[misc]
    """Tells each event to its switch's channel. Whoever starts the app sets `channels` first."""

    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.name = "flowround"
        self.channels: Channels

    def start(self) -> None:
        ofproto_parser.register_msg_parser(ofproto_v1_3.OFP_VERSION)(self._parse)
        super().start()

    def _parse(
        self, datapath: Any, version: int, kind: int, length: int, xid: int, message: bytearray
    ) -> Any:
        """os-ken's parser, but the replies to flowround's requests go to flowround alone.

        It reads counters many times a second. Decoding every rule in each reply would cost more
        than the rounds do, and other apps would take those replies for their own.
        """
        channel = self.channels.by_datapath.get(datapath)
        if channel:
            listening = bool(datapath.ofp_brick.observers.get(ofp_event.EventOFPPacketIn))
            if channel.takes(kind, xid, message, listening=listening):
                return None
        try:
            return ofproto_v1_3_parser.msg_parser(datapath, version, kind, length, xid, message)
        except Exception:
            if kind not in (ofproto_v1_3.OFPT_PACKET_IN, ofproto_v1_3.OFPT_FLOW_REMOVED):
                raise
            # Its match has a field that os-ken does not know, of someone else's rule or tunnel.
            self.logger.debug("Passed over a message of type %d that cannot be decoded.", kind)
            return None

    @handler.set_ev_cls(EVENTS)  # type: ignore[untyped-decorator]
    def on_event(self, event: Any) -> None:
        is_removal = isinstance(event, ofp_event.EventOFPFlowRemoved)
        if not is_removal or event.msg.cookie & COOKIE_MASK == COOKIE:
            call_from_thread(self.channels.loop, self.channels.hear, event)


def _versions_in(hello: Any, address: str) -> list[int]:
    listed = [v for element in getattr(hello, "elements", ()) for v in element.versions]
    # Open vSwitch lists its versions only if it lacks one below its newest.
    offered = listed or list(range(1, hello.version + 1))
    if ofproto_v1_3.OFP_VERSION not in offered:
        log.error(
            "The switch at %s does not offer OpenFlow 1.3. On Open vSwitch, run: "
            "ovs-vsctl set bridge BRIDGE protocols=OpenFlow13",
            address,
        )
    return offered
