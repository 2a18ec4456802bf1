"""What a relay needs to stand before a real site: TLS, clients' addresses and kept connections."""

import asyncio
import errno
import fcntl
import os
import socket
import ssl
from contextlib import contextmanager, suppress
from functools import partial
from http.client import parse_headers
from types import SimpleNamespace

import pytest
import trustme

from benchmarks.lab_relay import nginx
from flowround.programs import run, wait_until
from flowround.relay import connection
from flowround.relay.sockets import PIPE_BYTES, Peer, Pipes
from tests.flowround.relay_rig import (
    BODY,
    CHUNKED,
    GET,
    LENGTH,
    OK,
    SMALL,
    both_ends,
    passes,
    receive,
    relay_to_us,
    relaying,
    require,
)
from tests.flowround.transfer_rig import dead_address, noise, write
from tests.loopback import free_port

AUTHORITY = trustme.CA()
# More than a client's buffer holds, and less than nginx's does.
LARGE = 1_000_000


def issue(folder, name="127.0.0.1"):
    """Writes a certificate and its key, and returns the flags that name them."""
    issued = AUTHORITY.issue_cert("127.0.0.1", "127.0.0.2", common_name=name)
    issued.cert_chain_pems[0].write_to_path(folder / "cert")
    issued.private_key_pem.write_to_path(folder / "key")
    return "--tls-cert", folder / "cert", "--tls-key", folder / "key"


def trusting():
    context = ssl.create_default_context()
    AUTHORITY.configure_trust(context)
    context.set_alpn_protocols(["h2", "http/1.1"])
    return context


@contextmanager
def secure_ends(relay, server):
    """Like `both_ends`. The client takes a close without TLS's farewell for an error."""
    plain = socket.create_connection(relay.address, timeout=20)
    options = {"server_hostname": "127.0.0.1", "suppress_ragged_eofs": False}
    with trusting().wrap_socket(plain, **options) as near, server.accept()[0] as far:
        far.settimeout(20)
        yield near, far


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    with relay_to_us(folder, *issue(folder)) as relay_and_server:
        yield relay_and_server


def test_bodies_pass_both_ways_through_tls_and_it_ends_with_its_farewell(secure):
    with secure_ends(*secure) as (near, far):
        assert near.selected_alpn_protocol() == "http/1.1"
        assert passes(b"PUT / HTTP/1.1\r\n" + LENGTH + BODY + GET * 2, near, far)
        assert passes(OK + LENGTH + BODY + OK + CHUNKED + OK + b"\r\n" + BODY, far, near)
        far.shutdown(socket.SHUT_WR)
        assert near.recv(1) == b""
        assert passes(b"the other direction goes on", near, far)


def test_a_client_without_tls_is_named_and_never_reaches_the_server(secure):
    relay, server = secure
    socket.create_connection(relay.address).close()
    with socket.create_connection(relay.address, timeout=20) as plain, suppress(ConnectionError):
        plain.sendall(GET)
        assert b"HTTP" not in plain.recv(100)
    with secure_ends(relay, server) as (near, far):
        assert passes(GET, near, far)
    assert relay.log().count("TLS handshake failed") == 1


def test_a_broken_record_resets_both_ends(secure):
    with secure_ends(*secure) as (near, far):
        os.write(near.fileno(), b"\x17\x03\x03\x00\x20" + bytes(32))
        with pytest.raises(ConnectionResetError):
            far.recv(1)


def test_a_renewed_certificate_is_used_and_half_of_one_is_not(tmp_path):
    def name_of(near):
        return dict(pair for (pair,) in near.getpeercert()["subject"])["commonName"]

    with (
        relay_to_us(tmp_path, *issue(tmp_path, "old")) as rig,
        secure_ends(*rig) as (early, early_far),
    ):
        AUTHORITY.issue_cert("127.0.0.1").cert_chain_pems[0].write_to_path(tmp_path / "cert")
        for _ in range(2):
            with secure_ends(*rig) as (near, _):
                assert name_of(near) == "old"
        assert rig[0].log().count("Keeping the old certificate") == 1
        issue(tmp_path, "new")
        with secure_ends(*rig) as (near, _):
            assert name_of(near) == "new"
        assert passes(GET, early, early_far)


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--tls-key", __file__], "add --tls-cert"), (["--tls-cert", __file__], "a PEM certificate")],
)
def test_unusable_tls_files_are_named(flowround, flags, words):
    done = flowround("relay", "--listen", "127.0.0.1:0", "--to", "127.0.0.1:1", *flags, timeout=20)
    assert (done.returncode, words in done.stderr) == (2, True)


def test_without_a_certificate_it_says_once_that_tls_is_not_scheduled(tmp_path):
    with relay_to_us(tmp_path) as (relay, server):
        for first_bytes, times in ((GET, 0), (b"\x16\x03\x01hello", 1), (b"\x16\x03\x01again", 1)):
            with both_ends(relay, server) as ends:
                assert passes(first_bytes, *ends)
            assert relay.log().count("TLS, which passes unscheduled") == times


@pytest.mark.parametrize(
    ("listen", "host", "family"),
    [("127.0.0.1", "127.0.0.1", "TCP4"), ("[::]", "127.0.0.1", "TCP4"), ("[::1]", "::1", "TCP6")],
)
def test_the_proxy_line_comes_first_and_names_both_ends(tmp_path, listen, host, family):
    with socket.create_server(("127.0.0.1", 0)) as server, dead_address() as nobody:
        to = f"127.0.0.1:{server.getsockname()[1]}"
        with relaying(tmp_path / "log", to, nobody, "--proxy-protocol", host=listen) as relay:
            relay.address = host, relay.address[1]
            with both_ends(relay, server) as (near, far):
                near.sendall(GET)
                ports = f"{near.getsockname()[1]} {relay.address[1]}"
                line = f"PROXY {family} {host} {host} {ports}\r\n".encode()
                assert receive(far, len(line + GET)) == line + GET


@pytest.fixture
def site(tmp_path, start_controller):
    """nginx, whose relay is on 127.0.0.2. It closes a connection that is idle for 200 ms."""
    require("nginx")
    root, port, log = tmp_path / "root", free_port(), tmp_path / "access"
    write(root / "large", LARGE)
    write(root / "private", 10)
    more = f"""keepalive_timeout 200ms; access_log {log};
        set_real_ip_from 127.0.0.1; real_ip_header proxy_protocol;
        location /private {{ allow 127.0.0.1; deny all; }}"""
    controller = start_controller()

    @contextmanager
    def client(*flags, source):
        to, flags = f"127.0.0.1:{port}", ["--proxy-protocol", *flags]
        with relaying(tmp_path / "log", to, controller.url, *flags, host="127.0.0.2") as relay:
            sock = socket.create_connection(relay.address, 20, (source, 0))
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65_536)
            if "--tls-cert" in flags:
                sock = trusting().wrap_socket(sock, server_hostname="127.0.0.2")
            with sock, sock.makefile("rb") as stream:
                yield sock, stream

    def has_hung_up_after(requests):
        connections = "ss", "-Htn", "state", "established", "sport", "=", f":{port}"
        return log.read_text().count("\n") == requests and not run(*connections)

    with nginx(root, f"127.0.0.1:{port} proxy_protocol", more):
        yield SimpleNamespace(**locals())


def response_in(stream):
    status = int(stream.readline().split()[1])
    return status, stream.read(int(parse_headers(stream)["Content-Length"]))


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_client_of_nginx_is_scheduled_known_by_its_address_and_kept(site, tmp_path, scheme):
    request = b"GET %b HTTP/1.1\r\nHost: site\r\nFlowround-Group: job\r\n\r\n"
    flags = issue(tmp_path) if scheme == "https" else ()
    with site.client(*flags, source="127.0.0.3") as (sock, stream):
        sock.sendall(request % b"/large")
        for count, path in enumerate([b"/large", b"/private"], start=1):
            # The body cannot end while it is unread, so no timer of the relay's has begun.
            wait_until(partial(site.has_hung_up_after, count), "nginx to take the client for idle")
            sock.sendall(request % path)
            assert response_in(stream) == (200, noise(LARGE))
        assert response_in(stream)[0] == 403

    def large_flows():
        return [flow for flow in site.controller.status()["recent"] if flow["size"] > 1000]

    wait_until(
        lambda: len(large_flows()) == 2 and site.log.read_text().count("\n") == 3, "the records"
    )
    facts = [(flow["src"], flow["dst"], flow["size"], flow["group"]) for flow in large_flows()]
    assert facts == [("h2", "h3", LARGE, "job")] * 2
    assert [line.split()[0] for line in site.log.read_text().splitlines()] == ["127.0.0.3"] * 3


@pytest.fixture
def slow_body(tmp_path, start_controller):
    """A server that has written a whole response, which its client has only begun to get."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(20)
        to, url = f"127.0.0.1:{server.getsockname()[1]}", start_controller().url
        with (
            relaying(tmp_path / "log", to, url, host="127.0.0.2") as relay,
            both_ends(relay, server) as (near, far),
        ):
            far.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**20)
            response = OK + b"Content-Length: 800000\r\n\r\n" + BODY[:800_000]
            assert passes(GET, near, far)
            far.sendall(response)
            assert receive(near, 100) == response[:100]
            yield SimpleNamespace(server=server, near=near, far=far, rest=response[100:])


def test_a_request_sent_midway_through_a_body_survives_the_servers_close(slow_body):
    slow_body.far.close()
    slow_body.near.sendall(GET)
    assert receive(slow_body.near, len(slow_body.rest)) == slow_body.rest
    with slow_body.server.accept()[0] as second:
        assert receive(second, len(GET)) == GET
        assert passes(SMALL, second, slow_body.near)


def test_the_servers_close_is_held_back_for_as_long_as_the_response_took(monkeypatch):
    async def linked():
        """The relay's end of a connection, and the test's reader and writer at the other."""
        relays, ours = socket.socketpair()
        relays.setblocking(False)
        return relays, *await asyncio.open_connection(sock=ours)

    async def dial():
        sock, *streams = await linked()
        servers.put_nowait(streams)
        return sock

    async def fetch_twice():
        shared = connection.Shared(None, "both", "", "", 10**6, 1)
        asyncio.get_running_loop().add_reader(shared.poller.epoll.fileno(), shared.poller.dispatch)
        sock, near, asking = await linked()
        peers = Peer(sock, shared.poller), Peer(await dial(), shared.poller)
        relayed = connection.Connection(*peers, dial, shared)
        for _ in range(2):
            asking.write(GET)
            far, answering = await servers.get()
            assert await far.readexactly(len(GET)) == GET
            for part in (SMALL[:-1], SMALL[-1:]):
                clock.now += 3600
                answering.write(part)
                assert await near.readexactly(len(part)) == part
            answering.close()
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(near.read(), 0.05)
        relayed.stop()
        await relayed.run()
        asking.close()

    clock, servers = SimpleNamespace(now=0.0, monotonic=lambda: clock.now), asyncio.Queue()
    monkeypatch.setattr(connection, "time", clock)
    asyncio.run(asyncio.wait_for(fetch_twice(), 20))


def test_the_servers_close_reaches_a_client_that_asks_for_no_more(slow_body):
    slow_body.far.close()
    assert receive(slow_body.near, len(slow_body.rest) + 1) == slow_body.rest


def test_a_request_that_the_server_has_seen_is_never_sent_again(slow_body):
    assert receive(slow_body.near, len(slow_body.rest)) == slow_body.rest
    assert passes(GET, slow_body.near, slow_body.far)
    slow_body.far.close()
    assert slow_body.near.recv(1) == b""
    slow_body.server.setblocking(False)
    with pytest.raises(BlockingIOError):
        slow_body.server.accept()


def test_a_pipe_that_cannot_be_enlarged_is_not_kept(monkeypatch):
    def past_the_quota(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    pipes, descriptors = Pipes(), os.listdir("/proc/self/fd")  # noqa: PTH208
    with monkeypatch.context() as patch:
        patch.setattr(fcntl, "fcntl", past_the_quota)
        assert pipes.take() is None
    assert len(os.listdir("/proc/self/fd")) <= len(descriptors)  # noqa: PTH208
    pipe = pipes.take()
    assert fcntl.fcntl(pipe.inlet, fcntl.F_GETPIPE_SZ) == PIPE_BYTES
    pipes.give_back(pipe, reusable=False)


def test_bodies_pass_while_no_pipe_can_be_had(tmp_path, monkeypatch):
    marker = tmp_path / "refused"
    (tmp_path / "sitecustomize.py").write_text(
        "import fcntl\nreal = fcntl.fcntl\n"
        "def refuse(descriptor, command, *more):\n"
        "    if command != fcntl.F_SETPIPE_SZ: return real(descriptor, command, *more)\n"
        f"    open({str(marker)!r}, 'w').close()\n"
        "    raise PermissionError\n"
        "fcntl.fcntl = refuse\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with relay_to_us(tmp_path) as rig, both_ends(*rig) as (near, far):
        assert passes(GET, near, far)
        assert passes(OK + LENGTH + BODY, far, near)
    assert marker.exists()
