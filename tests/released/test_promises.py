"""What each release wrote still opens whole, and what the newest offered is still there.

`offered/` lists what a program could rely on in the newest release, and `breaks.txt` what has gone.
"""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from flowround_scheduler import read_flows
from flowround_scheduler.workloads import write_flows
from flowround_tools.bridge.saved import saved_folder
from tests.released import surface
from tests.released.recordings import read_recording
from tests.released.surface import FLOW_FIELDS
from tests.switch.operators_bridge import bridge, controller, ovs  # noqa: F401

HERE = Path(__file__).parent
RELEASES = ("first", "second", "third")
RECORDINGS = ("recorded.csv", "recorded.jsonl")
RESULTS = {name: json.loads((HERE / name / "files/results.json").read_text()) for name in RELEASES}
FLOW_FILES = [(name, key) for name in RELEASES for key in RESULTS[name] if " " not in key]
COMMANDS = [(name, key) for name in RELEASES for key in RESULTS[name] if " " in key]
LINES = (HERE / "breaks.txt").read_text().splitlines()
BREAKS = [line.split(" => ") for line in LINES if line and not line.startswith("#")]


def as_released(today, released):
    """Today's JSON, less the keys that have been added."""
    if isinstance(today, dict) and isinstance(released, dict):
        return {key: as_released(today[key], released[key]) for key in released if key in today}
    if isinstance(today, list) and isinstance(released, list) and len(today) == len(released):
        return [as_released(*pair) for pair in zip(today, released, strict=True)]
    return pytest.approx(today) if isinstance(today, float) else today


@pytest.mark.parametrize(("release", "name"), FLOW_FILES)
def test_flow_files_and_recordings_give_the_same_flows(release, name):
    flows, then = read_flows(HERE / release / "files" / name), RESULTS[release][name]
    rows = [row + [None] * (len(FLOW_FIELDS) - len(row)) for row in then["flows"]]
    assert [[getattr(flow, field) for field in FLOW_FIELDS] for flow in flows] == rows
    assert flows.real_units == then["real_units"]
    assert [note for note in flows.notes if not note.startswith("it is a recording")] == []


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recording_keeps_its_further_columns(name):
    today = [flow._asdict() for flow in read_recording(HERE / "third/files" / name)]
    then = RESULTS["third"][name]["recorded"]
    assert as_released(json.loads(json.dumps(today)), then) == then


@pytest.mark.parametrize(
    ("release", "name"),
    [pair for pair in FLOW_FILES if pair[1] not in (*RECORDINGS, "weighted.csv")],
)
def test_flows_are_written_as_they_were(tmp_path, release, name):
    file = HERE / release / "files" / name
    write_flows(read_flows(file), tmp_path / name)
    assert (tmp_path / name).read_bytes() == file.read_bytes()


@pytest.mark.parametrize(("release", "command"), COMMANDS)
def test_fabrics_schedules_and_journals_give_the_same_results(
    tmp_path, monkeypatch, release, command
):
    files, then = HERE / release / "files", RESULTS[release][command]
    folder = shutil.copytree(files, tmp_path / "files")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", [])
    today = json.loads(json.dumps(surface.run(*command.split())).replace(str(folder), "FOLDER"))
    if marks := (then.get("priority") or {}).get("dscp"):
        # A break that the changelog lists: the marks of network control are no longer used.
        then = then | {"priority": {"dscp": [mark for mark in marks if mark not in (48, 56)]}}
    if command.startswith("check") and "objective:" not in Path(command.split()[1]).read_text():
        # Another: a group counts as a job unless the file names an objective.
        then = then | {"objective": "group"}
    assert as_released(today, then) == then
    for journal in files.glob("*/runs.jsonl"):
        resumed = folder / journal.relative_to(files)
        assert resumed.read_bytes() == journal.read_bytes(), "a saved run was run again"


@pytest.mark.switch
def test_detach_puts_back_what_attach_saved(bridge, controller):  # noqa: F811
    bridge.fill()
    bridge.ovs.ofctl("del-flows", "br0", "udp,tp_dst=9")  # Only the release's file has this rule.
    assert bridge.attach(controller).returncode == 0
    [own_file] = saved_folder().glob("br0-*.json")
    [released_file] = HERE.glob("third/files/br0-*.json")
    shutil.copy(released_file, own_file)
    bridge.detach()
    assert bridge.dumps() == json.loads((HERE / "third/files/before-attach.json").read_text())


def offered(part):
    return (HERE / "offered" / f"{part}.txt").read_text().splitlines()


def is_covered(fact, beginning):
    return re.match(rf"{re.escape(beginning)}(?![\w-])", fact)


@pytest.mark.parametrize(
    "part",
    [pytest.param(part, marks=[pytest.mark.switch] * (part == "demo")) for part in surface.PARTS],
)
def test_all_that_the_release_offered_is_there_but_for_the_breaks(tmp_path, part):
    command = [sys.executable, surface.__file__, part, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    gone = sorted(set(offered(part)) - set(done.stdout.splitlines()))
    unlisted = [fact for fact in gone if not any(is_covered(fact, start) for start, _ in BREAKS)]
    assert not unlisted, "\n".join(["these are gone, and not in breaks.txt:", *unlisted])


def test_each_break_is_of_something_offered_and_is_in_the_changelog():
    newest = (HERE.parents[1] / "CHANGELOG.md").read_text().split("\n## ")[1]
    steps = newest.partition("### Breaks and upgrade steps")[2]
    facts = [fact for part in surface.PARTS for fact in offered(part)]
    assert [words for _, words in BREAKS if words not in steps] == []
    assert [start for start, _ in BREAKS if not any(is_covered(f, start) for f in facts)] == []
