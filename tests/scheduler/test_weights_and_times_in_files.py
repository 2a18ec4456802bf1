import json

import pytest

from flowround_scheduler.errors import InputError
from flowround_scheduler.workloads import Flow, FlowTable, read_flows, write_flows

FLOWS = [
    Flow("a", "x", "y", 5),
    Flow("b", "x", "y", 5, weight=0.125),
    Flow("c", "x", "y", 5, group="job", weight=8),
    Flow("d", "x", "y", 5, group="job"),
]


@pytest.fixture
def read(tmp_path):
    def from_text(text, **columns):
        (tmp_path / "flows").write_text(text)
        return read_flows(tmp_path / "flows", columns=columns)

    return from_text


@pytest.mark.parametrize("name", ["flows.csv", "flows.tsv", "flows.jsonl"])
def test_weights_are_written_and_read_back(tmp_path, name):
    write_flows(FlowTable.from_flows(FLOWS), tmp_path / name)
    assert list(read_flows(tmp_path / name)) == FLOWS


def test_a_flow_without_a_weight_has_its_groups_or_else_one():
    assert FlowTable.from_flows(FLOWS).to_instance(800, 1).weight.tolist() == [1, 0.125, 8, 8]


def test_weights_that_are_all_one_are_no_weights(read):
    assert read("src,dst,demand,weight\na,b,1,1\na,b,1,\n").to_instance().weight is None


def test_a_spreadsheets_weights_may_have_a_decimal_comma(read):
    assert read("Src;Dst;Size;Weight\na;b;1;0,5\na;b;1;n/a\n").given_weights() == [0.5, None]


@pytest.mark.parametrize("weight", ["0", "-1", "1001", "inf", "high", "1e400"])
def test_a_bad_weight_is_refused_by_line_unless_the_column_is_ignored(read, weight):
    text = f"src,dst,size,weight\na,b,1,2\na,b,1,{weight}\n"
    with pytest.raises(InputError, match=r"line 3.*weight.*--columns weight="):
        read(text)
    assert read(text, weight="").weight is None


DATES = ("2025-03-01 10:00:00.5", "2025-03-01 10:00:02")
LATER = ("2025-03-01 10:00:07", "2025-03-01 10:00:07")
UNIX = ("1740823200.5", "1740823202")


@pytest.mark.parametrize(
    "columns",
    [
        {"TIMESTAMP_END": LATER, "TIMESTAMP_ARRIVAL": LATER, "TIMESTAMP_START": DATES},
        {"LAST_SWITCHED": ("1740823209",) * 2, "FIRST_SWITCHED": UNIX},
        {"bidirectional_first_seen_ms": ("1740823200500", "1740823202000")},
        {"frame.time_relative": ("0.5", "2"), "time_to_live": ("64", "64")},
        {"startTimeUtc": DATES},
        {"stamp_inserted": ("1740823200500000", "1740823202000000")},
        {"tstamp": UNIX},
        {"finished_at": ("1740823209",) * 2, "sent_at": UNIX},
        {"t1": ("1740823209",) * 2, "t0": UNIX},
        {"Ende": LATER, "Anfang": DATES},
    ],
)
@pytest.mark.parametrize("as_json", [False, True])
def test_a_start_is_known_by_its_words_and_its_values(read, columns, as_json):
    rows = [
        {"SRC_IP": "a", "DST_IP": "b", "BYTES": "9"} | {k: v[row] for k, v in columns.items()}
        for row in range(2)
    ]
    lines = [",".join(rows[0]), *(",".join(row.values()) for row in rows)]
    flows = read("\n".join(map(json.dumps, rows) if as_json else lines))
    assert flows.start[1] - flows.start[0] == 1_500_000_000
    assert "the starts were read from" in flows.notes[0]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("response_time", "0.25"),
        ("first_packet_size", "1500"),
        ("tcp_seq", "1740823200"),
        ("queue_at_switch", "12"),
        ("TIMESTAMP_END", LATER[0]),
        ("time_begin", "soon"),
    ],
)
def test_other_numbers_and_times_are_not_taken_for_a_start(read, heading, cell):
    flows = read(f"src,dst,size,{heading}\na,b,9,{cell}\n")
    assert flows.start.tolist() == [0]
    assert "no start column was found" in flows.notes[0]


def test_a_deadline_is_known_by_its_words(read):
    [flow] = read("src,dst,size,start,due_time_ms\na,b,9,1,2500\n")
    assert flow.deadline == 2.5
