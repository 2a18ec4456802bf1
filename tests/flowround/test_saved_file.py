"""What `attach` saved, after an operator has edited it or an `attach` was killed."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from flowround.errors import FlowroundError
from flowround_tools.bridge.saved import SavedFile

RELEASED = (Path(__file__).parents[1] / "released/third/files/br0-9d3bf600.json").read_text()


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setenv("OVS_DBDIR", str(tmp_path))
    (tmp_path / "flowround").mkdir()
    return SavedFile(SimpleNamespace(name="br0", row={"_uuid": "9d3bf600"}))


def test_the_file_of_an_attach_that_was_killed_opens_and_is_not_kept(file):
    file.path.write_text(json.dumps(json.loads(RELEASED) | {"attached": None}))
    original = json.loads(RELEASED)["original"]["contents"]
    assert list(map(list, file.read().original.contents.rules)) == original["rules"]
    assert SavedFile.kept_bridges() == set()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n// mine\n" + RELEASED, "line 2 column 1"),
        ("[]", "Expected `object`"),
        (json.dumps(json.loads(RELEASED) | {"version": 2}), "its version is 2"),
        (json.dumps(json.loads(RELEASED) | {"tables": ["0", "4"]}), "tables"),
    ],
    ids=["a comment", "a list", "a newer version", "numbers as text"],
)
def test_a_damaged_file_is_refused_with_the_cause_and_reaches_the_keeper(file, text, cause):
    file.path.write_text(text)
    with pytest.raises(FlowroundError, match=f"is damaged.*{cause}"):
        file.read()
    assert SavedFile.kept_bridges() == {"br0"}
