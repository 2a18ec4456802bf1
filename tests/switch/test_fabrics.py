import re
import time

import pytest

from flowround.client import Client
from flowround.programs import wait_until
from tests.switch.traffic import Transfer, rates_bps


def packets_sent(lab):
    dumps = [lab.ovs.ofctl("dump-ports", bridge) for bridge in lab.net.layout.bridges.values()]
    return sum(map(int, re.findall(r"tx pkts=(\d+)", "".join(dumps))))


@pytest.mark.parametrize("name", ["leaf-spine", "fat-tree"])
def test_all_hosts_meet_and_broadcasts_never_loop(start_lab, name):
    lab = start_lab(name)
    first, *others = (station.name for station in lab.net.layout.stations)
    assert lab.net.unreachable([(first, other) for other in others]) == []
    before = packets_sent(lab)
    lab.net[first].pexec("ping -b -c10 -i0.01 -W0.3 10.255.255.255")
    tree_ports = len(others) + len(lab.net.layout.bridges) - 1
    # The hosts' own IPv6 chatter is counted too. A loop would count in the tens of thousands.
    assert 10 * tree_ports <= packets_sent(lab) - before < 100 * tree_ports


def test_flows_that_would_share_a_link_get_a_path_each(start_lab):
    lab = start_lab("leaf-spine")
    assert lab.net.unreachable([("h1", "h3"), ("h2", "h5")]) == []
    with Client() as client:
        # Ordinary traffic for h3 and for h5 leaves the first leaf by the same spine.
        transfers = [Transfer(lab, *pair, 10**8, client) for pair in [("h1", "h3"), ("h2", "h5")]]
        wait_until(lambda: all(t.received > 200_000 for t in transfers), "both to get going")
        paths = [flow["path"] for flow in lab.controller.status()["flows"]]
        assert min(rates_bps(transfers, 1)) > 7.5e6
        assert [flow["path"] for flow in lab.controller.status()["flows"]] == paths
        for transfer in transfers:
            transfer.stop()


def test_flows_leave_a_cut_link_within_a_second_and_all_complete(start_lab):
    lab = start_lab("leaf-spine")
    pairs = [("h1", "h3"), ("h2", "h6"), ("h7", "h1"), ("h5", "h4")]
    with Client() as client:
        declared = [Transfer(lab, *pair, 2_000_000, client) for pair in pairs]
        plain = Transfer(lab, "h8", "h2", 2_000_000)
        wait_until(lambda: all(t.received > 300_000 for t in declared), "all to get going")
        assert ["leaf1:3", "spine1:2"] in [f["path"] for f in lab.controller.status()["flows"]]
        lab.net.configLinkStatus("leaf1", "spine1", "down")
        time.sleep(0.9)
        assert all("leaf1:3" not in flow["path"] for flow in lab.controller.status()["flows"])
        assert [t.arrives_whole() for t in [*declared, plain]] == [True] * 5
    assert plain.longest_gap_s < 1
    assert lab.net.unreachable() == []


def test_under_an_ordinary_switch_two_machines_take_turns_on_their_uplink(start_lab):
    lab = start_lab("servers")
    assert lab.net.unreachable([("h1", "h3"), ("h2", "h5"), ("h1", "h2")]) == []
    status = lab.controller.status()
    assert status["problems"] == []
    assert [switch["forwarding"] for switch in status["switches"]] == [None, *["normal"] * 3]
    with Client() as client:
        short = Transfer(lab, "h1", "h3", 10**8, client)
        long = Transfer(lab, "h2", "h5", 10**9, client)

        def only_the_short_one_runs():
            short_bps, long_bps = rates_bps([short, long], 0.5)
            return 14e6 < short_bps < 22e6 and long_bps < 4e6

        wait_until(only_the_short_one_runs, "the shorter flow to have the uplink", 15)
        paths = sorted(flow["path"] for flow in lab.controller.status()["flows"])
        assert paths == [["server1:3", "tor:2"], ["server1:3", "tor:3"]]
        short.stop()
        long.stop()
