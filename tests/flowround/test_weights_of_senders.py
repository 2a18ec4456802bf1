"""`send`, `pipe` and the relay pass a weight on to the controller."""

import csv
import socket

import pytest

from flowround.programs import wait_until
from tests.flowround.relay_rig import OK, both_ends, passes, relaying
from tests.flowround.transfer_rig import receiving, write
from tests.loopback import LoopbackController


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")
    running = LoopbackController(folder, flags=["--record", folder / "flows.csv"])

    def weights(*groups):
        def by_group():
            with (folder / "flows.csv").open() as lines:
                return {row["group"]: row["weight"] for row in csv.DictReader(lines)}

        wait_until(lambda: by_group().keys() >= set(groups), "the flows to be recorded")
        return [float(by_group()[group] or 1) for group in groups]

    running.weights = weights
    yield running
    running.kill()


def test_send_and_pipe_declare_their_weights(flowround, controller, tmp_path):
    file, at = write(tmp_path / "file", 100_000), ["--controller", controller.url]
    with receiving(tmp_path / "inbox", host="127.0.0.2") as receiver:
        flowround("send", file, "--to", receiver.address, "--group", "s", "--weight", 2.5, *at)
    flowround(
        "pipe",
        "--to",
        "h2",
        "--from",
        "h1",
        "--size",
        4,
        "--group",
        "p",
        "--weight",
        0.1,
        *at,
        input="text",
    )
    assert controller.weights("s", "p") == [2.5, 0.1]


@pytest.mark.parametrize("weight", ["0", "nan", "1001"])
def test_a_weight_out_of_range_is_bad_input(flowround, weight):
    done = flowround("send", __file__, "--to", "127.0.0.1:1", "--weight", weight)
    assert (done.returncode, "0.001 to 1000" in done.stderr) == (2, True)


@pytest.mark.parametrize(("header", "obeyed"), [("Flowround-Weight", 10), (None, 1)])
def test_the_relay_takes_a_weight_from_the_request_only_if_told_to(
    controller, tmp_path, header, obeyed
):
    values = {f"{header}{value}": value for value in ("10", "nan", "-1", "1e9", "heavy")}
    with socket.create_server(("127.0.0.1", 0)) as server:
        to, flags = (
            f"127.0.0.1:{server.getsockname()[1]}",
            ["--weight-header", header] * bool(header),
        )
        with (
            relaying(tmp_path / "log", to, controller.url, *flags, host="127.0.0.2") as relay,
            both_ends(relay, server) as (near, far),
        ):
            for group, value in values.items():
                head = f"GET / HTTP/1.1\r\nFlowround-Group: g{group}\r\nflowround-weight: {value}"
                assert passes(f"{head}\r\n\r\n".encode(), near, far)
                assert passes(OK + b"Content-Length: 2\r\n\r\nok", far, near)
            assert controller.weights(*(f"g{group}" for group in values)) == [obeyed, 1, 1, 1, 1]
