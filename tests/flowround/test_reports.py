import base64
import json
from html.parser import HTMLParser

import pytest

from flowround_controller.fabric.load import load_fabric
from flowround_lab.experiment import Grant, Run, Setup
from flowround_lab.layout import lay_out
from flowround_lab.traffic.outcomes import Outcome
from flowround_scheduler.errors import InputError
from flowround_scheduler.workloads import Flow
from flowround_tools.cli.study_options import check_destinations
from flowround_tools.reports.demo_plots import demo_figure
from flowround_tools.reports.demo_summary import page_parts
from flowround_tools.reports.rendering import Picture, write_page

MARKUP = "<script>alert(1)</script>$x^$"


class Page(HTMLParser):
    """Reads a report, which must hold no script and point to nothing outside itself."""

    def __init__(self, path):
        super().__init__()
        self.rows, self.pictures, self.text, self._in_cell = [], [], "", False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        assert tag not in ("script", "link", "a", "b")
        self._in_cell = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])
        if self._in_cell:
            self.rows[-1].append("")
        if tag == "img":
            data = dict(attrs)["src"].removeprefix("data:image/png;base64,")
            assert base64.b64decode(data, validate=True).startswith(b"\x89PNG")
            self.pictures.append(dict(attrs)["alt"])

    def handle_endtag(self, tag):
        self._in_cell = False

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data


def test_simulate_reports_its_figures_and_plots_with_labels_as_text(flowround, tmp_path):
    flows, report = tmp_path / "<b>flows.csv", tmp_path / "report.html"
    flows.write_text(f"id,src,dst,demand,release\n{MARKUP},a,x,3,0\nshort,<b>,x,1,1\n")
    done = flowround("simulate", flows, "-p", "srpt,fifo", "--json", "--report", report)
    assert json.loads(done.stdout)["policies"]["fifo"]["average_response"] == 3
    page = Page(report)
    assert "<b>flows.csv under srpt, fifo" in page.text
    assert [row[:2] for row in page.rows[1:3]] == [["srpt", "2.500"], ["fifo", "3.000"]]
    assert [MARKUP, "a", "x", "3", "0", "4", "3"] in page.rows
    assert page.pictures[1:] == ["The schedule of srpt", "The schedule of fifo"]


def test_the_demo_reports_both_runs_and_the_flows_that_failed(tmp_path):
    small, large = Flow("small", "h1", "h2", 2_000, 0.0), Flow(MARKUP, "h3", "h2", 10**6, 0.0)
    measured = {"planned_share": 0.5, "rounds": 100, "late_rounds": 1}
    measured |= {"unscheduled": 0, "controller_cores": 0.1, "meter_drops": 0}
    runs = {
        "tcp": Run(Setup("tcp"), [Outcome(small, 0.04), Outcome(large, 1.0, "reset")]),
        "flowround": Run(
            Setup("declared"),
            [Outcome(small, 0.01), Outcome(large, 0.5)],
            stolen_share=0.4,
            measured=measured,
        ),
    }
    picture = Picture("Both", demo_figure(lay_out(load_fabric("small")), runs, "two flows"))
    write_page(tmp_path / "demo.html", "two flows", page_parts(runs, picture))
    page = Page(tmp_path / "demo.html")
    assert ["Flows completed", "1 of 2", "2 of 2", ""] in page.rows
    assert ["1 kB to 10 kB", "1", "40.0 ms", "10.0 ms", "0.25"] in page.rows
    assert [MARKUP, "reset"] in page.rows
    assert "the machine lost 40% of its time" in page.text
    assert len(page.pictures) == 1


def test_the_demos_picture_shows_jobs_where_there_are_any():
    flows = [Flow(str(n), f"h{n + 2}", "h1", 10**6, n // 2, group=f"job{n // 2}") for n in range(4)]
    runs = {
        "tcp": Run(Setup("tcp"), list(map(Outcome, flows, (3, 4, 2, 3)))),
        "flowround": Run(Setup("declared"), list(map(Outcome, flows, (1, 2, 3, 2)))),
    }
    panel = demo_figure(lay_out(load_fabric("small")), runs, "restores").axes[1]
    bars = [(bar.get_x(), bar.get_width()) for bar in panel.patches]
    assert bars == [(0, 4), (1, 3), (0, 2), (1, 3)]


def test_the_demos_picture_names_the_usual_round_and_not_the_first():
    outcomes = [Outcome(Flow("a", "h1", "h2", 10**6, 0.0), 0.5)]
    grants = [Grant(n / 100, s, "h1", "h2", 1000) for n, s in enumerate((0.0067, 0.01002, 0.0101))]
    runs = {"flowround": Run(Setup("declared"), outcomes, grants=grants)}
    close_up = demo_figure(lay_out(load_fabric("small")), runs, "one flow").axes[3]
    assert close_up.get_title() == "Close up, in rounds of 10 ms"


@pytest.mark.parametrize(("name", "cure"), [("f.csv", "with .html"), ("no/r.html", "make")])
def test_a_report_that_cannot_be_saved_is_refused_before_the_work(tmp_path, name, cure):
    with pytest.raises(InputError, match=cure):
        check_destinations("flows.csv", report=tmp_path / name)


def test_no_input_is_replaced_whatever_it_holds(flowround, tmp_path):
    fabric, flows = tmp_path / "fabric.json", tmp_path / "flows.csv"
    fabric.write_text(text := '{"capacity": "1M", "switches": {"s1": null}}')
    flows.write_text("src,dst,size\na,b,1kB\n")
    done = flowround("plan", flows, "--fabric", fabric, "--output", fabric)
    assert (done.returncode, fabric.read_text()) == (2, text)
    assert "fabric.json is also an input" in done.stderr
