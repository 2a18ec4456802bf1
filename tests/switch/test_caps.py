import signal
import time

import pytest

from flowround.programs import wait_until
from tests.switch.traffic import (
    ENDLESS,
    Blast,
    Transfer,
    fabric,
    meet_every_host,
    rates_bps,
    settled_holdings,
)

FAST_WIRES = "capacity: 40Mbit/s\nline_rate: 100Mbit/s"


def capped(ingress, egress):
    return fabric(
        f"capacity: {{ingress: {ingress}}}",
        "",
        "",
        f"capacity: {{egress: {egress}}}",
        "",
        "",
        top=FAST_WIRES,
    )


def test_udp_gets_the_cap_and_a_reload_halves_it_while_other_ports_lose_nothing(start_lab):
    lab = start_lab(capped("6Mbit/s", "4Mbit/s"))
    meet_every_host(lab)
    with Blast(lab, "h1", "h2", 18e6) as entering, Blast(lab, "h3", "h4", 12e6) as leaving:
        time.sleep(1)
        assert rates_bps([entering, leaving], 2) == pytest.approx([6e6, 4e6], rel=0.1)

        ping = lab.net["h5"].popen(["ping", "-q", "-c200", "-i0.005", "10.0.0.6"], text=True)
        time.sleep(0.2)
        lab.fabric_file.write_text(capped("3Mbit/s", "2Mbit/s"))
        lab.controller.signal(signal.SIGHUP)
        time.sleep(1)
        assert rates_bps([entering, leaving], 1) == pytest.approx([3e6, 2e6], rel=0.1)
        assert "200 received" in ping.communicate()[0]


def test_one_plain_tcp_flow_gets_about_the_cap(start_lab):
    lab = start_lab(fabric("", "capacity: 20Mbit/s", top=FAST_WIRES))
    meet_every_host(lab)
    transfer = Transfer(lab, "h1", "h2", ENDLESS)
    share = transfer.rate_bps(10) / 20e6
    transfer.stop()
    print(f"share of the cap: {share:.3f}")
    assert 0.80 <= share <= 1.15


def test_a_reload_touches_only_what_changed(start_lab):
    lab = start_lab(capped("6Mbit/s", "4Mbit/s"))
    meet_every_host(lab)
    lab.ovs.appctl("vlog/set", "vconn:file:dbg")
    lab.fabric_file.write_text(capped("3Mbit/s", "4Mbit/s"))
    assert lab.controller.request("POST", "/v1/reload")[0] == 200
    wait_until(lambda: "rate=3000 " in lab.ovs.ofctl("dump-meters", "s1"), "the new cap")
    settled_holdings(lab)
    assert lab.ovs.log().count("OFPT_METER_MOD") == 1
    assert "OFPT_FLOW_MOD" not in lab.ovs.log()
