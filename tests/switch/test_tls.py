import trustme

from flowround.programs import wait_until
from tests.switch.traffic import fabric, holdings

TLS = "capacity: 20Mbit/s\nopenflow: {tls: {cert: ours.pem, key: ours.pem, client_ca: clients.pem}}"


def test_only_a_switch_with_a_trusted_certificate_is_served(start_lab, tmp_path):
    authority, forger = trustme.CA(), trustme.CA()
    for file in ("ca.pem", "clients.pem"):
        authority.cert_pem.write_to_path(tmp_path / file)
    for name, issuer in (("ours", authority), ("switch", authority), ("forged", forger)):
        pem = issuer.issue_cert(f"{name}.example").private_key_and_cert_chain_pem
        pem.write_to_path(tmp_path / f"{name}.pem")
    lab = start_lab(fabric("", "", top=TLS), control="none")
    lab.controller.has_tls = True
    lab.controller.spawn()
    lab.controller.wait_for_api()

    def connect_as(name):
        lab.ovs.vsctl("set-ssl", *[tmp_path / f"{name}.pem"] * 2, tmp_path / "ca.pem")
        lab.ovs.vsctl("set-controller", "s1", "ssl:127.0.0.1:6653")

    def is_connected():
        return lab.controller.status()["switches"][0]["connected"]

    connect_as("forged")
    wait_until(lambda: "CERTIFICATE_VERIFY_FAILED" in lab.controller.log(), "a failed handshake")
    assert not is_connected()
    assert holdings(lab) == []
    connect_as("switch")
    lab.controller.wait_for_switches()
    assert lab.net.unreachable() == []

    # The authority that signed the forged certificate becomes the trusted one.
    forger.cert_pem.write_to_path(tmp_path / "clients.pem")
    assert '"openflow.tls"' in lab.controller.request("POST", "/v1/reload")[1]
    assert is_connected(), "a reload keeps the connections that are up"
    lab.ovs.appctl("bridge/reconnect", "s1")
    wait_until(lambda: not is_connected(), "the old certificate to be refused")
    connect_as("forged")
    lab.controller.wait_for_switches()
