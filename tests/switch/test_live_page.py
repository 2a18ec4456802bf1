"""The live page in Chromium, and `status --follow`, with real flows through Open vSwitch."""

import re
import signal
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from flowround.client import Client
from flowround.programs import wait_until
from flowround_lab.controller_process import API_HOST
from tests.controller.browser import open_chromium
from tests.switch.traffic import ENDLESS, Blast, Transfer, fabric, flow_rules


@pytest.mark.browser
def test_the_page_says_who_fills_a_port_who_waits_and_what_is_unscheduled(start_lab):
    services = "services: {all: {ports: [1024-65535]}, web: {ports: [80]}}"
    top = f"capacity: 20Mbit/s\nobserve: true\n{services}"
    lab = start_lab(fabric("", "", "", "", top=top))
    assert lab.net.unreachable() == []
    with open_chromium(API_HOST) as browser, Client() as client:
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        page.goto(f"{lab.controller.url}/#token={lab.controller.environment['FLOWROUND_TOKEN']}")
        states, rates = (page.locator(f"#flows [data-heading={h}]") for h in ("State", "Rate"))
        share = page.locator("#figures .value").nth(3)

        cancelled = Transfer(lab, "h1", "h2", ENDLESS, client)
        wait_until(lambda: cancelled.received > 4_000_000, "the first flow to get going")
        assert cancelled.stops_whole()
        expect(page.locator("#flows")).to_have_text("No flow is under way.")
        assert int(share.text_content().rstrip("%")) >= 90

        large = Transfer(lab, "h1", "h3", 2 * ENDLESS, client)
        small = Transfer(lab, "h2", "h3", ENDLESS, client)
        with Blast(lab, "h4", "h1", 5e6):
            expect(states).to_contain_text(["sending", "unscheduled", "waiting"])
            expect(rates).to_have_text(
                [
                    re.compile(r"^1[5-9].* Mbit"),
                    re.compile(r"^[45].* Mbit"),
                    re.compile(r"0 bit|kbit"),
                ]
            )
            assert page.locator("#flows tbody tr").last.bounding_box()["y"] < 650

            page.locator("#fabric [data-port=h3]").click()
            sources = page.locator("#flows [data-heading=From]")
            expect(sources).to_have_text([f"h210.0.0.2:{small.port}", f"h110.0.0.1:{large.port}"])
            expect(page.locator("#counts")).to_have_text("1 sending · 1 waiting")
            arriving = page.locator("#chosen p").last
            full = r"^(9\d|10\d)% of 20 Mbit/s, [\d.]+ k?bit/s unscheduled"
            expect(arriving).to_have_text(re.compile(full))

            totals = page.locator("#services tbody tr")
            expect(totals.first).to_have_text(re.compile(r"^all1[6-9].* Mbit/s11"))
            expect(totals.nth(1)).to_contain_text("matched nothing yet")

            page.locator("#use [data-port=h1]").click()
            expect(arriving).to_have_text(re.compile(r"^2\d% .*, [45][\d.]* Mbit/s unscheduled"))
            expect(page.locator("#flows [data-heading=Flow]").first).to_have_text("allobserved")
        large.stop()
        small.stop()


def test_following_tells_each_matching_and_the_rules_and_meters_that_it_changed(
    start_lab, tmp_path, flowround
):
    def told(words):
        wait_until(lambda: re.search(words, output.read_text()), words, 10)

    lab, output = start_lab(fabric("", "", "")), tmp_path / "rounds.txt"
    assert lab.net.unreachable() == []
    command = [sys.executable, "-m", "flowround", "status", "--follow"]
    with output.open("w") as file, subprocess.Popen(command, stdout=file) as follower:
        try:
            told("no flow wants a turn")
            with Client() as client:
                large = Transfer(lab, "h1", "h3", 2 * ENDLESS, client)
                told("flow 1, h1 to h3, sends at 18.* Mbit/s: nobody else wants its ports")
                small = Transfer(lab, "h2", "h3", ENDLESS, client)
                told("flow 2, h2 to h3, sends .*\n  flow 1, h1 to h3, waits, held by the sender")
                told("s1: add a hold meter of .* for flow 1\n.*rule of flow 1: packets meet")
                wait_until(lambda: "meter:" in flow_rules(lab).get(large.port, ""), "that meter")
                assert small.stops_whole()
                told(
                    "change the rule of flow 1: packets pass\n  s1: delete the hold meter of flow 1"
                )
                assert large.stops_whole()
            told("s1: delete the rule of flow 1")

            for src in ("h1", "h2"):
                request = ("request", src, "h3", "--size", "2MB")
                assert flowround(*request).returncode == 0
            assert flowround("status").stdout.count("awaits its traffic") == 2
            for transfer in [Transfer(lab, src, "h3", 2_000_000) for src in ("h1", "h2")]:
                assert transfer.arrives_whole()
            told(r"to h3, waits, held by the switch\n(.*\n)*  s1: add a hold meter")
            assert lab.controller.status()["scheduled_share"] > 0.85
        finally:
            follower.send_signal(signal.SIGINT)
            print(output.read_text())
    assert follower.returncode == 0
