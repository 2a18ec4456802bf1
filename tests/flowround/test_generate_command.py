import json

import pytest

from flowround_scheduler.workloads import Hosts, poisson, read_flows


def test_unit_flows_go_to_standard_output(flowround, tmp_path):
    done = flowround("generate", "poisson", "--ports", 4, "--load", 0.9, "--seed", 7)
    (tmp_path / "flows").write_text(done.stdout)
    expected = poisson(Hosts.numbered(4), load=0.9, duration=50, seed=7)
    assert list(read_flows(tmp_path / "flows")) == list(expected)


def test_a_fabric_gives_its_hosts_and_real_units(flowround, tmp_path):
    path = tmp_path / "flows.jsonl"
    options = ["--sizes", "500kB", "--bursts", 2, "--interval", "1.5s", "-o", path, "--json"]
    done = flowround("generate", "incast", "--fabric", "small", *options)
    assert json.loads(done.stdout) == {"flows": 6, "real_units": True, "total_size": 3_000_000}
    assert {flow.start for flow in read_flows(path)} == {0, 1.5}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["shuffle", "--load", 0.5], "--load does not apply"),
        (["--sizes", "websaerch"], "did you mean 'websearch'"),
        (["--capacity", 2, "--duration", "5s"], "counts rounds"),
        (["--duration", 10**9], "limit"),
    ],
)
def test_bad_options_leave_the_output_alone(flowround, tmp_path, arguments, message):
    (tmp_path / "flows.csv").write_text("kept")
    done = flowround("generate", *arguments, "--output", tmp_path / "flows.csv")
    assert (done.returncode, (tmp_path / "flows.csv").read_text()) == (2, "kept")
    assert message in done.stderr
