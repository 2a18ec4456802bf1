import json

from tests.switch.traffic import fabric, holdings, settled_holdings


def test_probe_reports_the_switch_and_leaves_it_as_it_was(start_lab, flowround):
    lab = start_lab(fabric("", "", ""))
    assert lab.net.unreachable() == []
    lab.controller.stop()
    before = settled_holdings(lab)
    done = flowround("probe", lab.fabric_file, "--json")
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    found = report["switches"]["s1"]
    assert "1.3" in found["versions"]
    assert "Open vSwitch" in found["description"]
    assert (found["tables"], found["ports"], found["meters_needed"]) == (254, 3, 6)
    assert found["meters"] > 1000
    assert 0 < 2 * found["round_of_rules_ms"] <= report["advised_round_ms"]
    assert holdings(lab) == before
