"""Files as users write them, each through the command that a user would give it to."""

import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from flowround.sender_cli import main
from flowround_scheduler import read_flows

FABRICS = Path(__file__).parents[1] / "controller" / "fabric_files"
FLOWS = Path(__file__).parents[1] / "scheduler" / "flow_files"
TRACES = FLOWS / "traces"
REAL = ("--capacity", "20Mbit/s", "--round", "10ms")


@pytest.fixture
def run(monkeypatch, capsys):
    """The command in this process, which spares each case a second of imports."""

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["flowround", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        result = json.loads(out) if "--json" in arguments and out else None
        return SimpleNamespace(status=ended.value.code, out=out, err=err, json=result)

    return command


@pytest.mark.parametrize(
    ("name", "dpid", "rate_bps"),
    [
        *((name, 1, 20_000_000) for name in ("plain", "windows", "utf16", "rates")),
        *((name, 16, 20_000_000) for name in ("dpid-padded", "dpid-colons")),
        ("anchors", 1, 5_000_000),
    ],
)
def test_fabrics(run, name, dpid, rate_bps):
    [switch] = run("check", FABRICS / f"{name}.yaml", "--json").json["switches"].values()
    rates = {
        port[key] for port in switch["ports"].values() for key in ("ingress_bps", "egress_bps")
    }
    assert (switch["dpid"], rates) == (dpid, {rate_bps})
    assert len(switch["ports"]) == 2 or name == "rates"


def test_odd_labels_stay_labels(run):
    [switch] = run("check", FABRICS / "odd-labels.yaml", "--json").json["switches"].values()
    (_, first), (name, second) = switch["ports"].items()
    assert (first["host"], second["host"], name.isdigit()) == ("no", "007", False)
    assert first["mac"].count(":") == 5


@pytest.mark.parametrize(
    "name",
    ["plain.csv", "plain.jsonl", "spreadsheet.csv", "utf16.tsv", "dataframe.csv", "far-future.csv"],
)
def test_flows_in_the_papers_units(run, name):
    exact = ("plan", FLOWS / name, "--algorithm", "exact", "--json")
    assert run(*exact).json["average_response"] == pytest.approx(1.4)
    assert run(*exact, "--objective", "max").json["max_response"] == 2


@pytest.mark.parametrize("name", ["real-units.csv", "decimal-comma.csv"])
def test_flows_in_real_units(run, name):
    result = run("plan", FLOWS / name, "--algorithm", "exact", *REAL, "--json").json
    assert result["average_response"] == pytest.approx(16 / 3)


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("dataframe.csv", "mean 13,150 bytes, from 1,000 to 100,000"),
        ("counts.txt", "mean 3,250 bytes, from 1,000 to 10,000"),
        ("heading-unit.csv", "mean 3,250 bytes, from 1,000 to 10,000"),
        ("quoted.csv", "mean 3,250 bytes, from 1,000 to 10,000"),
        ("row-units.txt", "mean 6,100 bytes, from 1,000 to 20,000"),
    ],
)
def test_sizes(run, name, shown):
    done = run("generate", "--sizes", FLOWS / "sizes" / name, "--duration", "1s")
    assert shown in done.err
    sizes = [int(row.split(",")[3]) for row in done.out.splitlines()[1:]]
    mean = int(shown.split()[1].replace(",", ""))
    assert sum(sizes) / len(sizes) == pytest.approx(mean, rel=0.15)


@pytest.mark.parametrize(("scale", "mean"), [(1, 2_921_314), (0.1, 292_131), (1460, 2_921_314)])
def test_homas_w5_is_read_as_packets(run, tmp_path, scale, mean):
    (tmp_path / "w5").write_text("2000.9\n1 0.9\n20000 1\n")
    done = run("generate", "incast", "--sizes", tmp_path / "w5", "--scale", scale)
    assert f"mean {mean:,}" in done.err


@pytest.mark.parametrize(
    ("name", "flows"),
    [
        ("ts-column.csv", [("c", 10**6, 0), ("c", 10**6, 60)]),
        ("hpcc.txt", [("1", 5000, 0), ("1", 70_000, 19e-6), ("0", 900, 30e-6)]),
        ("sincronia.txt", [("3", 5 * 2**20, 0), ("3", 7 * 2**20, 0), ("0", 2**20, 0.04)]),
        ("nfdump.csv", [("10.0.0.3", 10**6, 0), ("10.0.0.3", 9000, 2)]),
        ("argus.csv", [("10.0.0.3", 90_000, 0), ("10.0.0.1", 10_000, 0)]),
        ("conn.log", [("10.0.0.3", 500, 0), ("10.0.0.1", 90_000, 0)]),
        ("windows-1252.csv", [("Zürich", 25_000, 0)]),
    ],
)
def test_traces(run, name, flows):
    table = read_flows(TRACES / name)
    starts = ((table.start - table.start[0]) / 10**9).tolist()
    assert [(flow.dst, flow.size, at) for flow, at in zip(table, starts, strict=True)] == flows
    assert len(table.groups) == (2 if name == "sincronia.txt" else 0)
    result = run("simulate", TRACES / name, *REAL, "--json").json
    assert result["flows"] == len(flows)
    if name == "ts-column.csv":
        assert result["average_response_ms"] == pytest.approx(400)


def test_rounds_too_long_to_tell_policies_apart_bring_a_shorter_one(run):
    simulate = ("simulate", TRACES / "fast-ports.cm", "--capacity", "100Gbit/s")
    note = re.search(r"every flow fits in one round.*--round (\w+)", run(*simulate).err)
    assert not run(*simulate, "--round", note[1]).err
    result = run(*simulate, "--round", "1us", "--json").json
    assert result["average_response_ms"] == pytest.approx(0.32)


def test_flows_that_fit_alone_but_compete_bring_no_note(run, tmp_path):
    (tmp_path / "flows").write_text("src,dst,size\na,c,25000\nb,c,25000\n")
    assert not run("simulate", tmp_path / "flows", *REAL).err


def test_columns_reach_the_reader_and_its_notes_the_user(run, tmp_path):
    (tmp_path / "flows").write_text("src,dst,size,when\na,c,1MB,0\nb,c,1MB,60\n")
    plan = ("plan", tmp_path / "flows", *REAL, "--json")
    assert "'when'" in run(*plan).err
    done = run(*plan, "--columns", "start=when")
    assert (done.json["average_response_ms"], done.err) == (pytest.approx(400), "")


DEADLINES = ("plan", "--objective", "deadline")


@pytest.mark.parametrize(
    ("command", "file", "status", "message"),
    [
        (["check"], FABRICS / "bad-no-unit.yaml", 2, "line 1: .*needs a unit"),
        (["check"], FABRICS / "bad-repeated-port.yaml", 2, "line 8: .*2.* appears twice"),
        (["check"], FABRICS / "bad-misspelt-key.yaml", 2, "line 7: .*did you mean .capacity"),
        (["check"], FABRICS / "bad-same-dpid.yaml", 2, r"(?=.*\bs1\b)(?=.*\bs2\b)"),
        (["check"], FABRICS / "bad-tab.yaml", 2, "line 7: .*tab"),
        (["plan"], FLOWS / "bad-negative.csv", 2, "line 4"),
        (["plan"], FLOWS / "bad-repeated-id.csv", 2, "line 4"),
        (["plan"], FLOWS / "bad-no-destination.csv", 2, "`dst`.* is missing"),
        (DEADLINES, FLOWS / "deadlines-infeasible.csv", 1, "3 flows.*'h3' in rounds 0 and 1"),
        ([*DEADLINES, *REAL], TRACES / "iso-deadline.csv", 1, r"^(?!.*round \d).*400 ms.*100 ms"),
        (["simulate", *REAL], TRACES / "endless.cm", 2, "line 3: .*endless"),
    ],
    ids=lambda value: value.name if isinstance(value, Path) else "",
)
def test_refusals(run, command, file, status, message):
    done = run(*command, file)
    assert done.status == status
    assert re.search(message, done.err), done.err
