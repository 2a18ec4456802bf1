from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowround.services import Service
from flowround_controller.fabric.load import load_fabric, shipped_names
from flowround_controller.fabric.model import (
    DEFAULT_ROUND_S,
    LOCAL_PORT,
    Capacity,
    Election,
    Fabric,
    Forwarding,
    Limits,
    Listener,
    Observe,
    Port,
    PortRef,
    Priority,
    Switch,
    Tls,
    Trial,
)
from flowround_scheduler.errors import InputError

FILES = Path(__file__).parent / "fabric_files"
M, G = 10**6, 10**9
ONE_SWITCH = "capacity: 1M\nswitches: {s1: }\n"


@pytest.fixture
def load(tmp_path):
    def save_and_load(text, encoding="utf-8"):
        (tmp_path / "fabric.yaml").write_bytes(text.encode(encoding))
        return load_fabric(tmp_path / "fabric.yaml")

    return save_and_load


@pytest.mark.parametrize(
    ("name", "dpid", "ports", "rate_bps"),
    [
        ("plain", 1, 2, 20 * M),
        ("windows", 1, 2, 20 * M),
        ("utf16", 1, 2, 20 * M),
        ("dpid-padded", 16, 2, 20 * M),
        ("dpid-colons", 16, 2, 20 * M),
        ("rates", 1, 7, 20 * M),
        ("anchors", 1, 2, 5 * M),
    ],
)
def test_samples(name, dpid, ports, rate_bps):
    [switch] = load_fabric(FILES / f"{name}.yaml").switches
    assert switch.dpid == dpid
    assert [port.capacity for port in switch.ports] == [Capacity(rate_bps, rate_bps)] * ports
    assert [port.host for port in switch.ports] == [f"h{n + 1}" for n in range(ports)]


def test_labels_are_never_taken_for_numbers_or_booleans():
    first, second = load_fabric(FILES / "odd-labels.yaml").ports
    assert (first.host, first.mac) == ("no", "12:34:56:12:34:56")
    assert (second.host, second.ref.port) == ("007", "eth2")


def test_every_key():
    full, uplink, downlink = Capacity(G, G), PortRef("tor", 48), PortRef("s7", 1)
    ips = ip_address("10.0.0.1"), ip_address("fd00::1")
    tor = (
        Port(PortRef("tor", 1), full, 10 * G, "db", ips, "02:00:00:00:00:ab"),
        Port(PortRef("tor", "eth2"), Capacity(100 * M, G), 2 * G, "büro"),
        Port(PortRef("tor", LOCAL_PORT), full, 10 * G, "hypervisor"),
        Port(uplink, Capacity(4 * G, 2 * G), 10 * G, peer=downlink),
    )
    mirrored = Port(downlink, Capacity(2 * G, 4 * G), 10 * G, peer=uplink)
    tls = Tls(FILES / "tls/controller.pem", FILES / "tls/controller.key", Path("/etc/ca.pem"))
    subnets = ip_network("10.0.0.0/24"), ip_network("fd00::/64")
    assert load_fabric(FILES / "every-key.yaml") == Fabric(
        (
            Switch("tor", 0xA2B4C6D8E0F1, tor),
            Switch("s7", 7, (mirrored,), Capacity(G // 2, G // 2)),
        ),
        round_s=0.0025,
        objective="max",
        policy="srpt",
        openflow=Listener("0.0.0.0", 6633, tls),
        api=Listener("::1", 9000, Tls(FILES / "api.pem", FILES / "api.key")),
        token_file=FILES / "token",
        observe=Observe(("tcp",), (80, 5201, 5202, 5203), subnets, "queues", (3, 2, 1, 0)),
        limits=Limits(4096, 100, 10, 1500, 500, 50),
    )


def test_a_switch_needs_neither_dpid_nor_ports(load):
    fabric = load("capacity: 1M\nswitches:\n  br0:\n  s01:\n  rack12b3: {}\n  tor: {dpid: 10}\n")
    assert [switch.dpid for switch in fabric.switches] == [2, 1, 12, 10]
    assert {switch.default_capacity for switch in fabric.switches} == {Capacity(M, M)}


@pytest.mark.parametrize(
    ("text", "observe"),
    [("", Observe()), ("true", Observe()), ("off", None), ("{ports: 80}", Observe(ports=(80,)))],
)
def test_short_forms_of_observe(load, text, observe):
    assert load(f"{ONE_SWITCH}observe: {text}").observe == observe


def test_text_pasted_from_a_page_or_saved_in_a_legacy_code_page(load):
    pasted = "# Büro\ncapacity:\t\u201c1M\u201d\t# each\nswitches:\n\t\n\u00a0\u00a0s1:\n"
    assert load(pasted) == load("# Büro\n" + ONE_SWITCH, "cp1252") == load(ONE_SWITCH)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bad-no-unit", "line 1: .*needs a unit"),
        ("bad-repeated-port", "line 8: port 2 appears twice"),
        ("bad-misspelt-key", "line 7: .*did you mean 'capacity'"),
        ("bad-same-dpid", "s1 and s2"),
        ("bad-tab", "line 7: .*tab"),
    ],
)
def test_a_bad_sample_is_refused_with_its_line(name, message):
    with pytest.raises(InputError, match=f"{name}.yaml.*{message}"):
        load_fabric(FILES / f"{name}.yaml")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("capacity: 2M", "'capacity' appears twice"),
        ("round: 10", "needs a unit"),
        ("policy: srtp", "did you mean 'srpt'"),
        ("version: 2", "newer flowround"),
        ("fat_tree: {k: 4}", "both describe the switches"),
        ("api: {listen: 6653}", "both listen"),
        ("api: {listen: '300.1.1.1:80'}", "not HOST:PORT"),
        ("api: {tls: {cert: a.pem}}", "needs the key 'key'"),
        ("api: {listen:80}", "space after the colon"),
        ("observe: {ports: [1-129]}", "at most 128"),
        (f"observe: {{subnets: {[f'10.{n}.0.0/16' for n in range(17)]}}}", "at most 16"),
        ("observe: {classes: [34, 18]}", "at least 3"),
        ("observe: {classes: [64, 18, 8]}", "from 0 to 63"),
        ("limits: {flows: 0}", "from 1"),
        ("limits: &self {<<: *self}", "merges itself"),
        ("round: [10ms", "not valid YAML"),
    ],
)
def test_a_bad_setting_is_refused_with_its_line(load, line, message):
    with pytest.raises(InputError, match=f"line 3: .*{message}"):
        load(ONE_SWITCH + line)


@pytest.mark.parametrize(
    ("ports", "message"),
    [
        ("1: , 01: ", "port 1 appears twice"),
        ("0: ", "count from 1"),
        ("1-8: ", "is a range"),
        ("1: {host: a}, 2: {host: a}", "on both s1:1 and s1:2"),
        ("1: {ip: 10.0.0.1}, 2: {ip: [10.0.0.1/24]}", "on both"),
        ("1: {ip: 10.0.0.256}", "not an address"),
        ("1: {mac: 12:34}", "not a MAC"),
        ("1: {peer: 's3:1'}", "no switch is named 's3'"),
        ("1: {peer: 's1:2'}", "its own switch"),
        ("1: {peer: 's2:1', host: a}", "cannot have `host`"),
        ("1: {peer: 's2:1'}, 2: {peer: 's2:1'}", "s2:1 is linked to both"),
    ],
)
def test_a_bad_port_is_refused_with_its_line(load, ports, message):
    with pytest.raises(InputError, match=f"line 4: .*{message}"):
        load(f"capacity: 1M\nswitches:\n  s2:\n  s1: {{ports: {{{ports}}}}}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("switches: {s1: {ports: {1: }}}", "port s1:1 has no capacity"),
        ("switches: {s1: }", "switch s1 has no capacity"),
        ("capacity: 1M\nswitches: [s1]", "no dashes"),
        ("capacity: 1M\nfat_tree: {k: 5}", "must be even"),
        ("capacity: 1M\nleaf_spine: {leaves: 300, spines: 80, hosts_per_leaf: 1}", "limit"),
        ("src,dst,size\na,b,1\n", "not a fabric file"),
        ("switches: " + "[" * 3000, "nested too deeply"),
        ("#" * 1_000_001, "limit"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_layout_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "key", "value"),
    [
        ("", "forwarding", None),
        ("forwarding: NORMAL", "forwarding", Forwarding("normal")),
        ("forwarding: own", "forwarding", Forwarding("own")),
        ("forwarding: {table: 15}\nfirst_table: 10", "forwarding", Forwarding("table", 15)),
        ("forwarding: {table: 1}\npipeline: one-table", "pipeline", "one-table"),
        ("first_table: 250", "first_table", 250),
        ("pipeline: auto", "pipeline", None),
        ("priority: {dscp: [0, 8]}", "classes", Priority("dscp", (0, 8))),
        ("observe: {priority: queues}", "classes", Priority("queues", (0, 1, 2))),
        ("priority: {queues: [7, 3]}\nobserve: true", "classes", Priority("queues", (7, 3))),
        ("mode: watch", "mode", "watch"),
        ("trial: {period: 5min, seed: 0}", "trial", Trial(300, 0)),
        (
            "election: {etcd: [10.0.0.9, 'HTTPS://[fd00::9]:1/'], name: rack}",
            "election",
            Election(("http://10.0.0.9:2379", "https://[fd00::9]:1"), "rack"),
        ),
    ],
)
def test_keys_for_forwarding_priority_and_election(load, text, key, value):
    assert getattr(load(ONE_SWITCH + text), key) == value


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forwarding: {table: 4}", "uses tables 0 to 4.*name table 5 or higher"),
        ("forwarding: 10", "like {table: 10}"),
        ("forwarding: norml", "normal"),
        ("first_table: 251", "from 0 to 250"),
        ("pipeline: onetable", "one-table"),
        ("priority: {dscp: [8]}", "give 2 to 8"),
        ("priority: {dscp: [8, 64]}", "from 0 to 63"),
        ("priority: {dscp: [0, 8], queues: [0, 1]}", "either"),
        ("mode: wacth", "did you mean 'watch'"),
        ("trial: {period: 10ms}", "from 1s to 24h"),
        ("election: {etcd: []}", "empty"),
        ("election: {etcd: 'ftp://a/b'}", "not a server's URL"),
        ("election: {etcd: 'http://a:99999'}", "65535"),
    ],
)
def test_a_bad_forwarding_priority_or_election_is_refused(load, line, message):
    with pytest.raises(InputError, match=f"line 3.*{message}"):
        load(ONE_SWITCH + line)


def with_ports(ports):
    return f"capacity: 1M\nswitches: {{s1: {{ports: {{{ports}}}}}, s2: }}"


def test_a_bond_is_one_port_and_a_gateway_has_subnets_beyond_it(load):
    text = "b: {bond: [eth1, 2], gateway: yes}, 3: {gateway: 10.8.0.1/16}, 4: {gateway: no}"
    bond, router, host = load(with_ports(text)).ports
    assert bond.members == ("eth1", 2)
    assert bond.beyond == (ip_network("0.0.0.0/0"), ip_network("::/0"))
    assert (router.beyond, host.beyond) == ((ip_network("10.8.0.0/16"),), ())


@pytest.mark.parametrize(
    ("ports", "message"),
    [
        ("b: {bond: true}", "list its 1 to 16 members"),
        ("b: {bond: 'eth1,eth2'}", "in brackets"),
        ("b: {bond: [1, 2]}, 2: {}", "also listed as a port"),
        ("a: {bond: [1, 2]}, b: {bond: [2, 3]}", "in both the bonds s1:a and s1:b"),
        ("b: {bond: [1, 2], peer: 's2:1'}", "cannot have `bond`"),
        ("1: {gateway: true}, 2: {gateway: true}", "on both s1:1 and s1:2"),
        ("1: {gateway: router}", "not a subnet"),
    ],
)
def test_a_bad_bond_or_gateway_is_refused(load, ports, message):
    with pytest.raises(InputError, match=f"line 2.*{message}"):
        load(with_ports(ports))


def test_merges_that_double_at_each_level_are_resolved_once(load):
    levels = "".join(f"      {n + 1}: &p{n} {{<<: [*p{n - 1}, *p{n - 1}]}}\n" for n in range(1, 60))
    fabric = load(f"switches:\n  s1:\n    ports:\n      1: &p0 {{capacity: 1M}}\n{levels}")
    assert fabric.ports[-1].capacity == Capacity(M, M)


@given(data=st.data())
def test_a_damaged_file_gives_a_fabric_or_an_input_error(tmp_path_factory, data):
    text = (FILES / "every-key.yaml").read_text("utf-8")
    cut = data.draw(st.integers(0, len(text)))
    patch = data.draw(st.text("01x:,-[]{}&*!~?\"' \n\t\\U", max_size=4))
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_text(text[:cut] + patch + text[cut + data.draw(st.integers(0, 12)) :], "utf-8")
    try:
        fabric = load_fabric(path)
    except InputError:
        return
    assert fabric.switches


@pytest.mark.parametrize(
    ("name", "switches", "hosts"),
    [("small", 1, 4), ("rack", 1, 8), ("uneven", 1, 6), ("leaf-spine", 6, 8), ("fat-tree", 20, 16)],
)
def test_shipped_fabrics(name, switches, hosts):
    fabric = load_fabric(name)
    assert name in shipped_names()
    assert len({switch.dpid for switch in fabric.switches}) == switches
    assert [(port.host, str(port.ips[0])) for port in fabric.host_ports] == [
        (f"h{n}", f"10.0.0.{n}") for n in range(1, hosts + 1)
    ]
    peers = {port.ref: port.peer for port in fabric.ports if port.peer}
    assert all(peers[far] == near for near, far in peers.items())
    assert fabric.round_s == DEFAULT_ROUND_S


def test_a_users_file_wins_over_a_shipped_name_and_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rack").write_text(ONE_SWITCH)
    Path("small").mkdir()
    assert (len(load_fabric("rack").ports), len(load_fabric("small").ports)) == (0, 4)
    with pytest.raises(InputError, match="did you mean 'fat-tree'"):
        load_fabric("fattree")


def test_services_need_no_switch_and_take_what_people_write(tmp_path):
    (path := tmp_path / "fabric.yaml").write_text(
        "services:\n"
        "  database: {ports: [5432, 6000-6010], protect: true}\n"
        "  backup: {unit: restic, weight: 0.1, cap: 200Mbit/s}\n"
        "  models: {cgroup: /sys/fs/cgroup/ml.slice/, jobs: yes}\n"
    )
    fabric = load_fabric(path)
    assert fabric.takes_hosts
    assert fabric.services == (
        Service("database", ports=((5432, 5432), (6000, 6010)), protect=True),
        Service("backup", units=("restic.service",), weight=0.1, cap_bps=200 * 10**6),
        Service("models", cgroups=("/ml.slice",), jobs=True),
    )


@pytest.mark.parametrize(
    ("service", "words"),
    [
        ("{protect: true}", "matches nothing"),
        ("{port: 80}", "unknown key 'port'"),
        ("{ports: [70000]}", "not a port"),
        ("{ports: [5000-6000]}", "also belongs to 'database'"),
        ("{unit: /etc/restic.service}", "is a path"),
        ("{unit: restic.timer}", "name the service that it starts"),
        ("{cgroup: /}", "not one cgroup"),
        ("{ports: 80, weight: 0}", "not a number from"),
        ("{ports: 80, weight: nan}", "not a number from"),
        ("{ports: 80, cap: 200}", "cap: "),
        ("{ports: 80, jobs: perhaps}", "jobs: 'perhaps' is unknown"),
        ("{ports: 80, protect: true, cap: 1Gbit/s}", "never held"),
    ],
)
def test_a_mistake_in_a_service_is_an_error_with_its_line(tmp_path, service, words):
    (path := tmp_path / "fabric.yaml").write_text(
        f"services:\n  database: {{ports: [5432]}}\n  other: {service}\n"
    )
    with pytest.raises(InputError, match=f"line 3.*{words}"):
        load_fabric(path)
