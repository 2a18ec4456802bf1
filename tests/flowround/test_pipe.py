import os
import socket
import subprocess

import pytest

from flowround.transfer.pipe import find_route
from tests.flowround.transfer_rig import dead_address, noise, started

DATA = noise(300_000)


@pytest.fixture
def pipe():
    """The command's first words, with no controller to be reached."""
    with dead_address() as controller:
        yield ["pipe", "--to", "127.0.0.2:22", "--controller", controller]


@pytest.mark.parametrize("size", [0, 1000, len(DATA), 10**9])
def test_all_input_is_copied_and_a_wrong_size_is_reported(flowround, pipe, size):
    done = flowround(*pipe, "--size", size, input=DATA, text=False)
    assert (done.returncode, done.stdout) == (0, DATA)
    assert b"warning: No controller" in done.stderr
    report = f"had 300,000 bytes, not the {size:,} expected".encode()
    assert (report in done.stderr) == (size != len(DATA))


def test_a_file_needs_no_size_and_a_stream_does(flowround, pipe, tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    with (tmp_path / "file").open("rb", 0) as file:
        file.seek(100)
        done = flowround(*pipe, stdin=file, text=False)
    assert done.stdout == DATA[100:]
    assert b"expected" not in done.stderr

    done = flowround(*pipe, input="stream")
    assert (done.returncode, done.stdout) == (2, "")
    assert "--size" in done.stderr


def test_input_is_passed_on_as_it_comes_even_if_the_pipes_do_not_block(pipe):
    (its_input, our_output), (our_input, its_output) = os.pipe(), os.pipe()
    os.set_blocking(its_input, False)
    os.set_blocking(its_output, False)
    with (
        started(*pipe, "--size", "100kB", stdin=its_input, stdout=its_output) as process,
        os.fdopen(our_input, "rb") as output,
    ):
        os.close(its_input)
        os.close(its_output)
        with os.fdopen(our_output, "wb", 0) as feed:
            feed.write(DATA[:5])
            assert output.read(5) == DATA[:5]
            feed.write(DATA[5:100_000])
        assert output.read() == DATA[5:100_000]
        assert process.wait(20) == 0


def test_a_reader_that_leaves_is_an_error(pipe):
    with started(*pipe, "--size", "1MB", stdin=subprocess.PIPE) as process:
        process.stdout.close()
        errors = process.communicate(DATA, timeout=20)[1].decode()
    assert process.returncode == 1
    assert errors.splitlines()[-1].startswith("error: the next program stopped reading")


def test_the_source_is_the_address_toward_the_destination():
    for port in (22, 0):
        assert find_route("127.0.0.2", port) == ("127.0.0.1", "127.0.0.2")


def test_a_name_that_does_not_resolve_is_left_to_the_controller(monkeypatch):
    def unknown(*_, **__):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    assert find_route("h2", 0) == (socket.gethostname(), "h2")
