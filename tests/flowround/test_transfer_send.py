import hashlib
import json
import os
import pty
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager, suppress

import pytest

from flowround.sender_cli.options import parse_deadline
from flowround.transfer import protocol
from flowround.transfer.protocol import FileError, Kind, Offer
from flowround.transfer.reading import Reading
from flowround.transfer.sources import select
from flowround.wire import find_token
from flowround_scheduler.errors import InputError
from tests.flowround.transfer_rig import (  # noqa: F401
    Peer,
    dead_address,
    no_controller,
    noise,
    receiving,
    started,
    write,
)


@pytest.fixture(scope="module")
def receiver(tmp_path_factory):
    with receiving(tmp_path_factory.mktemp("send") / "inbox") as running:
        yield running


def contents(folder):
    return {
        path.relative_to(folder): path.is_dir() or (path.read_bytes(), path.stat().st_mtime_ns)
        for path in folder.rglob("*")
    }


@contextmanager
def sending_to_us(*arguments):
    """A running `send`, and the listening socket that it was pointed at."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(20)
        to = f"127.0.0.1:{server.getsockname()[1]}"
        with started("send", *arguments, "--to", to, text=True) as process:
            yield process, server


def test_a_tree_arrives_as_it_is_with_no_controller(flowround, receiver, tmp_path):
    tree = tmp_path / "tree"
    for size in range(1000):
        write(tree / f"{size % 7}" / f"{size}", size)
    for name in ("caf\u00e9 [b]", os.fsdecode(b"latin\xe9"), "line\nbreak", ".hidden", "n" * 255):
        write(tree / name, 65_537)
    (tree / "empty/folder").mkdir(parents=True)
    write(tree / "large", 3_000_000).chmod(0o700)
    expected = contents(tree)
    (tree / "loop").symlink_to(tree)
    os.mkfifo(tree / "fifo")

    done = flowround("send", ".", "--to", receiver.address, "--json", cwd=tree)

    assert (done.returncode, "2 of 1,008 files did not arrive" in done.stderr) == (1, True)
    assert contents(receiver.folder / "tree") == expected
    assert (receiver.folder / "tree/large").stat().st_mode & 0o777 == 0o700
    assert done.stderr.count("warning: No controller") == 1
    result = json.loads(done.stdout)
    assert result["skipped"] == ["fifo", "loop"]
    flows = {flow["file"]: flow for flow in result["flows"]}
    assert len(flows) == 1006
    assert not any(flow["scheduled"] for flow in flows.values())
    assert flows["tree/large"]["bytes"] == 3_000_000
    assert flows["tree/large"]["sha256"] == hashlib.sha256(noise(3_000_000)).hexdigest()


def test_refused_files_fail_the_command_and_the_rest_arrive(flowround, receiver, tmp_path):
    sizes = {"small-taken": 10, "large-taken": 5_000_000, "free": 6_000_000}
    files = [write(tmp_path / name, size) for name, size in sizes.items()]
    for name in ("small-taken", "large-taken"):
        (receiver.folder / name).write_bytes(b"old")

    flags = ["--parallel", 1, "--deadline", "1ms", "--json"]
    done = flowround("send", *files, "--to", receiver.address, *flags)

    assert done.returncode == 1
    assert "error: 2 of 3 files did not arrive" in done.stderr
    assert "--overwrite" in done.stderr
    assert "after the deadline of 1ms" in done.stderr
    result = json.loads(done.stdout)
    assert [each["file"] for each in result["failed"]] == ["small-taken", "large-taken"]
    assert [(each["file"], each["deadline_met"]) for each in result["flows"]] == [("free", False)]
    assert (receiver.folder / "large-taken").read_bytes() == b"old"
    assert (receiver.folder / "free").read_bytes() == noise(6_000_000)


def test_a_terminal_gets_a_progress_bar(receiver, tmp_path):
    ours, theirs = pty.openpty()
    arguments = ["send", write(tmp_path / "shown", 2_000_000), "--to", receiver.address]
    with started(*arguments, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        screen = b""
        with suppress(OSError), os.fdopen(ours, "rb", 0) as terminal:
            while more := terminal.read(4096):
                screen += more
        assert process.stdout.read().endswith(b"plain TCP  shown\n")
    assert b"1/1 files" in screen
    assert b"2.0/2.0 MB" in screen


def test_a_bounded_number_go_at_once_and_each_ends_with_its_confirmation(tmp_path):
    files = [write(tmp_path / f"{size}", size) for size in (3, 2, 1)]
    with (
        sending_to_us(*files, "--parallel", 2, "--json") as (process, server),
        ExitStack() as stack,
    ):
        peers = [stack.enter_context(Peer(server.accept()[0])) for _ in range(2)]
        assert {Offer.decode(peer.hear()[1]).name for peer in peers} == {"1", "2"}
        assert [peers[0].hear()[0] for _ in range(3)] == [Kind.DATA, Kind.CHECKSUM, Kind.ALIVE]
        peers[0].say(Kind.STORED)
        assert b'["3"]' in peers[0].hear()[1]
        for peer in peers:
            peer.say(Kind.STORED)
        flows = json.loads(process.communicate(timeout=20)[0])["flows"]
    assert len(flows) == 3
    # The sender said that it was alive only after this long, and the confirmations came later.
    assert all(flow["response_ms"] >= 1000 * protocol.ALIVE_EVERY_S for flow in flows)


def test_a_file_that_shrinks_midway_is_withdrawn(tmp_path):
    file = write(tmp_path / "log", 1_000_000)
    with sending_to_us(file) as (process, server), Peer(server.accept()[0]) as peer:
        assert peer.hear()[0] == Kind.ENQUIRY
        os.truncate(file, 10)
        peer.say(Kind.CONTINUE)
        while (kind := peer.hear()[0]) in (Kind.DATA, Kind.ALIVE):
            pass
        assert kind == Kind.WITHDRAW
        peer.say(Kind.REFUSED, b"withdrawn")
        assert process.wait(20) == 1
        assert "error: log: changed while being read" in process.stderr.read()


@pytest.mark.parametrize(
    ("fate", "cause"), [("hangs up", ""), ("stalls", "did not answer for 2 s")]
)
def test_a_lost_receiver_is_an_error(tmp_path, fate, cause):
    file = write(tmp_path / "file", 1)
    os.truncate(file, 10**9)
    with sending_to_us(file, "--timeout", "2s") as (process, server):
        with Peer(server.accept()[0]) as peer:
            peer.hear()
            if fate == "stalls":
                process.wait(20)
        _warning, error = process.communicate(timeout=20)[1].splitlines()
    assert process.returncode == 1
    assert error.startswith("error: file: lost the receiver at 127.0.0.1:")
    assert cause in error


@pytest.mark.parametrize(
    ("greeting", "words"),
    [
        (b"\x07", "version 7 of the transfer protocol"),
        (b"\x01", "too old: upgrade it"),
        (b"\x02" + protocol.frame(Kind.WELCOME, b'{"check": "xxh3"}'), "too old: upgrade it"),
    ],
)
def test_a_receiver_of_another_version_is_named(tmp_path, greeting, words):
    with (
        sending_to_us(write(tmp_path / "file", 1)) as (process, server),
        server.accept()[0] as sock,
    ):
        sock.sendall(protocol.MAGIC + greeting)
        assert process.wait(20) == 1
        assert words in process.stderr.read()


def test_no_receiver_is_an_error_and_nothing_heavy_is_loaded(tmp_path):
    with dead_address() as to:
        command = [sys.executable, "-X", "importtime", "-m", "flowround", "send", __file__]
        done = subprocess.run([*command, "--to", to], capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert f"no receiver at {to} (Connection refused)" in done.stderr
    loaded = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "websockets" in loaded
    assert not loaded & {"numpy", "ortools", "os_ken", "yaml", "rich.progress"}


def test_a_file_that_grows_is_not_passed_off_as_whole(tmp_path):
    file = write(tmp_path / "log", 10)
    with closing(Reading(select([file]).sources[0], "xxh3")) as reading:
        reading.read(10)
        write(file, 11)
        with pytest.raises(FileError, match="changed"):
            reading.checksum()


def test_bad_paths_are_found_before_anything_is_sent(tmp_path):
    one, other = write(tmp_path / "a/x", 1), write(tmp_path / "b/x", 2)
    os.mkfifo(tmp_path / "fifo")
    assert len(select([one, one]).sources) == 1
    with pytest.raises(InputError, match="would both arrive as x"):
        select([one, other])
    with pytest.raises(InputError, match="missing cannot be read"):
        select([one, tmp_path / "missing"])
    with pytest.raises(InputError, match="flowround pipe"):
        select([tmp_path / "fifo"])


@pytest.mark.parametrize("text", ["0", "-1s", "soon", "9000h"])
def test_bad_deadlines(text):
    with pytest.raises(InputError, match="--deadline"):
        parse_deadline(text)


@pytest.mark.parametrize("content", [None, b"", b"secret\nmore", b"\xff\xfesecret"])
def test_a_bad_token_file_is_named_and_not_shown(tmp_path, content):
    if content is not None:
        (tmp_path / "key").write_bytes(content)
    with pytest.raises(InputError, match="key") as caught:
        find_token(tmp_path / "key")
    assert "secret" not in str(caught.value).replace(str(tmp_path), "")
