import shlex
from functools import partial
from pathlib import Path

import pytest
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.util import buildTopo

from flowround_controller.fabric.load import load_fabric, shipped_names
from flowround_lab.controller_process import ControllerProcess
from flowround_lab.layout import lay_out
from flowround_lab.network import Network
from flowround_lab.stock_mininet import CUSTOM_FILE, mn_command


def topology_as_mn_builds_it(custom_file, argument):
    names = {}
    exec(compile(Path(custom_file).read_text(), str(custom_file), "exec"), names, names)
    return buildTopo(names["topos"], argument)


def test_the_printed_command_loads_a_fabric_file_of_the_users(tmp_path):
    file = tmp_path / "my fabric.yaml"
    file.write_text(
        "capacity: 1Mbit/s\nopenflow: {listen: '0.0.0.0:7001'}\n"
        "switches: {core: {dpid: 0x2a, ports: {3: {host: a, ip: 10.1.2.3}, uplink: {host: b}}}}\n"
    )
    words = shlex.split(mn_command(str(file)))
    options = dict(zip(words[2::2], words[3::2], strict=True))
    topology = topology_as_mn_builds_it(options["--custom"], options["--topo"])
    assert Path(words[1]).is_file()
    assert options["--controller"] == "remote,ip=127.0.0.1,port=7001"
    assert int(topology.nodeInfo("core")["dpid"], 16) == 0x2A
    assert topology.nodeInfo("a")["ip"] == "10.1.2.3/8"
    assert topology.port("a", "core") == (0, 3)
    assert topology.linkInfo("b", "core")["intfName2"] == "uplink"


@pytest.mark.parametrize("name", shipped_names())
def test_every_shipped_fabric_is_a_topology(name):
    hosts = topology_as_mn_builds_it(CUSTOM_FILE, name).hosts()
    assert len(hosts) == len(load_fabric(name).host_ports)


@pytest.fixture
def stock_network(request):
    """Starts a topology with Mininet's own classes, on the private Open vSwitch."""

    def start(name):
        # It builds nothing here. It lends its Open vSwitch, the API's address and its clean-up,
        # and keeps Mininet from raising the machine's limits.
        surroundings = Network(lay_out(load_fabric(name)))
        request.addfinalizer(surroundings.stop)
        surroundings.open_management()
        controller = ControllerProcess(name)
        request.addfinalizer(controller.kill)
        controller.spawn()
        surroundings.ovs.open()
        net = Mininet(
            topology_as_mn_builds_it(CUSTOM_FILE, name),
            switch=partial(OVSSwitch, datapath="user", protocols="OpenFlow13"),
            controller=RemoteController("c0", ip="127.0.0.1", port=6653),
        )
        for node in net.values():
            request.addfinalizer(node.terminate)
        controller.wait_for_api()
        net.start()
        controller.wait_for_switches()
        return net

    return start


@pytest.mark.switch
@pytest.mark.filterwarnings("ignore::DeprecationWarning:mininet")
def test_all_pairs_ping_in_stock_mininet(stock_network):
    net = stock_network("leaf-spine")
    assert net.pingAll(timeout="3") == 0
    # Ping works even with unfinished checksums. A refusal shows that TCP gets through too.
    knock = ["timeout", "3", "bash", "-c", f": >/dev/tcp/{net.hosts[-1].IP()}/9"]
    assert "refused" in net.hosts[0].pexec(knock)[1]
