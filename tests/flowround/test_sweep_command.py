import csv
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

SMALL = ["sweep", "--ports", "4", "--duration", "10", "--policy", "srpt,fifo", "--seeds", "2"]


@pytest.fixture(scope="module")
def local_run(flowround, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    done = flowround(*SMALL, "--output", folder, "--json")
    assert done.returncode == 0, done.stderr
    return folder, json.loads(done.stdout)["rows"]


def test_the_table_and_the_plots_are_saved(local_run):
    folder, rows = local_run
    table = list(csv.DictReader((folder / "table.csv").read_text().splitlines()))
    assert len(rows) == 9
    assert [float(row["average_response"]) for row in table] == [
        row["average_response"] for row in rows
    ]
    for name in ("average.png", "max.png"):
        assert (folder / name).read_bytes().startswith(b"\x89PNG")


def test_a_dask_cluster_gives_the_same_rows(flowround, local_run, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:
        done = flowround(*SMALL, "-o", tmp_path, "--json", "--cluster", cluster.scheduler_address)
        tasks_seen = cluster.scheduler.n_tasks
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["rows"] == local_run[1]
    assert tasks_seen == 18


def test_an_interrupted_sweep_resumes(flowround, tmp_path):
    arguments = [*SMALL, "--seeds", "30", "--workers", "1", "--output", str(tmp_path)]
    command = [sys.executable, "-m", "flowround", *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as first:
        assert any("runs done" in line for line in first.stderr)
        first.send_signal(signal.SIGINT)
        # The pipe closes only when the workers, which share it, have gone too.
        errors = first.stderr.read()
    assert first.returncode == 1
    assert "resumes" in errors
    assert "Traceback" not in errors
    done = flowround(*arguments)
    assert 27 <= int(re.search(r"Resuming: (\d+) of 270", done.stderr)[1]) < 270
    assert len((tmp_path / "runs.jsonl").read_text().splitlines()) == 1 + 270
    assert "lower bound" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--policy", "srtp"], "srpt"),
        (["--load", "0"], "--load"),
        (["--seeds", "0"], "--seeds"),
        (["--baseline", "fair"], "one of the policies"),
        (["--warm-up", "2s"], "10%"),
        (["--deadlines", "8-1"], "--deadlines"),
        (["--trace", "t.csv", "--ports", "4"], "leave it out"),
    ],
)
def test_a_mistake_shows_before_any_run(flowround, tmp_path, arguments, message):
    done = flowround("sweep", *arguments, "--output", tmp_path / "sweep")
    assert (done.returncode, (tmp_path / "sweep").exists()) == (2, False)
    assert message in done.stderr


def test_the_example_runs_on_a_smaller_switch(tmp_path):
    script = Path(__file__).parents[2] / "examples" / "sweep" / "unit-flows.sh"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    smaller = ["--ports", "4", "--seeds", "1"]
    subprocess.run([script, *smaller], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    made, shipped = (
        [row[:2] for row in csv.reader((folder / "table.csv").read_text().splitlines())]
        for folder in (tmp_path / "unit-flows", script.parent)
    )
    assert made == shipped


def test_a_sweep_of_groups_compares_their_responses(flowround, tmp_path):
    options = ["--ports", "4", "--duration", "20", "--load", "0.9", "--seeds", "2", "--json"]
    options += ["--policy", "lp,fair", "--objective", "group", "--workers", "1", "-o", tmp_path]
    process = flowround("sweep", *options, "--group-size", "6", "--time-limit", "0.1s")
    bound, lp, fair = (row["average_group_response"] for row in json.loads(process.stdout)["rows"])
    assert 0 < bound <= lp < fair
    assert (tmp_path / "group.png").is_file()
    assert "differs in its group size" in flowround("sweep", *options).stderr


def test_the_manuals_command_draws_slowdown_by_size_with_intervals(flowround, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "policies.md").read_text().replace("\\\n", "")
    command = shlex.split(re.search(r"^\$ flowround (sweep .*--format pdf.*)", page, re.M)[1])
    done = flowround(*command, cwd=tmp_path)
    assert (done.returncode, "warning" in done.stderr) == (0, False), done.stderr
    [picture] = tmp_path.glob("*/slowdown-by-size.pdf")
    assert picture.read_bytes().startswith(b"%PDF")
    assert b"/Type3" not in picture.read_bytes()
    rows = csv.DictReader((picture.parent / "by-size.csv").read_text().splitlines())
    at_1mb = {row["policy"]: row for row in rows if row["up_to"] == "1000000"}
    assert {"lp", "srpt", "sized", "aged", "sincronia", "fair"} <= at_1mb.keys()
    assert all(float(row["slowdown_margin"]) > 0 for row in at_1mb.values())
    assert float(at_1mb["lp"]["slowdown_vs_baseline_high"]) < float(
        at_1mb["fair"]["slowdown_vs_baseline_low"]
    )


def test_a_run_too_short_to_settle_is_told_how_long_to_be(flowround, tmp_path):
    options = ["--policy", "fifo", "--load", "0.3,0.9", "--seeds", "1", "--no-bound"]
    warning = flowround("sweep", *options, "--workers", "1", "-o", tmp_path).stderr
    assert "too short to settle" in warning
    assert "should be about 900 rounds at load 0.9." in warning


def test_a_trace_is_swept_in_real_units(flowround, tmp_path):
    trace, rate = tmp_path / "trace.csv", ["--capacity", "20Mbit/s"]
    flowround("generate", "restores", *rate, "--sizes", "50kB", "--duration", "3s", "-o", trace)
    options = ["--trace", trace, *rate, "--policy", "edf,srpt", "--deadlines", "2-6", "--no-bound"]
    options += ["--load", "0.3,0.9", "--format", "svg", "--workers", "1", "--json"]
    rows = json.loads(flowround("sweep", *options, "-o", tmp_path).stdout)["rows"]
    light, heavy = (row for row in rows if row["policy"] == "edf")
    assert light["missed_share"] < heavy["missed_share"]
    assert heavy["average_group_response_ms"] == pytest.approx(10 * heavy["average_group_response"])
    picture = (tmp_path / "group.svg").read_text()
    assert "Average group response (ms)" in picture
    assert "8 ports of 20 Mbit/s, trace.csv" in picture


@pytest.mark.parametrize(
    "option", [("--duration", "10,20"), ("--time-limit", "1,5s"), ("--sizes", "1,2MB")]
)
def test_a_list_where_one_value_belongs_is_not_read_as_a_decimal(flowround, tmp_path, option):
    done = flowround("sweep", *option, "--output", tmp_path)
    assert done.returncode == 2
    assert option[0] in done.stderr


def test_a_fabric_on_standard_input_gives_the_round_too(flowround, tmp_path):
    fabric = "{capacity: 8Mbit/s, round: 5ms, switches: {s1: {ports: {1: {}, 2: {}}}}}"
    words = "--fabric - --sizes 5kB --duration 1s --policy fifo --load 0.5 --no-bound --workers 1"
    done = flowround("sweep", *words.split(), "--json", "--output", tmp_path, input=fabric)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["round_ms"] == 5
