import time

import trustme

from tests.switch.traffic import fabric, holdings

TLS = "capacity: 20Mbit/s\nopenflow: {tls: {cert: ours.pem, key: ours.pem, client_ca: ca.pem}}"


def test_only_a_switch_with_a_trusted_certificate_is_served(start_lab, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name, issuer in (("ours", authority), ("switch", authority), ("forged", trustme.CA())):
        pem = issuer.issue_cert(f"{name}.example").private_key_and_cert_chain_pem
        pem.write_to_path(tmp_path / f"{name}.pem")
    lab = start_lab(fabric("", "", top=TLS), control="none")
    lab.controller.spawn()
    lab.controller.wait_for_api()

    def connect_as(name):
        lab.ovs.vsctl("set-ssl", *[tmp_path / f"{name}.pem"] * 2, tmp_path / "ca.pem")
        lab.ovs.vsctl("set-controller", "s1", "ssl:127.0.0.1:6653")

    connect_as("forged")
    time.sleep(1)
    assert not lab.controller.status()["switches"][0]["connected"]
    assert holdings(lab) == []
    connect_as("switch")
    lab.controller.wait_for_switches()
    assert lab.net.unreachable() == []
