import json
import os
from pathlib import Path

FILES = Path(__file__).parents[1] / "controller" / "fabric_files"
OVERSUBSCRIBED = "capacity: 20M\nleaf_spine: {leaves: 2, spines: 1, hosts_per_leaf: 2}\n"


def test_json_holds_what_was_understood(flowround):
    done = flowround("check", FILES / "every-key.yaml", "--json")
    result = json.loads(done.stdout)
    tor = result["switches"]["tor"]
    assert (done.returncode, result["round_ms"], tor["dpid"]) == (0, 2.5, 0xA2B4C6D8E0F1)
    assert list(tor["ports"]) == ["1", "eth2", "LOCAL", "48"]
    assert (tor["ports"]["eth2"]["ingress_bps"], tor["ports"]["eth2"]["egress_bps"]) == (1e8, 1e9)
    assert "api.pem was not found" in done.stderr


def test_a_mistake_is_one_sentence_and_status_2(flowround):
    done = flowround("check", FILES / "bad-misspelt-key.yaml", "--json")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "line 7" in done.stderr


def test_a_bottleneck_is_named_and_drawn(flowround, tmp_path):
    done = flowround("check", "-", "--draw", tmp_path / "fabric.svg", input=OVERSUBSCRIBED)
    assert done.returncode == 0
    assert "oversubscribed 2 to 1" in done.stdout
    assert "leaf1:3 -> spine1:1" in done.stdout
    assert "20 Mbit/s, bottleneck" in (tmp_path / "fabric.svg").read_text()


def test_labels_stay_text_in_the_table_and_the_picture(flowround, tmp_path):
    text = "capacity: 1M\nswitches: {s1: {ports: {1: {host: '[/b]$\\q$'}}}}"
    done = flowround("check", "-", "--draw", tmp_path / "fabric.png", input=text)
    assert (done.returncode, done.stderr) == (0, "")
    assert "[/b]$\\q$" in done.stdout


def test_a_terminal_that_lacks_a_letter_still_gets_the_table(flowround):
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = flowround("check", FILES / "every-key.yaml", env=ascii_only)
    assert done.returncode == 0, done.stderr
    assert "0xa2b4c6d8e0f1" in done.stdout


def test_a_large_fabric_is_summed_up_unless_every_port_is_asked_for(flowround):
    text = "capacity: 1G\nleaf_spine: {leaves: 64, spines: 32, hosts_per_leaf: 32}"
    summary = flowround("check", "-", input=text).stdout
    assert "96 switches, with 2,048 host ports and 2,048 links" in summary
    assert "(leaf1 ... leaf64), each: 32 host ports at 1 Gbit/s, 32 links at 1 Gbit/s" in summary
    assert len(summary.splitlines()) < 12
    assert flowround("check", "-", "--ports", input=text).stdout.count("1 Gbit/s") == 2 * 6144


def test_every_setting_is_shown(flowround):
    text = """\
capacity: 1G
priority: {queues: [2, 1, 0]}
pipeline: one-table
first_table: 3
forwarding: {table: 20}
election: {etcd: ["http://127.0.0.1:2379"], name: rack7}
switches: {s1: {ports: {bond0: {bond: [1, 2]}, 3: {gateway: [10.9.0.0/16]}}}}
"""
    done = flowround("check", "-", input=text, env=os.environ | {"COLUMNS": "200"})
    for words in ("queues 2, 1, 0", "one-table, from table 3", "from table 20", "rack7"):
        assert words in done.stdout, done.stderr
    assert "bond of 1, 2" in done.stdout
    assert "gateway to 10.9.0.0/16" in done.stdout
