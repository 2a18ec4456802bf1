"""What following the rounds costs the controller, and whom it credits with a matching."""

import asyncio

from flowround import wire
from flowround_controller.controller import Controller, Sender
from flowround_controller.dashboard import commentary
from flowround_controller.dashboard.commentary import GAP, KEPT_LINES, Commentary
from flowround_controller.engine.events import PlanSolved
from flowround_controller.fabric.load import load_fabric


class Deaf:
    def tell(self, notices):
        pass


def start():
    controller = Controller(load_fabric("small"))
    return controller, Sender(controller, "test", Deaf())


def say(sender, *messages):
    for message in messages:
        sender.say(message)
        sender.controller.settle()


def come_and_go(sender, flows):
    for number in range(flows):
        say(sender, wire.Declare(id=number, src="h1", dst="h2", size=10**9), wire.Cancel(id=number))


def test_nothing_is_written_for_no_follower_and_little_for_one_that_does_not_read(monkeypatch):
    async def follow():
        controller, sender = start()
        rounds = Commentary(controller)
        come_and_go(sender, 5)
        assert controller.on_decided == []
        first = rounds.read(None)
        assert first["next"] == len(first["lines"]) == 1

        come_and_go(sender, KEPT_LINES)
        assert controller.on_decided == []
        late = rounds.read(first["next"])
        assert GAP in late["lines"][-2:]
        assert 100 < len(late["lines"]) < KEPT_LINES

        come_and_go(sender, 1)
        assert "h1 to h2, sends" in rounds.read(late["next"])["lines"][1]
        monkeypatch.setattr(commentary, "LAPSES_AFTER_S", 0.0)
        controller.settle()
        assert controller.on_decided == []

    asyncio.run(follow())


def test_the_lp_is_credited_only_once_its_plan_has_come():
    async def follow():
        controller, sender = start()
        flows = [("h1", "h3", 10**8), ("h1", "h4", 11 * 10**7), ("h2", "h3", 12 * 10**7)]
        for number, (src, dst, size) in enumerate(flows):
            say(sender, wire.Declare(id=number, src=src, dst=dst, size=size, label="ABC"[number]))
        await asyncio.sleep(0.005)
        controller.settle()
        rounds = Commentary(controller)
        before = rounds.read(None)
        solve, _ = controller.engine.planning.planner()
        controller.handle(PlanSolved(solve(controller.engine.planning.request()), 0.0))
        await asyncio.sleep(0.005)
        controller.settle()
        return before["lines"][1:], rounds.read(before["next"])["lines"][1:]

    before, after = asyncio.run(follow())
    assert {line.split(": ")[1] for line in before if "sends" in line} == {
        "chosen by a shortcut, with no LP"
    }
    assert sorted(after) == [
        "  flow 1 (A), h1 to h3, waits, held by the sender",
        "  flow 2 (B), h1 to h4, sends at 18.79 Mbit/s: chosen by the LP",
        "  flow 3 (C), h2 to h3, sends at 18.79 Mbit/s: chosen by the LP",
    ]
