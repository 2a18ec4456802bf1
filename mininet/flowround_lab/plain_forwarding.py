"""Plain forwarding, with no controller and no meters: what flowround is compared with."""

from collections.abc import Iterator

import networkx as nx

from flowround_lab.layout import Layout
from flowround_lab.network import Network

HASHED_FIELDS = "fields(ip_src,ip_dst,nw_proto,tcp_src,tcp_dst,udp_src,udp_dst)"


def forward_plainly(network: Network) -> None:
    """Makes each switch a learning bridge, or in a mesh hashes each flow onto a shortest path."""
    layout, ovs = network.layout, network.ovs
    for salt, (switch, bridge) in enumerate(layout.bridges.items(), start=1):
        if not layout.fabric.is_openflow_mesh:
            ovs.ofctl("add-flow", bridge, "actions=normal")
            continue
        # Only OpenFlow 1.5 can salt the hash. With one hash in every tier, the flows that agreed
        # at the edge would agree again above it, and half of a fat tree's core would stand idle.
        ovs.vsctl("set", "Bridge", bridge, "protocols=OpenFlow13,OpenFlow15")
        groups, actions = [], {}
        for number, (target, ports) in enumerate(next_hops(layout, switch).items()):
            method = f"selection_method=hash,selection_method_param={salt},{HASHED_FIELDS}"
            buckets = ",".join(f"bucket=watch_port:{n},actions=output:{n}" for n in ports)
            groups.append(f"group_id={number},type=select,{method},{buckets}")
            actions[target] = f"group:{number}"
        ovs.ofctl("add-groups", bridge, "-", lines=groups, version="15")
        ovs.ofctl("add-flows", bridge, "-", lines=rules(layout, switch, actions))


def next_hops(layout: Layout, switch: str) -> dict[str, list[int]]:
    """For each other switch that can be reached, the ports that start a shortest path to it."""
    graph = nx.Graph((a.switch, b.switch) for a, b in layout.trunks)
    graph.add_node(switch)
    own = [port for port in layout.ports if port.switch == switch]
    exits = [(port.number, port.spec.peer.switch) for port in own if port.spec.peer]
    hops = {}
    for target in sorted(nx.descendants(graph, switch)):
        distance = nx.shortest_path_length(graph, target)
        hops[target] = [number for number, far in exits if distance[far] < distance[switch]]
    return hops


def rules(layout: Layout, switch: str, toward: dict[str, str]) -> Iterator[str]:
    """A switch's rules for every host that it can reach. `toward` has an action for each switch."""
    for station in layout.stations:
        port = station.port
        action = f"output:{port.number}" if port.switch == switch else toward.get(port.switch)
        if action:
            yield f"priority=2,dl_dst={station.mac},actions={action}"
            # An ARP request goes only to the host that it asks for, so no broadcast can loop.
            yield f"priority=1,arp,arp_tpa={station.ip},actions={action}"
