"""The os-ken app through which the switches' events reach flowround.

The handlers run on os-ken's threads, and only pass each event on to the round loop.
"""

from typing import Any

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import HANDSHAKE_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_parser, ofproto_v1_3, ofproto_v1_3_parser

from flowround_controller.engine.pipeline.rules import COOKIE, COOKIE_MASK
from flowround_controller.openflow.channel import Channel, Channels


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

    @set_ev_cls(ofp_event.EventOFPStateChange)  # type: ignore[untyped-decorator]
    def on_state_change(self, event: Any) -> None:
        if event.state == MAIN_DISPATCHER:
            self.on_port_change(event)
        self.channels.change_state(event.datapath, event.state)

    @set_ev_cls(ofp_event.EventOFPHello, HANDSHAKE_DISPATCHER)  # type: ignore[untyped-decorator]
    def on_hello(self, event: Any) -> None:
        hello = event.msg
        listed = [v for element in getattr(hello, "elements", ()) for v in element.versions]
        # Open vSwitch lists its versions only if it lacks one below its newest.
        offered = listed or list(range(1, hello.version + 1))
        self.channels.tell(hello.datapath, Channel.on_hello, offered)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures)  # type: ignore[untyped-decorator]
    def on_features(self, event: Any) -> None:
        switch = event.msg
        self.channels.tell(
            switch.datapath, Channel.on_features, switch.datapath_id, switch.n_tables
        )

    @set_ev_cls(ofp_event.EventOFPPortStateChange)  # type: ignore[untyped-decorator]
    def on_port_change(self, event: Any) -> None:
        self.channels.tell(event.datapath, Channel.on_ports, dict(event.datapath.ports))

    @set_ev_cls(ofp_event.EventOFPFlowRemoved, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def on_rule_removed(self, event: Any) -> None:
        rule = event.msg
        if rule.cookie & COOKIE_MASK == COOKIE:
            key = rule.table_id, rule.priority, dict(rule.match.items())
            self.channels.tell(rule.datapath, Channel.on_rule_removed, *key)
