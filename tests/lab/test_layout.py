import pytest

from flowround_controller.fabric.load import load_fabric
from flowround_lab.layout import lay_out
from flowround_scheduler.errors import InputError


@pytest.fixture
def layout_of(tmp_path):
    def load(switches):
        file = tmp_path / "fabric.yaml"
        file.write_text(f"capacity: 20Mbit/s\nswitches: {switches}\n")
        return lay_out(load_fabric(file))

    return load


def test_blanks_are_filled_with_names_and_addresses_that_the_file_does_not_use(layout_of):
    layout = layout_of("{s1: {dpid: 1, ports: {eth7: {}, 1: {host: h1, ip: 10.0.0.1}}}}")
    found = {s.name: (str(s.ip), s.port.number, s.port.interface) for s in layout.stations}
    assert found == {"h1": ("10.0.0.1", 1, "s1-eth1"), "h2": ("10.0.0.2", 2, "eth7")}


def test_a_switch_that_lists_no_ports_gets_four_hosts(layout_of):
    assert len(layout_of("{s1: {dpid: 1}}").stations) == 4


def test_a_long_switch_name_still_gives_valid_interface_names(layout_of):
    layout = layout_of("{top-of-rack-seventeen: {dpid: 1, ports: {1: {host: a}}}}")
    assert all(len(name) <= 15 for name in (*layout.bridges.values(), layout.ports[0].interface))


@pytest.mark.parametrize(
    ("switches", "words"),
    [
        ("{s1: {dpid: 1, ports: {1: {host: a, ip: 172.31.0.9}}}}", "management network"),
        ("{s1: {dpid: 1, ports: {lo: {host: a}}}}", "named 'lo'"),
        ("{a: {dpid: 1, ports: {e0: {host: x}}}, b: {dpid: 2, ports: {e0: {host: y}}}}", "'e0'"),
    ],
)
def test_what_cannot_be_emulated_is_refused(layout_of, switches, words):
    with pytest.raises(InputError, match=words):
        layout_of(switches)
