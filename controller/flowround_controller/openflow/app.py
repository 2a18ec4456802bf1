"""The os-ken app, and the server that brings it switches."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any

from os_ken.controller import ofp_event
from os_ken.controller.handler import (
    HANDSHAKE_DISPATCHER,
    MAIN_DISPATCHER,
    register_instance,
    set_ev_cls,
)
from os_ken.controller.ofp_handler import OFPHandler
from os_ken.ofproto import ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as of

from flowround_controller.engine.pipeline.rules import COOKIE, COOKIE_MASK
from flowround_controller.fabric.model import Listener
from flowround_controller.listening import bind, tls_context
from flowround_controller.openflow.channel import Channel
from flowround_controller.openflow.wording import cause_of

log = logging.getLogger(__name__)


class FlowroundApp(OFPHandler):  # type: ignore[misc]
    """os-ken's handler does the handshake, the echoes and the port list. The rest is passed on."""

    OFP_VERSIONS = (of.OFP_VERSION,)

    def __init__(self) -> None:
        super().__init__()
        ofproto_protocol.set_app_supported_versions(self.OFP_VERSIONS)
        register_instance(self)

    @set_ev_cls(ofp_event.EventOFPHello, HANDSHAKE_DISPATCHER)  # type: ignore[untyped-decorator]
    def hello_handler(self, event: Any) -> None:
        hello, channel = event.msg, event.msg.datapath
        listed = [v for element in getattr(hello, "elements", ()) for v in element.versions]
        channel.versions = listed or [hello.version]
        if of.OFP_VERSION not in channel.versions:
            log.error(
                "The switch at %s does not offer OpenFlow 1.3. On Open vSwitch, run: "
                "ovs-vsctl set bridge BRIDGE protocols=OpenFlow13",
                channel.address,
            )
        super().hello_handler(event)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures)  # type: ignore[untyped-decorator]
    def on_features(self, event: Any) -> None:
        event.msg.datapath.tables = event.msg.n_tables

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def on_packet_in(self, event: Any) -> None:
        packet = event.msg
        if packet.cookie & COOKIE_MASK == COOKIE:
            packet.datapath.events.packet_in(packet.match["in_port"], packet.table_id, packet.data)

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def port_status_handler(self, event: Any) -> None:
        super().port_status_handler(event)
        if events := event.msg.datapath.events:
            events.ports_changed()

    @set_ev_cls(ofp_event.EventOFPFlowRemoved, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def on_rule_removed(self, event: Any) -> None:
        rule = event.msg
        if rule.cookie & COOKIE_MASK == COOKIE and (events := rule.datapath.events):
            events.rule_removed(rule.table_id, rule.priority, dict(rule.match.items()))

    @set_ev_cls(ofp_event.EventOFPErrorMsg)  # type: ignore[untyped-decorator]
    def error_msg_handler(self, event: Any) -> None:
        error, channel = event.msg, event.msg.datapath
        cause = cause_of(error.type, getattr(error, "code", 0) or 0)
        if channel.events:
            channel.events.refused(channel.change_of(error.xid), cause)
        else:
            log.error("The switch at %s refused to talk: %s.", channel.address, cause)


class OpenFlowServer:
    """Runs `serve` for each switch that completes the handshake, until its connection ends."""

    def __init__(self, serve: Callable[[Channel], Coroutine[Any, Any, None]]) -> None:
        self._serve = serve
        self._app = FlowroundApp()
        self._tasks: set[asyncio.Task[None]] = set()
        self._server: asyncio.Server | None = None

    async def start(self, listener: Listener) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Channel(self._app, self._on_ready),
            ssl=tls_context(listener),
            sock=bind(listener, "openflow"),
        )

    async def stop(self) -> None:
        if self._server is not None:
            self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _on_ready(self, channel: Channel) -> None:
        task = asyncio.create_task(self._serve_while_connected(channel))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _serve_while_connected(self, channel: Channel) -> None:
        serving = asyncio.create_task(self._serve(channel))
        closing = asyncio.create_task(channel.closed.wait())
        try:
            await asyncio.wait([serving, closing], return_when=asyncio.FIRST_COMPLETED)
        finally:
            channel.close()
            serving.cancel()
            closing.cancel()
            outcome, _ = await asyncio.gather(serving, closing, return_exceptions=True)
            if isinstance(outcome, Exception):
                log.error("Hung up on the switch at %s.", channel.address, exc_info=outcome)
