import json
from dataclasses import replace
from pathlib import Path

import pytest

from flowround_scheduler import InputError, check_schedule, read_schedule, summarise, write_schedule
from tests.scheduler.small_instances import instance_of, schedule_of

FIXTURES = Path(__file__).parent / "fixtures"
FLOWS = instance_of([(0, 1, 6, 0), (0, 2, 1, 1)], ingress=2, round_s=0.01)
SCHEDULE = schedule_of([(0, 0, 1, 2), (1, 1, 1, 1), (0, 2, 2, 2)])
ROWS = [("f0", 0, 2), ("f1", 1, 1), ("f0", 2, 2), ("f0", 3, 2)]
ENTRIES = [dict(zip(("id", "round", "amount"), row, strict=True)) for row in ROWS]


def assert_is_the_sample(path, instance=FLOWS):
    schedule = read_schedule(path, instance)
    assert check_schedule(instance, schedule) == []
    assert summarise(instance, schedule).responses.tolist() == [4, 1]


@pytest.mark.parametrize("name", ["schedule-v1.json", "schedule-v1.csv"])
def test_stored_files_of_version_1_still_load(name):
    assert_is_the_sample(FIXTURES / name)


def test_json_is_written_with_its_version_and_one_entry_a_round(tmp_path):
    write_schedule(tmp_path / "s.json", FLOWS, SCHEDULE)
    stored = json.loads((FIXTURES / "schedule-v1.json").read_text())
    assert json.loads((tmp_path / "s.json").read_text()) == {**stored, "schedule": ENTRIES}


@pytest.mark.parametrize("suffix", [".csv", ".json"])
@pytest.mark.parametrize("ids", [["=1+1", "'=1+1"], ['a,"b"', "#é"], ["007", "id"]])
def test_odd_ids_come_back_and_are_never_formulas(tmp_path, suffix, ids):
    instance, path = replace(FLOWS, ids=ids), tmp_path / f"s{suffix}"
    write_schedule(path, instance, SCHEDULE)
    assert_is_the_sample(path, instance)
    assert "\n=" not in path.read_text()


@pytest.mark.parametrize("suffix", [".csv", ".json"])
def test_a_long_schedule_is_stored_as_runs(tmp_path, suffix):
    instance, path = instance_of([(0, 1, 10**12, 0)]), tmp_path / f"s{suffix}"
    write_schedule(path, instance, schedule_of([(0, 0, 10**12, 1)]))
    assert read_schedule(path, instance).rounds.tolist() == [10**12]


@pytest.mark.parametrize(
    "data",
    [
        json.dumps(ENTRIES).encode(),
        json.dumps({"schedule": ENTRIES}, indent=2).encode("utf-16"),
        "\n".join(map(json.dumps, ENTRIES)).encode(),
        b"\xef\xbb\xbfAmount;ID;Round\r\n2;f0;0\r\n1;f1;1\r\n2;f0;2\r\n2;f0;3\r\n;;\r\n",
        b",id,round,amount\n0,f0,0.0,2.0\n1,f1,1,1\n2,f0,2,2\n3,f0,3,2\n4,f1,0,0\n",
    ],
)
def test_other_programs_files_are_read(tmp_path, data):
    (tmp_path / "s").write_bytes(data)
    assert_is_the_sample(tmp_path / "s")


@pytest.mark.parametrize(
    ("text", "sentence"),
    [
        ("id,round\nf0,1\n", "line 1: there is no `amount` column"),
        ("id,round,amount\nf0,0,2\nf9,1,1\n", "line 3: no flow has the id 'f9'"),
        ("id,round,amount\nf0,-1,2\n", "line 2: round"),
        ("id,round,amount\nf0,0,0.5\n", "line 2: amount"),
        (f"id,round,amount\nf0,{10**25},1\n", "line 2: round: it is too large"),
        ('{"schedule": [{"id": "f0", "round": 0}]}', "entry 1: amount is missing"),
        ('{"schedule": [3]}', "entry 1: an entry must be an object"),
        ('{"version": 2, "schedule": []}', "upgrade flowround"),
        ('{"round_s": 0.02, "schedule": []}', "rounds of 0.02 s"),
        ('{"average_response": 1}', "holds no schedule"),
        ('{\n"schedule": [', "line 2: this is not valid JSON"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(tmp_path, text, sentence):
    (tmp_path / "s").write_text(text)
    with pytest.raises(InputError, match=sentence):
        read_schedule(tmp_path / "s", FLOWS)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "s.csv").write_text("old")
    with pytest.raises(IndexError):
        write_schedule(tmp_path / "s.csv", FLOWS, schedule_of([(7, 0, 1, 1)]))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_that_is_replaced_keeps_its_permissions_and_its_link(tmp_path):
    (tmp_path / "real.csv").touch(0o600)
    (tmp_path / "s.csv").symlink_to("real.csv")
    write_schedule(tmp_path / "s.csv", FLOWS, SCHEDULE)
    assert_is_the_sample(tmp_path / "real.csv")
    assert (tmp_path / "real.csv").stat().st_mode & 0o777 == 0o600
