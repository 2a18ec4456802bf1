import json

import pytest

from flowround_scheduler.online.registry import SHIPPED
from flowround_tools.cli.simulate import LONG_TRACE_FLOWS


@pytest.fixture
def flows(tmp_path):
    path = tmp_path / "flows.csv"
    path.write_text("id,src,dst,demand,release\na,h1,h3,3,0\nb,h1,h4,4,0\nc,h2,h3,5,0\n")
    return path


def result_of(process):
    assert (process.returncode, process.stderr) == (0, "")
    return json.loads(process.stdout)


def test_lp_is_the_default_and_lists_its_schedule(flowround, flows):
    result = result_of(flowround("simulate", flows, "--json", "--schedule"))
    assert (result["policy"], result["max_response"]) == ("lp", 8)
    assert result["lower_bound"] <= result["average_response"] == pytest.approx(17 / 3)
    assert [entry["round"] for entry in result["schedule"] if entry["id"] == "a"] == [5, 6, 7]


def test_several_policies_are_compared_and_drawn(flowround, flows, tmp_path):
    picture = tmp_path / "responses.svg"
    options = ("-p", "srpt, fifo", "-p", "all", "--no-bound", "--plot", picture, "--json")
    result = result_of(flowround("simulate", flows, *options))
    assert list(result["policies"])[:3] == ["srpt", "fifo", "lp"]
    assert set(result["policies"]) >= set(SHIPPED)
    assert result["policies"]["srpt"]["average_response"] == 6
    assert result["lower_bound"] is None
    assert "<svg" in picture.read_text()


def test_the_promise_shortens_the_worst_time_over_fair(flowround, tmp_path):
    flows = tmp_path / "starved.csv"
    stream = [f"b,c,250kB,{step / 10}" for step in range(80)]
    flows.write_text("\n".join(["src,dst,size,start", "a,c,750kB,0", *stream]))
    options = ("simulate", flows, "--capacity", "20Mbit/s", "--no-bound", "--json")
    bare = result_of(flowround(*options, "-p", "lp,fair"))["policies"]
    assert (bare["fair"]["worst_over_fair"], bare["lp"]["past_promise"]) == (1, 1)
    promised = result_of(flowround(*options, "--promise", "--hide-sizes"))
    assert promised["past_promise"] == 0
    assert promised["worst_over_fair"] < bare["lp"]["worst_over_fair"]


def test_a_saved_schedule_passes_verify(flowround, flows, tmp_path):
    saved = tmp_path / "schedule.csv"
    assert flowround("simulate", flows, "--policy", "fair", "--output", saved).returncode == 0
    assert flowround("verify", flows, saved).returncode == 0


def test_each_missed_deadline_is_named(flowround, flows):
    flows.write_text("id,src,dst,size,start,deadline\nkept,a,b,25kB,0,10ms\nlost,c,b,1MB,0,20ms\n")
    process = flowround("simulate", flows, "--capacity", "20Mbit/s", "--round", "10ms")
    assert process.returncode == 0
    assert "Late under lp: 'lost'." in process.stdout


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        (["--policy", "sprt"], "Did you mean 'srpt'?"),
        (["--schedule"], "add --json"),
        (["--policy", "lp,srpt", "--output", "schedule.csv"], "name one policy"),
    ],
)
def test_a_bad_option_is_a_sentence(flowround, flows, options, cure):
    process = flowround("simulate", flows, *options, cwd=flows.parent)
    assert (process.returncode, process.stdout) == (2, "")
    assert cure in process.stderr


def test_groups_are_planned_measured_and_shown(flowround, flows, tmp_path):
    many = "".join(f"m{n},h{n},z,100kB,<shuffle>\n" for n in range(5))
    flows.write_text(f"id,src,dst,size,group\n{many}lone,h9,z,150kB,\n")
    page = tmp_path / "report.html"
    options = ("--capacity", "20Mbit/s", "--round", "10ms", "--objective", "group", "--json")
    result = result_of(flowround("simulate", flows, "-p", "lp,srpt", "--report", page, *options))
    lp, srpt = result["policies"].values()
    assert (lp["average_group_response"], srpt["average_group_response"]) == (16, 23)
    assert lp["average_group_response_ms"] == pytest.approx(160)
    assert lp["gap"] == pytest.approx(16 / result["lower_bound"] - 1)
    assert "&lt;shuffle&gt;" in page.read_text()


def test_times_are_printed_in_a_unit_that_shows_them(flowround, flows):
    flows.write_text("id,src,dst,size\na,h1,h2,5000B\n")
    options = ("--capacity", "100Gbit/s", "--round", "100ns", "-p", "srpt", "--no-bound")
    assert "400 ns" in flowround("simulate", flows, *options).stdout


def test_pictures_and_the_page_keep_times_apart_in_real_units(flowround, flows, tmp_path):
    flows.write_text("id,src,dst,size\na,h1,h3,5MB\nb,h2,h3,4MB\n")
    options = (flows, "--capacity", "1Gbit/s", "--round", "1ms", "--no-bound", "--plot")
    flowround("simulate", *options, tmp_path / "one.svg", "-p", "srpt")
    picture = (tmp_path / "one.svg").read_text()
    assert "average response 52 ms, maximum 72 ms" in picture
    assert "Time (ms), in rounds of 1 ms" in picture
    page = tmp_path / "page.html"
    flowround("simulate", *options, tmp_path / "two.svg", "-p", "srpt,fifo", "--report", page)
    legend = (tmp_path / "two.svg").read_text()
    assert "srpt (average 52 ms)" in legend
    assert "fifo (average 56 ms)" in legend
    assert 'data-heading="fifo">40 ms<' in page.read_text()


def test_a_long_trace_gets_its_bound_from_another_process(flowround, flows):
    rows = "".join(f"f{n},h1,h2,2,{3 * n}\n" for n in range(LONG_TRACE_FLOWS))
    flows.write_text(f"id,src,dst,demand,release\n{rows}")
    result = result_of(flowround("simulate", flows, "--policy", "srpt", "--json"))
    assert result["lower_bound"] == result["average_response"] == 2


def test_slowdown_is_given_in_all_by_size_and_for_each_flow(flowround, flows, tmp_path):
    table, picture = tmp_path / "each.csv", tmp_path / "sizes.svg"
    options = ("-p", "srpt,fifo", "--by-size", "--per-flow", table, "--plot", picture, "--json")
    srpt = result_of(flowround("simulate", flows, *options, "--no-bound"))["policies"]["srpt"]
    assert srpt["average_slowdown"] == pytest.approx((3 / 3 + 7 / 4 + 8 / 5) / 3)
    assert [(size["up_to"], size["flows"]) for size in srpt["by_size"]] == [(3, 1), (10, 2)]
    lines = table.read_text().splitlines()
    assert lines[0] == "policy,id,src,dst,demand,release,response,slowdown"
    assert (len(lines), lines[2]) == (7, "srpt,b,h1,h4,4,0,7,1.75")
    assert "Slowdown by flow size" in picture.read_text()


def test_a_report_on_weighted_flows_names_the_winner_and_explains_itself(flowround, flows):
    flows.write_text("src,dst,size,weight\na,z,100kB,1\nb,z,200kB,9\n")
    options = ("--capacity", "20Mbit/s", "-p", "fifo,srpt", "--report", "page.html", "--json")
    result = result_of(flowround("simulate", flows, *options, cwd=flows.parent))
    srpt = result["policies"]["srpt"]
    assert (srpt["average_response_ms"], srpt["weighted_response_ms"]) == pytest.approx((100, 84))
    assert srpt["gap"] == pytest.approx(0, abs=1e-6)
    page = (flows.parent / "page.html").read_text()
    assert "Lowest weighted average response: srpt, 25.0% below fifo." in page
    assert "ports of 20 Mbit/s" in page
    assert "Gap is how far" in page
