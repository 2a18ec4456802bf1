"""The token and TLS of `receive`."""

import hashlib
import inspect
import os
import socket
import threading

import pytest
import trustme

from flowround.sender_cli.receive import receive
from flowround.transfer import protocol
from flowround.transfer import receiver as receiver_module
from flowround.transfer.inbox import Inbox
from flowround.transfer.protocol import Kind, frame
from flowround.transfer.receiver import Conversation, Settings
from flowround.transfer.security import Security, proof
from tests.flowround.transfer_rig import no_controller, noise, peer_of, receiving, write  # noqa: F401

TOKEN = "the-receiver's-token"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "cert")
    (folder / "token").write_text(f"{TOKEN}\r\n", encoding="utf-8-sig")
    (folder / "wrong").write_text("another")
    return folder


@pytest.fixture(scope="module")
def with_token(keys):
    with receiving(keys / "with_token", "--token-file", keys / "token") as running:
        yield running


@pytest.fixture(scope="module")
def with_tls(keys):
    flags = ["--token-file", keys / "token", "--tls-cert", keys / "cert"]
    with receiving(keys / "with_tls", *flags) as running:
        yield running
        assert "Traceback" not in running.log()


@pytest.mark.parametrize(
    ("receiver", "flags"),
    [
        ("with_token", "--receiver-token-file token --token-file wrong"),
        ("with_token", "--token-file token"),
        ("with_tls", "--receiver-token-file token --ca-file ca"),
    ],
)
def test_a_sender_with_the_keys_is_let_in(flowround, request, keys, tmp_path, receiver, flags):
    receiver = request.getfixturevalue(receiver)
    sizes = (0, 100, 5_000_000)
    for size in sizes:
        write(tmp_path / str(size), size)
    done = flowround("send", tmp_path, "--to", receiver.address, *flags.split(), cwd=keys)
    assert done.returncode == 0, done.stderr
    for size in sizes:
        assert (receiver.folder / tmp_path.name / str(size)).read_bytes() == noise(size)


@pytest.mark.parametrize(
    ("receiver", "flags", "cure"),
    [
        ("with_token", "", "it needs its token"),
        ("with_token", "--receiver-token-file wrong", "the token is wrong"),
        ("with_token", "--token-file token --ca-file ca", "is not trusted"),
        ("with_tls", "--token-file token", "it takes only TLS"),
        ("with_tls", "--token-file token --tls", "is not trusted"),
        ("with_tls", "--ca-file ca", "it needs its token"),
    ],
)
def test_a_sender_without_them_is_told_the_cure(
    flowround, request, keys, tmp_path, receiver, flags, cure
):
    receiver = request.getfixturevalue(receiver)
    write(tmp_path / "file", 10)
    done = flowround("send", tmp_path, "--to", receiver.address, *flags.split(), cwd=keys)
    assert done.returncode == 1
    assert cure in done.stderr
    assert not (receiver.folder / tmp_path.name).exists()


@pytest.fixture(scope="module")
def with_nothing(keys):
    with receiving(keys / "with_nothing") as running:
        yield running


@pytest.fixture(scope="module")
def impostor(keys):
    """It has TLS, and takes files from anybody."""
    with receiving(keys / "impostor", "--tls-cert", keys / "cert") as running:
        yield running


@pytest.mark.parametrize(
    ("receiver", "flags", "refusal"),
    [
        ("with_token", "--token-file token", ""),
        ("with_tls", "--token-file token", ""),
        ("with_token", "--token-file wrong", "the token is wrong"),
        ("impostor", "--token-file token", "did not prove"),
        ("with_nothing", "--token-file token", "does not speak TLS"),
        ("with_nothing", "--token-file token --no-tls", ""),
    ],
)
def test_off_loopback_files_go_by_tls_and_only_to_a_receiver_with_the_token(
    flowround, request, keys, tmp_path, receiver, flags, refusal
):
    receiver = request.getfixturevalue(receiver)
    write(file := tmp_path / tmp_path.name, 100_000)
    # The resolver knows that 127.1 is loopback, and flowround does not.
    done = flowround("send", file, "--to", f"127.1:{receiver.port}", *flags.split(), cwd=keys)
    assert (done.returncode, refusal in done.stderr) == (bool(refusal), True), done.stderr
    assert (receiver.folder / file.name).exists() == (not refusal)


def test_a_file_and_its_new_folder_are_on_the_disk_before_it_is_confirmed(tmp_path, monkeypatch):
    option = inspect.signature(receive).parameters["sync"].default
    flushed, inbox = [], Inbox(tmp_path, sync=option.default)
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.append(os.fstat(descriptor).st_ino))
    with inbox.admit(protocol.Offer(("new", "file"), (0o700, 0o600))) as arrival:
        arrival.publish(hashlib.sha256().digest())
    assert flushed == [(tmp_path / name).stat().st_ino for name in (".", "new/file", "new")]


def test_a_proof_is_good_for_one_connection_only(with_token):
    answers, proofs = [], []
    for _ in range(2):
        with peer_of(with_token) as peer:
            proofs.append(proof(TOKEN, peer.challenge))
            peer.say(Kind.PROOF, proofs[0])
            answers.append(peer.hear()[0])
    assert answers == [Kind.CONTINUE, Kind.REFUSED]


def test_a_sender_that_only_stays_alive_is_not_kept_unadmitted(tmp_path, monkeypatch):
    monkeypatch.setattr(receiver_module, "ADMISSION_S", 0.1)
    ours, theirs = socket.socketpair()
    settings = Settings(Inbox(tmp_path), Security(TOKEN), timeout_s=60, tell=print)
    conversation = threading.Thread(target=Conversation(theirs, "h", settings).run)
    with ours, theirs:
        ours.sendall(protocol.opening(["xxh3"]))
        conversation.start()
        for _ in range(250):
            if conversation.is_alive():
                ours.sendall(frame(Kind.ALIVE))
                conversation.join(0.02)
        assert not conversation.is_alive()


def test_off_loopback_it_takes_a_token_or_the_operators_word(flowround, tmp_path, monkeypatch):
    def asks_for_a_token(host, *flags):
        with receiving(tmp_path / "inbox", *flags, host=host) as running, peer_of(running) as peer:
            return bool(peer.challenge)

    monkeypatch.delenv("FLOWROUND_TOKEN", raising=False)
    done = flowround("receive", tmp_path / "inbox", "--listen", "0.0.0.0:0", timeout=20)
    assert (done.returncode, "--token-file" in done.stderr) == (2, True)
    assert not asks_for_a_token("0.0.0.0", "--allow-anyone")
    monkeypatch.setenv("FLOWROUND_TOKEN", "the-controller's")
    assert asks_for_a_token("0.0.0.0")
    assert not asks_for_a_token("127.0.0.1")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("receive inbox --tls-cert ca", "ca cannot be used for TLS"),
        ("receive inbox --tls-key cert", "needs --tls-cert"),
        ("receive inbox --token-file missing", "missing cannot be read"),
        ("send ca --to 127.0.0.1 --ca-file token", "token cannot be used for TLS"),
    ],
)
def test_an_unusable_key_is_bad_input(flowround, keys, command, words):
    done = flowround(*command.split(), cwd=keys)
    assert done.returncode == 2
    assert words in done.stderr
