import errno
import hashlib
import os
from dataclasses import replace

import pytest

from flowround.transfer import inbox as inbox_module
from flowround.transfer.inbox import Inbox
from flowround.transfer.protocol import FileError
from flowround_scheduler.errors import InputError
from tests.flowround.transfer_rig import offer_of

DATA = b"new content"
CHECKSUM = hashlib.sha256(DATA).digest()


def failing_with(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture(params=["nameless files", "hidden files", "no hard links"])
def folder(request, tmp_path, monkeypatch):
    """An inbox on each kind of file system."""
    if request.param != "nameless files":
        monkeypatch.setattr(inbox_module, "NAMELESS", 0)
    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", failing_with(errno.EPERM))
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


@pytest.fixture
def outside(tmp_path):
    """A folder beside the inbox, which must come through the test untouched."""
    path = tmp_path / "outside"
    path.mkdir()
    (path / "kept").write_bytes(b"old")
    yield path
    assert {each.name: each.read_bytes() for each in path.iterdir()} == {"kept": b"old"}


def store(folder, name, *, meanwhile=lambda: None, offer=None, checksum=CHECKSUM, **options):
    with Inbox(folder, **options).admit(offer or offer_of(name, len(DATA))) as arrival:
        arrival.write(DATA)
        meanwhile()
        arrival.publish(checksum)


def names(folder):
    return sorted(each.name for each in folder.iterdir())


@pytest.mark.parametrize("options", [{}, {"overwrite": True}, {"sync": True}])
def test_a_file_has_its_name_only_once_it_is_whole(folder, options):
    seen = []
    store(folder, "a/file", meanwhile=lambda: seen.extend(names(folder / "a")), **options)
    assert all(name.startswith(".flowround-") for name in seen)
    assert names(folder / "a") == ["file"]
    assert (folder / "a/file").read_bytes() == DATA


@pytest.mark.parametrize(
    "fault",
    [{"checksum": bytes(32)}, {"offer": offer_of("file", 3)}, {"offer": offer_of("file", 99)}],
)
def test_a_damaged_file_leaves_the_old_one_and_nothing_else(folder, fault):
    (folder / "file").write_bytes(b"old")
    with pytest.raises(FileError):
        store(folder, "file", overwrite=True, **fault)
    assert names(folder) == ["file"]
    assert (folder / "file").read_bytes() == b"old"


def test_a_name_taken_in_the_middle_of_a_transfer_is_not_overwritten(folder):
    with pytest.raises(FileError, match="--overwrite"):
        store(folder, "file", meanwhile=lambda: (folder / "file").write_bytes(b"first"))
    assert names(folder) == ["file"]
    assert (folder / "file").read_bytes() == b"first"


@pytest.mark.parametrize(
    "parts", [("..", "outside", "x"), ("../outside/x",), ("",), (".",), ("a\0b",), ("\ud800",)]
)
def test_a_path_that_is_not_plain_is_rejected(tmp_path, outside, parts):
    with pytest.raises(FileError):
        store(tmp_path / "inbox", parts, overwrite=True)
    assert names(tmp_path / "inbox") == []


def test_an_absolute_path_is_rejected(tmp_path, outside):
    with pytest.raises(FileError, match="inside its folder"):
        store(tmp_path / "inbox", (str(outside / "kept"),), overwrite=True)


def test_a_link_to_a_folder_is_not_entered(folder, outside):
    (folder / "link").symlink_to(outside)
    with pytest.raises(FileError, match="a link there"):
        store(folder, "link/kept", overwrite=True)


def test_a_folder_swapped_for_a_link_midway_leads_nowhere(folder, outside):
    def swap():
        (folder / "a").rename(folder / "b")
        (folder / "a").symlink_to(outside)

    store(folder, "a/kept", meanwhile=swap, overwrite=True)
    assert (folder / "b/kept").read_bytes() == DATA


@pytest.mark.parametrize("target", ["kept", "missing"])
def test_a_link_is_replaced_only_when_told_and_never_written_through(folder, outside, target):
    (folder / "link").symlink_to(outside / target)
    with pytest.raises(FileError, match="taken"):
        store(folder, "link")
    store(folder, "link", overwrite=True)
    assert not (folder / "link").is_symlink()
    assert (folder / "link").read_bytes() == DATA


def test_a_file_never_replaces_a_folder(folder):
    (folder / "name").mkdir()
    with pytest.raises(FileError, match="a folder has that name"):
        store(folder, "name", overwrite=True)


def test_permissions_are_kept_except_for_set_user_id(folder):
    store(folder, "", offer=replace(offer_of("a/b", len(DATA)), modes=(0o500, 0o4700)))
    assert (folder / "a").stat().st_mode & 0o777 == 0o700
    assert (folder / "a/b").stat().st_mode & 0o7777 == 0o700


def test_a_file_larger_than_the_free_space_is_rejected_before_it_comes(folder):
    with pytest.raises(FileError, match="too little room"):
        store(folder, "", offer=offer_of("huge", 2**60))


def test_a_disk_that_fills_midway_leaves_nothing(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", failing_with(errno.ENOSPC))
        with pytest.raises(FileError, match="No space left"):
            store(folder, "file")
    assert names(folder) == []


def test_a_file_cannot_be_the_inbox(outside):
    with pytest.raises(InputError, match="kept cannot be made a folder"):
        Inbox(outside / "kept")
