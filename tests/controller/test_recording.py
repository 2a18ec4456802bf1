"""Recordings lose nothing across restarts, rotations and other programs' handling of the file."""

import asyncio
import gzip
import resource
from contextlib import contextmanager
from pathlib import Path

import pytest

from flowround_controller.controller import Controller
from flowround_controller.engine.effects import EndedFlow
from flowround_controller.fabric.load import load_fabric
from flowround_controller.recorded_flows import RecordedFlow, RowFormat, read_rows
from flowround_controller.recording import Recording, Rotation, parse_rotation
from flowround_controller.trial.ledger import Ledger
from flowround_controller.trial.modes import Modes
from flowround_scheduler.errors import InputError
from flowround_scheduler.workloads import read_flows
from tests.loopback import FABRIC
from tests.released.recordings import read_recording


def record(path, numbers, rotation=None, between=lambda number: None, flush_every=1):
    async def write():
        for number in numbers:
            between(number)
            group = "job" if number % 7 == 3 else None
            flow = RecordedFlow(str(number), "h1", "h2", 1000, number, None, group, run_at=1.5)
            recording.write(rows.line(flow))
            if number % flush_every == 0:
                recording.flush()
        recording.close()

    rows = RowFormat(path)
    recording = Recording(path, rows.header, rotation or Rotation())
    asyncio.run(write())
    return recording


def save(path, flows):
    rows = RowFormat(path)
    path.write_text(rows.header + "".join(map(rows.line, flows)))
    return path


@contextmanager
def disk():
    """Gives a function that sets how far a file may grow. The kernel then cuts a write short."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda size=before[0]: resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def ids_by_file(folder):
    """In the order of their names, which is the order in which they were written."""
    return [[int(name) for name in read_flows(file).ids] for file in sorted(folder.iterdir())]


@pytest.mark.parametrize("name", ["flows.csv", "flows.jsonl"])
def test_each_start_sets_the_last_recording_aside(tmp_path, name):
    for start in (0, 2, 4):
        record(tmp_path / name, [start, start + 1])
    assert ids_by_file(tmp_path) == [[0, 1], [2, 3], [4, 5]]


def test_files_rotate_by_size_and_each_is_a_whole_flow_file(tmp_path):
    record(tmp_path / "flows.csv", range(300), parse_rotation("1kB"), flush_every=50)
    files = ids_by_file(tmp_path)
    assert [number for file in files for number in file] == list(range(300))
    assert len(files) > 4
    assert max(file.stat().st_size for file in tmp_path.iterdir()) <= 1_000


@pytest.mark.parametrize("name", ["flows.csv", "flows.jsonl"])
def test_the_newest_rows_are_kept_within_the_total_across_restarts(tmp_path, name):
    def check(_):
        assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 20_000

    for start in (0, 300):
        record(tmp_path / name, range(start, start + 300), parse_rotation(None, "20kB"), check)
    kept = [number for file in ids_by_file(tmp_path) for number in file]
    assert kept == list(range(600 - len(kept), 600))
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) > 15_000


def test_by_default_the_total_is_two_gigabytes_or_ten_files():
    assert parse_rotation(None) == Rotation(200e6, total_bytes=2e9)
    assert parse_rotation("24h") == Rotation(200e6, 86_400, 2e9)
    assert parse_rotation("5GB").total_bytes == 50e9
    with pytest.raises(InputError, match="holds two files"):
        parse_rotation("5GB", "6GB")


def test_the_files_of_an_earlier_release_are_never_deleted(tmp_path):
    old = (Path(__file__).parents[1] / "released/third/files/recorded.csv").read_bytes() * 100
    for name in ("flows.csv", "flows.20200101T000000Z.csv"):
        (tmp_path / name).write_bytes(old)
    record(tmp_path / "flows.csv", range(300), parse_rotation(None, "10kB"))
    assert [file.read_bytes() for file in tmp_path.iterdir()].count(old) == 2


def test_a_full_disk_loses_only_whole_rows_and_they_are_counted(tmp_path):
    path = tmp_path / "flows.csv"

    def fill_and_free(number):
        if number == 2:
            limit(path.stat().st_size + 10)
        if number == 5:
            limit()

    with disk() as limit:
        recording = record(path, range(7), between=fill_and_free)
    assert (ids_by_file(tmp_path), recording.lost, recording.error) == ([[0, 1, 5, 6]], 3, None)


def test_a_restart_on_a_full_disk_works_and_records_once_there_is_room(tmp_path):
    record(tmp_path / "flows.csv", [0])
    with disk() as limit:
        limit(10)
        recording = record(tmp_path / "flows.csv", [1, 2, 3], between=lambda n: n < 3 or limit())
    assert (ids_by_file(tmp_path), recording.lost) == ([[0], [3]], 2)


def test_a_folder_that_does_not_exist_is_a_mistake(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        record(tmp_path / "typo/flows.csv", [])


def test_files_rotate_by_age(tmp_path, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("flowround_controller.recording.time.monotonic", lambda: clock[0])

    def advance(number):
        clock[0] = number * 1_800.0

    record(tmp_path / "flows.csv", range(5), parse_rotation("1h"), advance)
    assert ids_by_file(tmp_path) == [[0, 1], [2, 3], [4]]


@pytest.mark.parametrize("way", ["move", "move and create", "copy and truncate"])
def test_a_file_that_logrotate_takes_is_begun_again(tmp_path, way):
    path, old = tmp_path / "flows.csv", tmp_path / "earlier.csv"

    def rotate(number):
        if number == 2:
            old.write_bytes(path.read_bytes()) if "copy" in way else path.rename(old)
            if way != "move":
                path.write_text("")

    record(path, range(4), between=rotate)
    assert ids_by_file(tmp_path) == [[0, 1], [2, 3]]


def test_recording_goes_on_when_its_folder_comes_back(tmp_path):
    folder = tmp_path / "folder"
    folder.mkdir()

    def meddle(number):
        if number == 1:
            folder.rename(tmp_path / "gone")
        if number == 3:
            folder.mkdir()

    record(folder / "flows.csv", range(5), between=meddle)
    assert ids_by_file(folder) == [[3, 4]]


@pytest.mark.parametrize("text", ["100", "0MB", "5B", "10ms", "-1h", "weekly", "", "1Gbit/s"])
def test_a_rotation_that_is_no_size_or_time_is_refused(text):
    with pytest.raises(InputError, match="like 100MB or 24h"):
        parse_rotation(text)


def test_a_row_has_its_service_and_its_first_treatment_and_a_sum_has_no_time(tmp_path):
    services = "services: {db: {ports: [1], protect: true}, backup: {ports: [2], cap: 5Mbit/s}}\n"
    (tmp_path / "fabric.yaml").write_text("mode: trial\n" + services + FABRIC)

    async def describe():
        controller = Controller(fabric := load_fabric(tmp_path / "fabric.yaml"))
        ledger = Ledger(controller, modes := Modes(controller))
        timeline, first = modes.timeline, modes.timeline.present
        while timeline.present.scheduled == first.scheduled:
            timeline.follow(fabric, timeline.next_change_at)
        changed_after = timeline.present.since - first.since
        times = first.since, first.since + changed_after + 1, None
        long = EndedFlow(1, None, "h1", "h2", 10**6, *times, "finished", "agent", service="backup")
        ended = long, long._replace(service="db", flows=50)
        for flow in ended:
            for hear in controller.on_ended:
                hear(flow)
        return first, changed_after, ledger.trial(), [ledger.describe(flow) for flow in ended]

    first, changed_after, trial, (long, summed) = asyncio.run(describe())
    assert (long.means, long.cap_bps, long.policy, long.period_s) == ("rate", 5e6, "lp", 60)
    assert (long.treated, long.changed_after) == ("mixed", changed_after)
    assert long.began_as == ("scheduled" if first.scheduled else "watched")
    assert (summed.means, summed.flows, summed.response) == ("protected", 50, None)
    assert (trial["compared_flows"], trial["left_out_flows"]) == (1, 50)


EVERY_COLUMN = RecordedFlow(
    *('2:=1+1, "Z\u00fcrich"', "h1", "-h2", 6_000_000, 0.5, 9.5, "job", 2.5, "udp", 1.25),
    *("cancelled", "agent", "class", "mixed", 29_000_001, "partial", "estimated", 10**9, 10**8),
    links=(("leaf 1:5", 10**10), ("=spine:1", 10**9)),
    carried=7_000_000,
    service="NA",
    cap_bps=10**7,
    policy="lp",
    objective="max",
    period_s=0.5,
    began_as="watched",
    changed_after=0.25,
    run_at=1_800_000_000.125,
    lost=4,
)


@pytest.mark.parametrize("name", ["flows.csv", "flows.tsv", "flows.jsonl"])
def test_a_recording_is_read_back_whole_and_is_a_flow_file_too(tmp_path, name):
    flows = [RecordedFlow("1", "h1", "h2", 1, 0.0), EVERY_COLUMN]
    save(tmp_path / name, flows)
    assert read_recording(tmp_path / name) == flows
    assert [flow.size for flow in read_flows(tmp_path / name)] == [1, 6_000_000]
    assert "every flow in it counts as declared" in read_flows(tmp_path / name).notes[0]


@pytest.mark.parametrize("name", ["flows.csv", "flows.jsonl"])
def test_every_reader_leaves_out_a_last_line_that_was_cut_and_says_so(tmp_path, name):
    flows = [RecordedFlow("1", "h1", "h2", 1, 0.0), EVERY_COLUMN]
    text = (path := save(tmp_path / name, flows)).read_bytes()
    for kept in (text[:-1], text[:-40] + bytes(99), text[: text.rindex(b"Z") + 2]):
        path.write_bytes(kept)
        cuts = []
        assert [len(rows) for rows in read_rows(path, cuts.append)] == [1]
        assert (cuts, read_flows(path).ids) == ([path], ["1"])
        assert "last line was cut" in read_flows(path).notes[0]


@pytest.mark.parametrize("name", ["flows.csv", "flows.jsonl"])
def test_a_sum_of_small_flows_is_not_simulated_as_one_large_flow(tmp_path, name):
    one = RecordedFlow("1", "h1", "h2", 100, 0.0)
    flows = read_flows(save(tmp_path / name, [one._replace(id="2", size=10**6, flows=500), one]))
    assert [flow.size for flow in flows] == [100]
    assert "sums of small flows" in flows.notes[0]
    assert [flow.flows for flow in read_recording(tmp_path / name)] == [500, 1]


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("flows.csv", "\n", "\r"),
        ("flows.jsonl", "\n", "\r"),
        ("flows.jsonl", '{"id', '\ufeff{"id'),
        ("flows.csv", ",src,", ", src ,"),
        ("flows.csv", ",udp,", ", udp ,"),
        ("flows.csv", "ingress_bps", "Ingress Bps"),
        ("flows.csv", "mixed", "Mixed"),
    ],
)
def test_a_recording_that_was_saved_again_in_another_form_is_the_same(tmp_path, name, old, new):
    text = (path := save(tmp_path / name, [EVERY_COLUMN])).read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8", newline="")
    assert read_recording(path) == [EVERY_COLUMN]


def test_recordings_that_were_joined_and_compressed_are_read_whole(tmp_path):
    text = save(tmp_path / "flows.csv", [EVERY_COLUMN]).read_bytes()
    (tmp_path / "flows.csv.gz").write_bytes(gzip.compress(text * 3))
    assert read_recording(tmp_path / "flows.csv.gz") == [EVERY_COLUMN] * 3


@pytest.mark.parametrize("name", ["recorded.csv", "recorded.jsonl"])
def test_a_released_recording_opens_and_claims_nothing_that_it_did_not_record(name):
    flows = read_recording(Path(__file__).parents[1] / "released/first/files" / name)
    assert [(flow.size, flow.response, flow.known) for flow in flows] == [
        (30_000, None, None),
        (1_200, None, None),
    ]


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("h1,h2,1,0,finshed", "outcome.*did you mean 'finished'"),
        ("h1,h2,-1,0,", "size: '-1' is not a number"),
        ("h1,h2,1,soon,", "start: 'soon' is not a number"),
        ("h1,h2,1,inf,", "start: 'inf' is not a number"),
        ("h1,h2,1,,", "start: '' is not a number"),
        ("h1,h2", "size: '' is not a number"),
        (",h2,1,0,", "src: it is empty"),
    ],
)
def test_a_cell_that_no_release_writes_is_refused_with_its_line(tmp_path, row, complaint):
    good = "h1,h2,1,0,finished\n" * 9
    (tmp_path / "flows.csv").write_text(f"src,dst,size,start,outcome\n{good}\n{row}\n")
    with pytest.raises(InputError, match=f"line 12: {complaint}"):
        list(read_rows(tmp_path / "flows.csv", block_bytes=100))
