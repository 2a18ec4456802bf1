"""Real curl and nginx, with a relay beside each and a real controller, all on loopback."""

import csv
import re
import socket
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import trustme

from benchmarks.lab_relay import nginx
from flowround.programs import run, wait_until
from tests.flowround.relay_rig import relaying, require
from tests.flowround.transfer_rig import noise, write
from tests.loopback import FABRIC, LoopbackController, free_port

BYTES_PER_S = 25_000_000
SIZE = 2_000_000


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """curl, its relay and nginx are on 127.0.0.1 (h1), and nginx's relay on 127.0.0.2 (h2)."""
    require("nginx", "curl")
    folder = tmp_path_factory.mktemp("site")
    root, record, port, tls_port = folder / "root", folder / "flows.csv", free_port(), free_port()
    for size in (100, SIZE, 10 * SIZE):
        write(root / str(size), size)
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca")
    authority.issue_cert("127.0.0.2").private_key_and_cert_chain_pem.write_to_path(folder / "cert")
    more = f"""dav_methods PUT; gzip on; gzip_types *; listen 127.0.0.1:{tls_port} ssl;
        ssl_certificate {folder}/cert; ssl_certificate_key {folder}/cert;"""
    with ExitStack() as stack:
        fabric = FABRIC.replace("20Mbit/s", f"{8 * BYTES_PER_S}bit/s")
        controller = LoopbackController(folder, fabric, flags=["--record", record])
        stack.callback(controller.kill)
        stack.enter_context(nginx(root, f"127.0.0.1:{port}", more))

        def relay(name, to, *flags, **options):
            log = folder / f"{name}.log"
            return stack.enter_context(relaying(log, to, controller.url, *flags, **options))

        far = relay("far", f"127.0.0.1:{port}", host="127.0.0.2")
        near = relay("near", far.url.removeprefix("http://"))
        yield SimpleNamespace(**locals())


@pytest.fixture
def declared(site):
    """Gives the flows that the controller has recorded since the test began."""

    def rows():
        with site.record.open() as lines:
            return list(csv.DictReader(lines))

    before = len(rows())

    def since():
        """Ends with a fetch of its own, so that no flow can still be on its way to the record."""
        curl("-r", "0-6", f"{site.far.url}/100")
        curl("-T", "-", "-H", "Transfer-Encoding:", "-H", "Content-Length: 7", "-H", "Expect:",
             f"{site.near.url}/marker", input=b"7 bytes")  # fmt: skip
        wait_until(lambda: [row["size"] for row in rows()[before:]].count("7") == 2, "the record")
        flows = (row for row in rows()[before:] if row["size"] != "7")
        return sorted((r["src"], r["dst"], int(r["size"]), r.get("group", "")) for r in flows)

    return since


def curl(*arguments, **options):
    command = ["curl", "-qsSf", "--noproxy", "*", "--max-time", "20", *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, **options).stdout


def test_each_stated_body_of_a_kept_connection_is_one_flow(site, declared, tmp_path):
    large, small = f"{site.near.url}/{SIZE}", f"{site.near.url}/100"
    etag = curl("-I", "-o", tmp_path / "head", "-w", "%header{etag}", large).decode()
    requests = {
        "200 1": [large, "-H", "Flowround-Group: job 7"],
        "200 0 head": [large, "--head"],
        "304 0": [large, "-H", f"If-None-Match: {etag}"],
        "206 0": [large, "--range", "1000-300999"],
        "200 0 chunked": [large, "--compressed"],
        "200 0 upgrade declined": [small, "--http2"],
    }
    arguments = []
    for name, request in requests.items():
        report = ["-o", tmp_path / name, "-w", "%{http_code} %{num_connects}\n"]
        arguments += ["--next", "-sS", "--noproxy", "*", *report, *request]

    assert curl(*arguments[1:]).decode().splitlines() == [name[:5] for name in requests]

    assert (tmp_path / "200 1").read_bytes() == noise(SIZE)
    assert (tmp_path / "200 0 chunked").read_bytes() == noise(SIZE)
    assert (tmp_path / "206 0").read_bytes() == noise(SIZE)[1000:301_000]
    sizes_and_groups = [(100, ""), (300_000, ""), (SIZE, "job 7")]
    assert declared() == [("h2", "h1", *each) for each in sizes_and_groups]


@pytest.mark.parametrize("expect", ["100-continue", ""])
def test_an_upload_is_declared_beside_its_client(site, declared, expect):
    name = f"put{expect}"
    flags = ["-H", f"Expect: {expect}", "--expect100-timeout", 60, "-H", "Flowround-Group: up"]
    curl("-T", site.root / str(SIZE), *flags, f"{site.near.url}/{name}")
    assert (site.root / name).read_bytes() == noise(SIZE)
    assert declared() == [("h1", "h2", SIZE, "up")]


def test_a_chunked_upload_and_tls_pass_undeclared(site, declared):
    curl("-T", "-", f"{site.near.url}/chunked", input=noise(SIZE))
    secure = site.relay("tls", f"127.0.0.1:{site.tls_port}", host="127.0.0.2")
    source = f"{secure.url.replace('http', 'https')}/chunked"
    assert curl("--cacert", site.folder / "ca", source) == noise(SIZE)
    assert declared() == []


def test_a_body_is_paced_at_no_more_than_its_ports_rate(site, declared):
    def most_pacing_bps():
        shown = run(
            "ss", "-tin", "src", "{}:{}".format(*site.far.address), "dst", f"127.0.0.1:{port}"
        )
        return re.findall(r"pacing_rate \d+bps/(\d+)bps", shown)

    with socket.create_connection(site.far.address, 20) as sock, sock.makefile("rb") as stream:
        port = sock.getsockname()[1]
        sock.sendall(b"GET /%d HTTP/1.0\r\n\r\n" % (10 * SIZE))
        assert 0 < int(wait_until(most_pacing_bps, "the rate")[0]) < 8 * BYTES_PER_S
        assert stream.read().endswith(noise(10 * SIZE))
    assert declared() == [("h2", "h1", 10 * SIZE, "")]


def test_a_client_that_the_controller_does_not_know_is_served_plainly(site):
    assert curl("--interface", "127.0.0.9", f"{site.far.url}/{SIZE}") == noise(SIZE)
    assert "127.0.0.9" in site.far.log()


def test_a_wrong_token_does_not_take_the_site_down(site, start_controller, tmp_path):
    strict = start_controller(token="a-token-that-the-relay-lacks")
    with relaying(
        tmp_path / "log", f"127.0.0.1:{site.port}", strict.url, host="127.0.0.2"
    ) as relay:
        assert curl(f"{relay.url}/{SIZE}") == noise(SIZE)
        assert "token" in relay.log()
