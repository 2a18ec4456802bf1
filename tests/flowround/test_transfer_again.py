"""Sending files that the receiver already has."""

import hashlib
import json
import os

import pytest

from flowround.transfer.protocol import Kind
from tests.flowround.transfer_rig import (  # noqa: F401
    no_controller,
    noise,
    offer_of,
    peer_of,
    receiving,
    write,
)

SIZES = (0, 1, 500, 65_537, 3_000_000)


@pytest.fixture
def tree(tmp_path):
    for size in SIZES:
        write(tmp_path / "tree" / str(size), size)
    return tmp_path / "tree"


def flows_of(done, key):
    assert done.returncode == 0, done.stderr
    return {flow["bytes"]: flow[key] for flow in json.loads(done.stdout)["flows"]}


def assert_arrived(folder):
    assert {int(p.name): p.read_bytes() for p in folder.iterdir()} == {s: noise(s) for s in SIZES}


@pytest.mark.parametrize("flags", [[], ["--overwrite", "--no-sync"]])
def test_sending_again_brings_only_what_is_missing(flowround, tree, tmp_path, flags):
    with receiving(tmp_path / "inbox", *flags) as receiver:
        send = ["send", tree, "--to", receiver.address, "--parallel", 1]
        assert flowround(*send).returncode == 0
        for size in (1, 65_537):
            (receiver.folder / "tree" / str(size)).unlink()
        kept = (receiver.folder / "tree/3000000").stat().st_ino

        done = flowround(*send, "--json")

        assert flows_of(done, "already_there") == {size: size not in (1, 65_537) for size in SIZES}
        assert flows_of(done, "sha256") == {s: hashlib.sha256(noise(s)).hexdigest() for s in SIZES}
        assert (receiver.folder / "tree/3000000").stat().st_ino == kept
        assert_arrived(receiver.folder / "tree")
        assert flowround(*send).stdout == "5 files were already there.\n"


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_different_file_of_the_same_size_and_time_is_not_taken_for_ours(
    flowround, tree, tmp_path, overwrite
):
    there = tmp_path / "inbox/tree"
    for size in SIZES[1:]:
        write(there / str(size), 0).write_bytes(bytes(size))
        os.utime(there / str(size), ns=(0, (tree / str(size)).stat().st_mtime_ns))
    with receiving(there.parent, *["--overwrite"] * overwrite) as receiver:
        done = flowround("send", tree, "--to", receiver.address)
    if overwrite:
        assert_arrived(there)
    else:
        assert "4 of 5 files did not arrive" in done.stderr
        assert all((there / str(size)).read_bytes() == bytes(size) for size in SIZES)


def test_a_file_that_is_there_is_settled_without_its_bytes(tmp_path):
    write(tmp_path / "inbox/file", 100_000)
    with receiving(tmp_path / "inbox") as receiver, peer_of(receiver) as peer:
        assert peer.check == "sha256"
        peer.say(Kind.ENQUIRY, offer_of("file", 100_000).encode())
        assert peer.hear() == (Kind.COMPARE, b"")
        peer.say(Kind.CHECKSUM, hashlib.sha256(noise(100_000)).digest())
        assert peer.hear() == (Kind.ALREADY_THERE, b"")


@pytest.mark.parametrize("is_same", [True, False])
def test_of_two_sends_at_once_the_later_succeeds_if_its_file_is_the_same(tmp_path, is_same):
    data = noise(100_000)
    later = data if is_same else data[::-1]
    with receiving(tmp_path / "inbox") as receiver, peer_of(receiver) as slow:
        slow.say(Kind.ENQUIRY, offer_of("file", len(later)).encode())
        assert slow.hear() == (Kind.CONTINUE, b"")
        with peer_of(receiver) as quick:
            assert quick.send("file", data) is None
        slow.say(Kind.DATA, later)
        slow.say(Kind.CHECKSUM, hashlib.sha256(later).digest())
        assert slow.hear()[0] == (Kind.ALREADY_THERE if is_same else Kind.REFUSED)
    assert [path.read_bytes() for path in receiver.folder.iterdir()] == [data]
