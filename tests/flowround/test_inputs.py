from pathlib import Path

import pytest

from flowround_scheduler.errors import InputError
from flowround_tools.cli import inputs

FILES = Path(__file__).parents[1] / "scheduler" / "flow_files"


@pytest.fixture
def save(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def load_instance(flows, capacity=None, round=None, fabric=None):
    return inputs.load_instance(flows, capacity, round, fabric, None)[1]


def ends(instance):
    pairs = zip(instance.src, instance.dst, strict=True)
    return [(instance.ports[src], instance.ports[dst]) for src, dst in pairs]


@pytest.mark.parametrize(
    ("name", "options", "capacity", "round_s"),
    [
        ("plain.csv", {}, 1, None),
        ("plain.csv", {"capacity": "3"}, 3, None),
        ("plain.csv", {"fabric": "small"}, 1, None),
        ("real-units.csv", {"capacity": "20Mbit/s", "round": "20ms"}, 50_000, 0.02),
        ("real-units.csv", {"capacity": "1000", "round": "3ms"}, 1000, 0.003),
        ("real-units.csv", {"fabric": "small", "round": "1ms"}, 2500, 0.001),
        ("coflows.txt", {"round": "100ms"}, 13_421_772, 0.1),
        ("coflows.txt", {"round": "1s", "capacity": "8kbit/s"}, 1000, 1),
    ],
)
def test_where_capacities_come_from(name, options, capacity, round_s):
    instance = load_instance(FILES / name, **options)
    assert ({*instance.ingress, *instance.egress}, instance.round_s) == ({capacity}, round_s)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("real-units.csv", {}, "needs the ports' rate"),
        ("real-units.csv", {"capacity": "20"}, "needs the ports' rate"),
        ("real-units.csv", {"capacity": "1kbit/s", "round": "1ms"}, "less than a byte"),
        ("real-units.csv", {"capacity": "20M", "round": "10"}, "--round: .*needs a unit"),
        ("plain.csv", {"capacity": "20Mbit/s"}, "plain number"),
        ("plain.csv", {"capacity": "0"}, "at least 1"),
        ("plain.csv", {"capacity": "1", "fabric": "small"}, "use one"),
        ("recorded.csv", {"fabric": "small"}, "recorded.csv on small: 'Zürich' is not a host"),
    ],
)
def test_options_that_do_not_fit_the_file(name, options, message):
    with pytest.raises(InputError, match=message):
        load_instance(FILES / name, **options)


def test_a_fabrics_port_answers_to_its_host_address_and_number(save):
    flows = save("flows.csv", "src,dst,size\nh6,10.0.0.1,1\n6,s1:1,1\n")
    instance = load_instance(flows, round="8ms", fabric="uneven")
    assert ends(instance) == [("h6", "h1")] * 2
    assert instance.ingress.tolist() == [40_000, 5_000]
    assert instance.egress.tolist() == [40_000, 20_000]


def test_a_port_number_that_several_switches_have_is_refused(save):
    with pytest.raises(InputError, match="could be leaf1:1 or leaf2:1"):
        load_instance(save("flows.csv", "src,dst,size\n1,h5,1\n"), fabric="leaf-spine")


def test_a_simulators_nodes_count_the_hosts_from_0():
    instance = load_instance(FILES / "matrix.cm", fabric="small")
    assert ends(instance) == [("h1", "h3"), ("h2", "h3"), ("h4", "h1")]


def test_a_switch_that_lists_no_ports_takes_any_label(save):
    fabric = save("fabric.yaml", "round: 1s\ncapacity: 8kbit/s\nswitches: {s1: }")
    assert set(load_instance(FILES / "recorded.csv", fabric=fabric).egress) == {1000}


def test_only_a_blocking_fabric_brings_a_warning(save, capsys):
    load_instance(FILES / "real-units.csv", fabric="leaf-spine")
    assert not capsys.readouterr().err
    thin = save("thin.yaml", "capacity: 1M\nleaf_spine: {leaves: 2, spines: 1, hosts_per_leaf: 2}")
    load_instance(FILES / "real-units.csv", fabric=thin)
    assert "oversubscribed 2 to 1" in capsys.readouterr().err
