import gzip

import pytest

from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import clean_label, read_text

TEXT = "src,dst\nZürich,h2\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_endings_give_one_text(tmp_path, encoding, ending):
    (tmp_path / "file").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "file") == TEXT


def test_a_compressed_file_is_read_up_to_the_limit(tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(TEXT.encode() * 1000))
    assert read_text(tmp_path / "file") == TEXT * 1000
    with pytest.raises(InputError, match="past the limit"):
        read_text(tmp_path / "file", limit_bytes=1000)


def test_markdown_fences_go_and_line_numbers_stay(tmp_path):
    (tmp_path / "file").write_bytes(f"```csv\n{TEXT}```\n".encode())
    assert read_text(tmp_path / "file") == f"\n{TEXT}"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04rest", "save it as CSV"),
        (b"\x7fELF\x02\x01\x01\0\0\0\x03\x04\x05\x06\x07\x08", "not a text file"),
        (b"src,dst,size\na,b\0,100\n", "not a text file"),
        (gzip.compress(b"text")[:-5], "damaged"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "file")


def test_a_missing_file_and_a_folder_are_bad_input(tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(InputError, match=path.name):
            read_text(path)


def test_labels_that_look_the_same_are_the_same():
    assert clean_label(" Zu\u0308rich\u200b\u00a0") == "Zürich"


def test_a_label_cannot_drive_the_terminal():
    with pytest.raises(InputError) as refusal:
        clean_label("\x1b[2Jh1")
    assert "\x1b" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("text", ["src;dst\né;è\n", "# -=#$%\n1,2 €\n", "Köln,“Ærø”\n"])
def test_short_files_of_mostly_punctuation_keep_their_letters(tmp_path, encoding, text):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    notes = []
    assert read_text(tmp_path / "file", notes=notes) == text
    assert bool(notes) == (encoding == "cp1252")
