"""An os-ken app to run beside flowround. It logs each host that it hears from, and drops telnet.

flowround run small --app examples/app/new_hosts.py
"""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import ether_types, ethernet, in_proto, packet
from os_ken.ofproto import ofproto_v1_3


class NewHosts(OSKenApp):
    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.seen = set()

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def drop_telnet(self, event):
        """flowround's rules have low priorities, so this one wins. With no actions, it drops."""
        switch = event.msg.datapath
        parser = switch.ofproto_parser
        telnet = parser.OFPMatch(
            eth_type=ether_types.ETH_TYPE_IP, ip_proto=in_proto.IPPROTO_TCP, tcp_dst=23
        )
        switch.send_msg(parser.OFPFlowMod(switch, table_id=0, priority=1000, match=telnet))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def log_new_host(self, event):
        frame = packet.Packet(event.msg.data).get_protocol(ethernet.ethernet)
        if frame and frame.src not in self.seen:
            self.seen.add(frame.src)
            self.logger.info("Host %s is on port %d.", frame.src, event.msg.match["in_port"])
