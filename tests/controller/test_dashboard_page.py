"""The live page in Chromium, against a running controller."""

import signal
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from flowround.sender_cli.table import Table
from flowround_controller.trial.comparison import Change
from flowround_tools.reports.rendering import Bar, Bars, write_page
from tests.controller.browser import open_chromium
from tests.loopback import FABRIC, LoopbackController

pytestmark = pytest.mark.browser

TOKEN = "a+b/c=%d"
MARKUP = "<img src=x onerror=alert(1)>"
WIDE = "capacity: 1Gbit/s\nswitches:\n  s1:\n    ports:\n" + "".join(
    f"      {n}: {{host: h{n}}}\n" for n in range(1, 151)
)
LEAF_SPINE = "capacity: 1Gbit/s\nleaf_spine: {leaves: 10, spines: 4, hosts_per_leaf: 15}\n"
BOXES = "all => all.map(one => one.getBoundingClientRect().toJSON())"


@pytest.fixture(scope="module")
def browser():
    with open_chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    running = LoopbackController(tmp_path_factory.mktemp("page"), token=TOKEN)
    yield running
    running.kill()


@pytest.fixture
def page(browser, controller):
    """Fails the test on a script error, a breach of the page's policy or an outside request."""
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    faults, addresses = [], []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
    page.on("request", lambda request: addresses.append(request.url))
    yield page
    page.unroute_all(behavior="ignoreErrors")
    page.close()
    assert faults == []
    assert all(url.startswith(controller.url + "/") and "token=" not in url for url in addresses)


def show(page, controller, fabric=FABRIC):
    controller.fabric_file.write_text(fabric)
    controller.http.post("/v1/reload").raise_for_status()
    page.goto(f"{controller.url}/#token={quote(TOKEN)}")
    expect(page.locator("#connection")).to_have_text("Live")


def declare(controller, src, dst, size, **more):
    answer = controller.http.post("/v1/flows", json={"src": src, "dst": dst, "size": size, **more})
    return f"/v1/flows/{answer.raise_for_status().json()['id']}"


def test_a_token_in_the_address_is_used_removed_and_kept_for_the_tab(page, controller):
    show(page, controller)
    assert page.url == controller.url + "/"
    page.reload()
    expect(page.locator("#fabric .port text")).to_have_text(["h1", "h2", "h3", "h4"])


def test_without_the_token_the_page_asks_until_it_gets_the_right_one(page, controller):
    page.goto(controller.url)
    expect(page.locator("#sign-in")).to_be_visible()
    expect(page.locator("#refusal")).to_be_hidden()
    page.get_by_label("Token").fill("wr\u014dng")
    page.keyboard.press("Enter")
    expect(page.locator("#refusal")).to_be_visible()
    expect(page.locator("main")).to_be_hidden()
    page.get_by_label("Token").fill(TOKEN)
    page.keyboard.press("Enter")
    expect(page.locator("main")).to_be_visible()
    expect(page.locator("#sign-in")).to_be_hidden()


def test_a_flow_is_shown_from_its_grant_to_its_response_with_its_labels_as_text(page, controller):
    # A round that lasts, so that the page is sure to see it.
    show(page, controller, "round: 10s\n" + FABRIC.replace("h2", f'"{MARKUP}"'))
    flow = declare(controller, "h1", MARKUP, 10**9, label="<b>backup</b>", group="<i>job")
    expect(page.locator("#flows td.label")).to_have_text(
        ["<b>backup</b>group <i>job", "h1", MARKUP]
    )
    expect(page.locator("#groups td.label")).to_have_text(["<i>job"])
    expect(page.locator("#matching .pair title")).to_contain_text(f"h1 to {MARKUP}")
    controller.http.post(f"{flow}/finish").raise_for_status()
    expect(page.locator("#responses .response title")).to_contain_text("</b> (group <i>job): h1 to")
    expect(page.locator("#flows")).to_have_text("No flow is under way.")
    assert page.locator("main img, #flows b, main i").count() == 0


@pytest.mark.parametrize(("fabric", "wires"), [(WIDE, 0), (LEAF_SPINE, 40)], ids=["one", "many"])
def test_each_of_150_ports_has_a_whole_label_and_a_place_of_its_own(
    page, controller, fabric, wires
):
    show(page, controller, "round: 10s\n" + fabric)
    expect(page.locator("#fabric .port text")).to_have_text([f"h{n}" for n in range(1, 151)])
    expect(page.locator("#fabric .wire")).to_have_count(wires)
    expect(page.locator("#use figure")).to_have_count(150 + wires)
    expect(page.locator("#matching li")).to_have_count(150)
    cells = page.locator("#fabric .port").evaluate_all(BOXES)
    for place, one in enumerate(cells):
        assert 0 < one["left"] < one["right"] < 1280
        assert not any(
            abs(one["x"] - other["x"]) < one["width"] and abs(one["y"] - other["y"]) < one["height"]
            for other in cells[:place]
        )


def test_a_port_a_link_and_the_filter_find_flows_past_the_200_listed(page, controller):
    show(page, controller, "round: 10s\n" + LEAF_SPINE)
    flows = [declare(controller, "h1", "h2", 10**11 + n) for n in range(205)]
    flows += [declare(controller, "h1", "h20", 10**12, label="newest")]
    flows += [declare(controller, "h31", "h50", 10**12, label="far")]
    names, matching = page.locator("#flows [data-heading=Flow]"), page.locator("#matching")
    expect(page.locator("#flows")).to_contain_text("These are 200 of 207")
    page.locator("#fabric [data-port=h20]").click()
    expect(names).to_have_text(["newestdeclared"])
    expect(names).to_be_in_viewport()

    [path] = [f["path"] for f in controller.status()["flows"] if f["label"] == "far"]
    page.locator(f'#fabric [data-port="{path[0]}"]').press("Enter")
    expect(names).to_have_text(["fardeclared"])
    expect(page.locator("#heading")).to_contain_text("Flows on leaf3\u2013spine")
    page.get_by_text("Show all").click()
    page.get_by_label("Filter by name").fill("NEWEST")
    expect(names).to_have_text(["newestdeclared"])
    expect(matching).to_contain_text("granted to")
    for flow in flows:
        controller.http.delete(flow).raise_for_status()


def test_the_colours_follow_the_system(page, controller):
    show(page, controller)
    expect(page.locator("html")).to_have_css("background-color", "rgb(243, 245, 248)")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("html")).to_have_css("background-color", "rgb(13, 18, 24)")


def test_the_page_says_what_is_wrong_and_when_the_controller_is_away(page, controller):
    show(page, controller)
    expect(page.locator("#problems")).to_contain_text("Switch s1 is not connected.")
    expect(page.locator("#switches tbody td").nth(1)).to_have_text("not connected")
    expect(page.locator("#role")).to_have_text("Active")
    controller.fabric_file.write_text(FABRIC + "polcy: lp\n")
    controller.process.send_signal(signal.SIGHUP)
    expect(page.locator("#problems")).to_contain_text("polcy")

    controller.kill()
    expect(page.locator("#outage")).to_contain_text("The controller is unreachable.")
    controller.fabric_file.write_text(FABRIC)
    controller.start()
    expect(page.locator("#outage")).to_be_hidden()
    expect(page.locator("#problems")).not_to_contain_text("polcy")


def hosts_named(pattern, count):
    ports = "".join(f"      {n}: {{host: {pattern.format(n)}}}\n" for n in range(1, count + 1))
    return f"capacity: 1Gbit/s\nswitches:\n  s1:\n    ports:\n{ports}"


def alter_status(page, alter):
    """For states that take a switch, or a long time, to bring about."""

    def answer(route):
        status = route.fetch().json()
        alter(status)
        route.fulfill(json=status)

    page.route("**/v1/status?*", answer)


def test_with_no_switch_the_page_gives_the_command_and_claims_no_measurement(page, controller):
    show(page, controller)
    address = f"127.0.0.1:{controller.openflow_port}"
    command = f"sudo flowround attach BRIDGE --openflow {address}"
    expect(page.locator("#advice code")).to_have_text(command)
    expect(page.locator("#use figcaption span")).to_have_text(["unknown"] * 4)
    expect(page.locator("#figures .value").nth(1)).to_have_text("unknown")


def test_the_mode_follows_a_reload(page, controller):
    show(page, controller)
    expect(page.locator("#mode")).to_have_text("Scheduling")
    show(page, controller, "mode: watch\n" + FABRIC)
    expect(page.locator("#mode")).to_have_text("Watching only")
    expect(page.locator("#advice code")).to_contain_text("--watch-only")
    flow = declare(controller, "h1", "h2", 10**9)
    expect(page.locator("#flows [data-heading=State]")).to_have_text("unscheduled")
    controller.http.delete(flow).raise_for_status()
    show(page, controller, "mode: trial\ntrial: {period: 1s}\n" + FABRIC)
    expect(page.locator("#figures")).to_contain_text("too early0 of 5 pairs of periods")
    expect(page.locator("#mode")).to_have_text("Trial: watching now")
    expect(page.locator("#mode")).to_have_text("Trial: scheduling now")


def test_a_trials_result_and_a_failing_solver_are_told_as_they_are(page, controller):
    def alter(status):
        status["trial"]["mean"] = Change(0.1, 0.07, 0.6, 0.8).as_json()
        status["solver"]["state"], status["planned_share"] = "failing", 1.0
        status["scheduled_share"] = 0.42

    alter_status(page, alter)
    show(page, controller, "mode: trial\n" + FABRIC)
    figures = page.locator("#figures")
    expect(figures).to_contain_text("30% fastermean response \u221240% to \u221220%")
    expect(figures).to_contain_text("Scheduled42%")
    expect(figures).to_contain_text("failingflows go by a shortcut")
    expect(figures).not_to_contain_text("100%")


def test_on_a_phone_a_flows_wait_and_state_are_in_view_and_then_its_cancelling(page, controller):
    page.set_viewport_size({"width": 390, "height": 800})
    show(page, controller, hosts_named("compute-{:02}", 4))
    flow = declare(controller, "compute-01", "compute-02", 10**9, label="backup", group="nightly")
    expect(page.locator("#flows td")).to_have_count(7)
    for heading in ("Rate", "Age", "State"):
        [cell] = page.locator(f"#flows [data-heading={heading}]").evaluate_all(BOXES)
        assert 0 < cell["left"] < cell["right"] < 390
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    controller.http.delete(flow).raise_for_status()
    expect(page.locator("#responses .cancelled title").last).to_contain_text("1 GB, cancelled")


@pytest.mark.parametrize("pattern", ["compute-{:02}", "production-compute-{:02}.rack.example.org"])
def test_long_names_stay_apart_the_busiest_are_first_and_a_filter_finds_one(
    page, controller, pattern
):
    def alter(status):
        for port in status["ports"]:
            port["measured"] = True
        status["ports"][busy]["egress_used_bps"] = 9e8

    busy = 9
    alter_status(page, alter)
    show(page, controller, hosts_named(pattern, 64))
    labels, captions = page.locator("#fabric .port text"), page.locator("#use bdi")
    expect(labels).to_have_count(64)
    assert all(f"{n:02}" in text for n, text in enumerate(labels.all_text_contents(), 1))
    expect(captions.first).to_have_text(pattern.format(10))
    busy = 40
    expect(captions.first).to_have_text(pattern.format(41))
    expect(captions.nth(1)).to_have_text(pattern.format(1))
    assert captions.evaluate_all("all => all.every(one => one.scrollWidth <= one.clientWidth)")
    page.get_by_label("Filter by name").fill("COMPUTE-07")
    expect(captions).to_have_text([pattern.format(7)])
    expect(page.locator("#fabric .note")).to_have_text("The filter leaves 1 of 64 host ports.")


def test_on_a_phone_a_reports_table_keeps_its_words_whole_and_in_view(browser, tmp_path):
    columns = ["Flow", "From", "To", "Size", "Release", "lp", "srpt", "fair"]
    row = ["backup-17", "compute-01", "compute-02", "12.5 MB", "1,200", "41", "36", "1,070"]
    parts = [
        Table("Flows", columns, [row], text_columns=range(3)),
        Bars("Gain", [Bar("All", -0.4, 0.1)]),
    ]
    write_page(tmp_path / "report.html", "Report", parts)
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto((tmp_path / "report.html").as_uri())
    cells = page.locator("td, .bars > *").evaluate_all(BOXES)
    page.close()
    assert len(cells) == 11
    assert all(cell["right"] <= 390 and cell["height"] < 60 for cell in cells)
