"""`send` and `pipe` under a real controller, on loopback, whose ports carry 2.5 MB a second."""

import asyncio
import json
import signal
import subprocess
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from flowround.addresses import Address
from flowround.client import Client
from flowround.programs import wait_until
from flowround.transfer import link
from flowround.transfer.pipe import Pipe
from flowround.transfer.sender import FileSender
from flowround.transfer.sources import select
from tests.flowround.transfer_rig import noise, receiving, started
from tests.loopback import FABRIC, LoopbackController

TOKEN = "a-token-for-the-tests"


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    running = LoopbackController(tmp_path_factory.mktemp("run"), token=TOKEN)
    yield running
    running.kill()


@pytest.fixture(autouse=True)
def environment(controller, monkeypatch):
    monkeypatch.setenv("FLOWROUND_CONTROLLER", controller.url)
    monkeypatch.setenv("FLOWROUND_TOKEN", TOKEN)


@pytest.fixture(scope="module")
def receiver(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scheduled") / "inbox"
    with receiving(folder, "--overwrite", host="127.0.0.2") as running:
        yield running


def files_of(folder, *sizes):
    for size in sizes:
        (folder / str(size)).write_bytes(noise(size))
    return [folder / str(size) for size in sizes]


def test_files_share_the_port_smallest_first(flowround, controller, receiver, tmp_path):
    sizes = [0, 1, 200_000, 500_000, 1_000_000]
    files = files_of(tmp_path, *reversed(sizes))
    done = flowround("send", *files, "--to", receiver.address, "--deadline", "1min", "--json")
    assert (done.returncode, done.stderr) == (0, "")
    flows = json.loads(done.stdout)["flows"]
    assert [flow["bytes"] for flow in flows if flow["bytes"] > 1] == sizes[2:]
    assert [(flow["scheduled"], flow["deadline_met"]) for flow in flows] == [(True, True)] * 5

    def ended():
        recent = [flow["label"] for flow in controller.status()["recent"]]
        large = [int(label) for label in recent if label in map(str, sizes[2:])]
        return large if len(large) == 3 else None

    assert wait_until(ended, "the controller to see them end") == sizes[2:]
    assert all((receiver.folder / str(size)).read_bytes() == noise(size) for size in sizes)


def test_send_and_pipe_name_their_group(controller, receiver, tmp_path):
    (file,) = files_of(tmp_path, 30_000_000)
    with (
        file.open("rb") as source,
        started(
            "pipe", "--to", "127.0.0.4", "--group", "job 7", stdin=source, stdout=subprocess.DEVNULL
        ),
        started("send", file, "--to", receiver.address, "--group", "job 7"),
    ):
        wait_until(lambda: len(controller.status()["flows"]) == 2, "both flows")
        assert [flow["group"] for flow in controller.status()["flows"]] == ["job 7"] * 2
    wait_until(lambda: not controller.status()["flows"], "the flows to end with their senders")


def test_many_small_files_are_all_scheduled(flowround, receiver, tmp_path):
    files_of(tmp_path, *range(500))
    done = flowround("send", tmp_path, "--to", receiver.address)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("Sent 500 files")
    assert done.stdout.endswith("500 scheduled.\n")


def test_a_wrong_token_is_an_error_and_a_token_file_cures_it(
    flowround, receiver, tmp_path, monkeypatch
):
    monkeypatch.setenv("FLOWROUND_TOKEN", "wrong")
    send = ["send", *files_of(tmp_path, 777), "--to", receiver.address]
    for command in (send, ["pipe", "--to", "127.0.0.2", "--size", 4]):
        done = flowround(*command, input="data")
        assert (done.returncode, done.stdout) == (1, "")
        assert "FLOWROUND_TOKEN" in done.stderr
        assert "--token-file" in done.stderr
    assert not (receiver.folder / "777").exists()

    (tmp_path / "token").write_text(f"{TOKEN}\r\n", encoding="utf-8-sig")
    assert "scheduled" in flowround(*send, "--token-file", tmp_path / "token").stdout


def test_a_host_that_the_controller_cannot_find_gets_plain_tcp(flowround, tmp_path):
    with receiving(tmp_path / "inbox", host="127.0.0.9") as stranger:
        done = flowround(
            "send", *files_of(tmp_path, 98_000, 99_000), "--to", stranger.address, "--json"
        )
    assert done.returncode == 0
    assert [flow["scheduled"] for flow in json.loads(done.stdout)["flows"]] == [False, False]
    (warning,) = done.stderr.splitlines()
    assert warning.startswith("warning: Sending as plain TCP")
    assert "127.0.0.9" in warning

    done = flowround("pipe", "--to", "127.0.0.2", "--from", "h9", "--size", 4, input="data")
    assert (done.returncode, done.stdout) == (0, "data")
    assert "h9" in done.stderr


def test_a_flow_past_the_limit_gets_plain_tcp(flowround, start_controller, receiver, tmp_path):
    strict = start_controller(FABRIC + "limits: {flows: 1}\n")
    send = ["send", *files_of(tmp_path, 500_000), "--to", receiver.address, "--json"]
    with Client(strict.url) as client, client.flow_between("h3", "h4", 10**9):
        done = flowround(*send, "--controller", strict.url)
    assert [flow["scheduled"] for flow in json.loads(done.stdout)["flows"]] == [False]
    assert "limit" in done.stderr


def test_a_long_wait_for_a_grant_is_not_taken_for_a_stall(receiver, tmp_path, monkeypatch):
    """The clock stands still, but for an hour that passes in each wait."""

    async def take(wanted):
        clock.now += 3600
        await asyncio.sleep(0.05)  # The link looks at its clock meanwhile.
        return wanted

    clock, client = SimpleNamespace(now=0.0), MagicMock()
    monkeypatch.setattr(link, "time", SimpleNamespace(monotonic=lambda: clock.now))
    client.flow.return_value.__aenter__.return_value = SimpleNamespace(take=take, scheduled=True)
    to = link.Destination(Address("127.0.0.2", receiver.port), 0.04)
    sender = FileSender(client, to, lambda *_: None, parallel=1)
    asyncio.run(sender.send(select(files_of(tmp_path, 300_000)).sources))
    assert (len(sender.arrived), sender.failed, clock.now >= 3600) == (1, [], True)


@pytest.mark.parametrize("size", [1_000_000, 100_000])
def test_pipe_writes_only_what_it_is_granted_even_past_its_size(tmp_path, size):
    def take(wanted):
        assert pipe.copied == sum(grants)
        grants.append(min(wanted, 7_000))
        return grants[-1]

    grants, client = [], MagicMock()
    client.flow_between.return_value.__enter__.return_value.take = take
    with (
        files_of(tmp_path, 1_000_000)[0].open("rb") as source,
        (tmp_path / "copy").open("wb") as sink,
    ):
        pipe = Pipe(client.flow_between, source.fileno(), sink.fileno())
        pipe.copy(size, None)
    assert (sum(grants), (tmp_path / "copy").read_bytes()) == (1_000_000, noise(1_000_000))


def test_both_finish_when_the_controller_falls_silent(controller, receiver, tmp_path):
    (file,) = files_of(tmp_path, 20_000_000)
    with (
        file.open("rb") as source,
        (tmp_path / "copy").open("wb") as copy,
        started("pipe", "--to", "127.0.0.4", "--from", "h3", stdin=source, stdout=copy) as pipe,
        started("send", file, "--to", receiver.address) as send,
    ):
        wait_until(lambda: len(controller.status()["flows"]) == 2, "both flows")
        controller.process.send_signal(signal.SIGSTOP)
        try:
            results = [process.communicate(timeout=20) for process in (pipe, send)]
        finally:
            controller.process.send_signal(signal.SIGCONT)
    assert (pipe.returncode, send.returncode) == (0, 0)
    assert all(b"warning: Lost the controller" in errors for _, errors in results)
    assert b"plain TCP" in results[1][0]
    for path in (tmp_path / "copy", receiver.folder / file.name):
        assert path.read_bytes() == file.read_bytes()


@pytest.mark.parametrize(("size", "real"), [(1_000_000, 1_048_576), (500_000, 500_001), (90, 100)])
def test_pipe_with_a_size_that_is_a_little_short_is_one_flow_of_the_true_size(
    flowround, controller, size, real
):
    def flows():
        status = controller.status()
        ended = status["recent"] + status["recently_cancelled"]
        return [flow["size"] for flow in ended if flow["group"] == f"short {size}"]

    flags = ["--to", "127.0.0.2", "--size", size, "--group", f"short {size}"]
    done = flowround("pipe", *flags, input=noise(real), text=False)
    assert (done.stdout == noise(real), b"plain TCP" in done.stderr) == (True, False)
    wait_until(flows, "the flow to end")
    assert flows() == [real]
