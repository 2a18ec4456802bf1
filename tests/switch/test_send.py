from benchmarks.lab_send import SIZES, finish, start_receiver, start_sends
from flowround.programs import wait_until


def test_three_sends_arrive_intact_and_smallest_first(start_lab, tmp_path):
    lab = start_lab("small")
    receiver = start_receiver(lab, tmp_path / "inbox")
    largest_first = dict(reversed(SIZES.items()))

    results = [finish(sender) for sender in start_sends(lab, tmp_path, largest_first)]

    assert [(flow["scheduled"], warnings) for flow, warnings in results] == [(True, "")] * 3
    assert [receiver.stdout.readline().split()[-1] for _ in SIZES] == ["h1", "h2", "h3"]
    for host in SIZES:
        assert (tmp_path / "inbox" / host).read_bytes() == (tmp_path / host).read_bytes()


def test_sends_finish_as_plain_tcp_when_the_controller_is_killed(start_lab, tmp_path):
    """By then one flow is in the round, and the other is waiting."""
    lab = start_lab("small")
    start_receiver(lab, tmp_path / "inbox")
    senders = start_sends(lab, tmp_path, {"h1": 500_000, "h2": 2_000_000, "h3": 2_500_000})
    wait_until((tmp_path / "inbox/h1").exists, "the first file")

    lab.controller.kill()

    for host, sender in zip(("h2", "h3"), senders[1:], strict=True):
        flow, warnings = finish(sender)
        assert not flow["scheduled"]
        assert "warning: Lost the controller" in warnings
        assert (tmp_path / "inbox" / host).read_bytes() == (tmp_path / host).read_bytes()
    finish(senders[0])
