import socket
import subprocess
import sys

import pytest

from flowround import addresses
from flowround.addresses import Address
from flowround.errors import InputError


@pytest.mark.parametrize(
    ("text", "written"),
    [("h2", "h2:7"), (" 10.0.0.2:90 ", "10.0.0.2:90"), ("::1", "[::1]:7"), ("[::1]:9", "[::1]:9")],
)
def test_an_address_is_read_and_written(text, written):
    assert str(addresses.parse_address(text, 7)) == written


@pytest.mark.parametrize("text", ["", ":80", "h:0", "h:65536", "h:x", "[h]:1", "a..b", "http://h"])
@pytest.mark.parametrize("default_port", [0, 7])
def test_a_bad_address_is_refused(text, default_port):
    with pytest.raises(InputError):
        addresses.parse_address(text, default_port)


@pytest.mark.parametrize(
    ("text", "address"),
    [("80", ("h", 80)), (":0", ("h", 0)), ("", ("h", 7)), ("[::]", ("::", 7)), ("g:1", ("g", 1))],
)
def test_a_listener_may_leave_out_either_half(text, address):
    assert addresses.parse_listen_address(text, Address("h", 7)) == address


@pytest.mark.parametrize("text", ["300.1.1.1:80", "10.0.1", "65536", "[h]", "h:", "9" * 5000])
def test_a_bad_listener_is_refused(text):
    with pytest.raises(InputError, match="not HOST:PORT"):
        addresses.parse_listen_address(text, Address("h", 7))


def test_only_loopback_hosts_count_as_loopback():
    local = ["127.0.0.9:80", "LocalHost", "[::1]:80", "[::ffff:127.0.0.1]"]
    others = ["0.0.0.0", "[::]", "localhost.example", "127.0.0.1@example", "127.0.0.1:x", ""]
    assert [h for h in local + others if addresses.is_loopback(addresses.host_of(h))] == local


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this kernel has no IPv6")
def test_the_ipv6_wildcard_also_takes_ipv4():
    with (
        addresses.listen_on(Address("::", 0), "--listen") as listener,
        socket.create_connection(("127.0.0.1", listener.getsockname()[1])),
    ):
        accepted, peer = listener.accept()
        accepted.close()
    assert addresses.address_on_the_wire(peer[0]) == "127.0.0.1"


def test_the_open_file_limit_rises_to_the_hard_limit_and_never_falls():
    program = (
        "from resource import *; from flowround.open_files import raise_open_file_limit as lift\n"
        "setrlimit(RLIMIT_NOFILE, (64, 256))\n"
        "print(lift(100), lift(), lift(50), *getrlimit(RLIMIT_NOFILE))"
    )
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output.split() == ["100", "256", "50", "256", "256"]
