"""`send` copies as `cp` does: past what it cannot read, and with the holes of sparse files."""

import hashlib
import json
import os
import subprocess

import pytest

from flowround.programs import wait_until
from flowround.transfer import protocol
from flowround.transfer.protocol import Kind
from flowround.transfer.sources import select
from tests.flowround.transfer_rig import (  # noqa: F401
    COMMAND,
    no_controller,
    noise,
    offer_of,
    peer_of,
    receiving,
    write,
)

MIB, PIECE = 2**20, 65_536
# Root reads everything, unless it gives these up.
AS_ANYONE = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)


@pytest.fixture(scope="module")
def receiver(tmp_path_factory):
    with receiving(tmp_path_factory.mktemp("cp") / "inbox", host="127.0.0.2") as running:
        yield running


def sparse(path, size, *offsets):
    with path.open("wb") as file:
        file.truncate(size)
        for offset in offsets:
            file.seek(offset)
            file.write(noise(PIECE))
    return path


def on_disk(path):
    return path.stat().st_blocks * 512


def test_what_cannot_be_read_is_named_and_the_rest_is_sent(receiver, tmp_path):
    for name in ("a", "locked/x", "unsearchable/x", "secret", "z/last"):
        write(tmp_path / "tree" / name, 10)
    write(tmp_path / "top/x", 10)
    modes = {"tree/locked": 0, "tree/unsearchable": 0o400, "tree/secret": 0, "top": 0}
    for name, mode in modes.items():
        (tmp_path / name).chmod(mode)
    command = [*AS_ANYONE, *COMMAND, "send", "top", "tree", "--to", receiver.address, "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    for name in modes:
        (tmp_path / name).chmod(0o700)

    assert done.returncode == 1
    assert "Permission denied" in done.stderr
    failed = {each["file"] for each in json.loads(done.stdout)["failed"]}
    assert failed == {"top", "tree/locked", "tree/unsearchable/x", "tree/secret"}
    for name in ("a", "z/last"):
        assert (receiver.folder / "tree" / name).read_bytes() == noise(10)


def test_a_branch_that_is_too_deep_costs_only_itself(tmp_path):
    write(tmp_path.joinpath("top", *"d" * protocol.MAX_DEPTH, "lost"), 1)
    write(tmp_path / "top/kept", 1)
    selection = select([tmp_path / "top"])
    assert "top/kept" in [source.offer.name for source in selection.sources]
    assert ["folders deep" in reason for reason in selection.failed.values()] == [True]


@pytest.mark.parametrize(
    "offsets", [(), (0, 64 * MIB - PIECE), (5 * MIB, 30 * MIB + 1)], ids=["none", "ends", "middle"]
)
def test_a_sparse_file_keeps_its_holes(flowround, receiver, tmp_path, offsets):
    file = sparse(tmp_path / tmp_path.name, 64 * MIB, *offsets)
    for is_again in (False, True):
        done = flowround("send", file, "--to", receiver.address, "--json")
        (flow,) = json.loads(done.stdout)["flows"]
        assert (flow["bytes"], flow["already_there"]) == (64 * MIB, is_again)
        assert flow["sha256"] == hashlib.sha256(file.read_bytes()).hexdigest()
    copy = receiver.folder / file.name
    assert hashlib.sha256(copy.read_bytes()).hexdigest() == flow["sha256"]
    assert on_disk(copy) < MIB


def test_only_the_data_of_a_sparse_file_is_declared(
    flowround, receiver, start_controller, tmp_path
):
    controller, file = start_controller(), sparse(tmp_path / "image", 64 * MIB, 0, 9 * MIB)
    done = flowround("send", file, "--to", receiver.address, "--controller", controller.url)
    assert (done.returncode, done.stderr) == (0, "")
    wait_until(lambda: controller.status()["recent"], "the flow to end")
    (flow,) = controller.status()["recent"]
    assert 2 * PIECE < flow["size"] < on_disk(file) + 1000


def test_a_hole_may_not_pass_the_offered_size_or_the_limit_of_a_frame(tmp_path):
    with receiving(tmp_path / "inbox") as receiver, peer_of(receiver) as peer:
        peer.say(Kind.OFFER, offer_of("small", 10).encode())
        peer.say(Kind.HOLE, protocol.HOLE.pack(11))
        assert peer.hear() == (Kind.REFUSED, b"more bytes came than were offered")
        peer.say(Kind.WITHDRAW)
        peer.say(Kind.OFFER, offer_of("large", 2**40, hole_bytes=2**40).encode())
        peer.say(Kind.HOLE, protocol.HOLE.pack(protocol.MAX_HOLE_BYTES + 1))
        assert peer.stream.read() == b""
    assert list(receiver.folder.iterdir()) == []


def test_a_cache_of_links_fails_unless_they_are_followed(flowround, receiver, tmp_path):
    blob, snapshot = write(tmp_path / "blobs/f3a", 100_000), tmp_path / "snapshot"
    snapshot.mkdir()
    (snapshot / "model.bin").symlink_to("../blobs/f3a")
    (snapshot / "folder").symlink_to("../blobs")
    done = flowround("send", snapshot, "--to", receiver.address)
    assert (done.returncode, done.stdout, "--follow-links" in done.stderr) == (1, "", True)

    assert flowround("send", "-L", snapshot, "--to", receiver.address).returncode == 0
    for name in ("model.bin", "folder/f3a"):
        assert (receiver.folder / "snapshot" / name).read_bytes() == blob.read_bytes()

    (snapshot / "dangling").symlink_to("nowhere")
    (snapshot / "loop").symlink_to(".")
    selection = select([snapshot], follow_links=True)
    assert (len(selection.sources), [*selection.failed]) == (
        2,
        ["snapshot/dangling", "snapshot/loop"],
    )
