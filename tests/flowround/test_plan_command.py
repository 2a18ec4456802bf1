import json
import re

import pytest

from flowround import sender_cli
from flowround_scheduler import summarise
from flowround_tools.reports import schedule_plots
from tests.scheduler.small_instances import instance_of, schedule_of

PLAIN = (
    "id,src,dst,demand,release\na,h1,h3,1,0\nb,h1,h4,1,0\nc,h2,h3,1,0\nd,h2,h3,1,1\ne,h1,h4,1,1\n"
)
REAL = "src,dst,size,start\nh1,h3,250kB,0ms\nh2,h3,0.05 MB,0\nh1,h2,25000,0.02\n"
IMPOSSIBLE = "id,src,dst,demand,release,deadline\na,h1,h3,1,0,1\nb,h2,h3,1,0,1\nc,h4,h3,1,1,1\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, with the given text as flows.csv."""
    monkeypatch.chdir(tmp_path)

    def run(flows, line):
        (tmp_path / "flows.csv").write_text(flows)
        monkeypatch.setattr("sys.argv", ["flowround", *line.split()])
        with pytest.raises(SystemExit) as ending:
            sender_cli.main()
        return ending.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("objective", "field", "least"),
    [("average", "average_response", 1.4), ("max", "max_response", 2)],
)
def test_json_holds_the_optimum_and_its_schedule(run, objective, field, least):
    status, out, _ = run(PLAIN, f"plan flows.csv --algorithm exact --objective {objective} --json")
    result = json.loads(out)
    assert (status, result[field], result["lower_bound"]) == (0, least, least)
    assert (result["extra_capacity"], result["gap"], result["optimal"]) == (0, 0, True)
    assert sorted(entry["id"] for entry in result["schedule"]) == list("abcde")


def test_real_units_give_bytes_and_milliseconds(run):
    line = "plan flows.csv --capacity 20Mbit/s --round 10ms --algorithm exact"
    result = json.loads(run(REAL, f"{line} --json")[1])
    assert result["average_response"] == 16 / 3
    assert result["max_response_ms"] == pytest.approx(130)
    assert [entry["amount"] for entry in result["schedule"]] == [25_000] * 13
    assert "53.33 ms" in run(REAL, line)[1]


def test_groups_are_planned_with_a_bound_on_their_average(run):
    flows = "src,dst,demand,group\nh1,h2,1,a\nh1,h3,1,a\nh1,h4,1,a\nh1,h2,2,\n"
    result = json.loads(run(flows, "plan flows.csv --objective group --json")[1])
    assert (result["average_group_response"], result["lower_bound"]) == (3.5, 3.5)


def test_impossible_deadlines_in_real_units_are_told_in_time_and_not_in_rounds(run):
    flows = "src,dst,size,start,deadline\nh1,h3,200kB,1s,1.1s\nh2,h3,200kB,1s,1.1s\n"
    line = "plan flows.csv --objective deadline --round 10ms --capacity"
    assert "port 'h3' from 1 s to 1.1 s" in run(flows, f"{line} 20Mbit/s")[2]
    assert re.search("needs 160 ms .* has 100 ms", run(flows, f"{line} 10Mbit/s")[2])


def test_impossible_deadlines_name_the_port_and_the_rounds(run):
    status, out, error = run(IMPOSSIBLE, "plan flows.csv --objective deadline --json")
    assert (status, out) == (1, "")
    assert "port 'h3' in rounds 0 and 1" in error


def test_other_objectives_list_the_missed_deadlines(run):
    status, out, _ = run(IMPOSSIBLE, "plan flows.csv")
    assert status == 0
    assert "Late under practical: 'c'." in out


@pytest.mark.parametrize("name", ["s.csv", "s.json"])
def test_verify_accepts_what_plan_saves(run, name):
    run(PLAIN, f"plan flows.csv --output {name}")
    status, out, _ = run(PLAIN, f"verify flows.csv {name} --whole --json")
    assert (status, json.loads(out)["valid"], json.loads(out)["average_response"]) == (0, True, 1.4)


def test_verify_needs_to_be_told_of_extra_capacity(run):
    assert "2 times the capacity" in run(PLAIN, "plan flows.csv --algorithm guaranteed -o s.csv")[1]
    status, out, _ = run(PLAIN, "verify flows.csv s.csv")
    assert status == 1
    assert "ingress of port 'h1' carries 2 in round 0" in out
    assert run(PLAIN, "verify flows.csv s.csv --extra 1")[0] == 0


def test_plan_pipes_into_verify(flowround, tmp_path):
    (tmp_path / "flows.csv").write_text(PLAIN)
    planned = flowround("plan", "flows.csv", "--json", cwd=tmp_path)
    checked = flowround("verify", "flows.csv", "-", input=planned.stdout, cwd=tmp_path)
    assert (checked.returncode, checked.stderr) == (0, "")


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ("--output flows.csv", "is also an input"),
        ("--output s.xlsx", "end the name with .csv or .json"),
        ("--output absent/s.csv", "make the folder absent"),
        ("--plot s.txt", "end the name with .png"),
        ("--time-limit soon", "--time-limit"),
    ],
)
def test_a_bad_option_is_refused_and_loses_nothing(run, tmp_path, options, sentence):
    status, out, error = run(PLAIN, f"plan flows.csv {options}")
    assert (status, out) == (2, "")
    assert sentence in error
    assert (tmp_path / "flows.csv").read_text() == PLAIN


def test_labels_stay_text_in_the_picture(run, tmp_path):
    status, _, error = run(
        "id,src,dst,demand\n$\\x$,$\\y$,[b]東,1\n", "plan flows.csv --plot s.png"
    )
    assert (status, error) == (0, "")
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


SHARED = instance_of([(0, 1, 4, 0), (0, 2, 1, 1)], ingress=2)
OVERLAPPING = schedule_of([(0, 0, 4, 1), (1, 1, 1, 1)])


def test_flows_that_share_a_port_are_stacked():
    ingress, _ = schedule_plots.schedule_figure(SHARED, OVERLAPPING).axes
    boxes = [path.get_extents() for path in ingress.collections[0].get_paths()]
    lower, upper = (box for box in boxes if (box.x0, box.x1) == (1, 2))
    assert upper.y1 == pytest.approx(lower.y0)


def test_too_many_runs_are_drawn_as_load(monkeypatch):
    monkeypatch.setattr(schedule_plots, "MAX_BOXES", 1)
    ingress = schedule_plots.schedule_figure(SHARED, OVERLAPPING).axes[0]
    assert ingress.images[0].get_array().tolist() == [[0.5, 1, 0.5, 0.5]]


def test_the_comparison_draws_each_cdf():
    figure = schedule_plots.response_figure(SHARED, {"mine": summarise(SHARED, OVERLAPPING)})
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[1, 0], [1, 0.5], [4, 1]]
