import json
import signal
import socket

import pytest

from flowround.programs import wait_until
from flowround.transfer import protocol
from flowround.transfer.inbox import Inbox
from flowround.transfer.protocol import Kind, frame
from flowround.transfer.receiver import Conversation, Settings
from flowround.transfer.security import Security
from tests.flowround.transfer_rig import noise, offer_of, peer_of, receiving

DATA = noise(100_000)
OPENING = protocol.opening(["xxh3"])


@pytest.fixture(scope="module")
def receiver(tmp_path_factory):
    with receiving(tmp_path_factory.mktemp("receive") / "inbox") as running:
        yield running
        assert "Traceback" not in running.log()


def test_others_are_served_while_a_sender_stalls(receiver):
    with peer_of(receiver) as stalled, peer_of(receiver) as other:
        stalled.begin("stalled", DATA, 500)
        assert other.send("other", DATA) is None
        assert stalled.finish(DATA, 500) is None
    assert (receiver.folder / "stalled").read_bytes() == DATA


def test_a_silent_sender_is_dropped_with_its_partial_file(tmp_path):
    (ours, theirs), told = socket.socketpair(), []
    with ours, theirs:
        ours.sendall(
            OPENING + frame(Kind.OFFER, offer_of("x", 9).encode()) + frame(Kind.DATA, b"1")
        )
        settings = Settings(Inbox(tmp_path), Security(), 0.01, lambda *news: told.append(news[2:]))
        Conversation(theirs, "h", settings).run()
    assert told == [(Kind.REFUSED, "lost the sender (it fell silent)")]
    assert list(tmp_path.iterdir()) == []


def test_a_sender_that_hangs_up_midway_can_send_again(receiver):
    with peer_of(receiver) as peer:
        peer.begin("again", DATA, 500)
    wait_until(lambda: "did not store again" in receiver.log(), "the receiver to notice")
    with peer_of(receiver) as peer:
        assert peer.send("again", DATA) is None


def test_a_refusal_comes_before_the_content_and_the_connection_goes_on(receiver):
    (receiver.folder / "taken").write_bytes(b"old")
    with peer_of(receiver) as peer:
        peer.say(Kind.OFFER, offer_of("taken", len(DATA)).encode())
        assert peer.hear()[0] == Kind.REFUSED
        peer.say(Kind.DATA, DATA[:10])
        peer.say(Kind.WITHDRAW)
        assert peer.send("next", DATA) is None
    assert (receiver.folder / "taken").read_bytes() == b"old"


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (b"GET / HTTP/1.1\r\n", "it is not `flowround send`"),
        (protocol.MAGIC + b"\x07", "version 7 of the transfer protocol"),
        (protocol.GREETING + b"\x01\xff\xff\xff\xff", "past the protocol's limit"),
        (protocol.MAGIC + b"\x01" + frame(Kind.OFFER, b"{}"), "its flowround is too old"),
        (OPENING + frame(Kind.DATA), "out of turn"),
        (OPENING + frame(Kind.OFFER, b"[" * 5000), "cannot be read"),
        (OPENING + frame(Kind.OFFER, offer_of("x", -1).encode()), "makes no sense"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_sender_is_hung_up_on_and_the_receiver_lives(receiver, words, complaint):
    with socket.create_connection(("127.0.0.1", receiver.port)) as sock:
        sock.sendall(words)
        wait_until(lambda: complaint in receiver.log(), "the complaint")
    with peer_of(receiver) as peer:
        assert peer.send(complaint, b"alive") is None


def test_a_name_cannot_act_on_the_terminal(receiver):
    with peer_of(receiver) as peer:
        assert peer.send("[red]\x1b[2J\n", b"") is None
    assert "[red]\\x1b[2J\\n\n" in receiver.output()


def test_a_port_in_use_is_an_error_with_a_cure(flowround, receiver):
    done = flowround("receive", receiver.folder, "--listen", receiver.address)
    assert done.returncode == 1
    assert f"cannot listen on {receiver.address} (Address already in use)" in done.stderr


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_stopping_keeps_the_whole_files_and_counts_them(tmp_path, stop):
    with (
        receiving(tmp_path / "inbox", "--json", "--overwrite") as receiver,
        peer_of(receiver) as peer,
    ):
        assert peer.send("whole", b"first") is None
        assert peer.send("whole", DATA) is None
        peer.begin("part", DATA, 500)
        receiver.process.send_signal(stop)
        assert receiver.process.wait(20) == 0
    assert [each.read_bytes() for each in receiver.folder.iterdir()] == [DATA]
    counts = json.loads(receiver.output())
    assert (counts["files"], counts["bytes"]) == (2, len(DATA) + 5)
