import csv
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import NO_DEADLINE
from flowround_scheduler.textfile import clean_label
from flowround_scheduler.workloads import Flow, FlowTable, read_flows, write_flows

FILES = Path(__file__).parent / "flow_files"
NOON = 1_740_830_400 * 10**9
PLAIN = [
    Flow("a", "h1", "h3", 1, 0),
    Flow("b", "h1", "h4", 1, 0),
    Flow("c", "h2", "h3", 1, 0),
    Flow("d", "h2", "h3", 1, 1),
    Flow("e", "h1", "h4", 1, 1),
]
RECORDED = [
    Flow("1", "10.0.0.1", "10.0.0.2", 1_500_000, 0.0125),
    Flow("=2+2", "Zürich", "rack 2, top", 20_000, 1.5, 2.25),
    Flow("3", "10.0.0.2", "Zürich", 4200, 1234.5, 1300),
]


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, encoding="utf-8", **options):
        (tmp_path / "flows").write_bytes(text.encode(encoding))
        return read_flows(tmp_path / "flows", **options)

    return save_and_read


@pytest.mark.parametrize(
    "name", ["plain.csv", "plain.jsonl", "spreadsheet.csv", "utf16.tsv", "dataframe.csv"]
)
def test_the_same_flows_however_they_were_saved(name):
    flows = read_flows(FILES / name)
    assert list(flows) == PLAIN
    assert not flows.real_units


@pytest.mark.parametrize("name", ["real-units.csv", "decimal-comma.csv"])
def test_real_units_become_bytes_and_rounds(name):
    instance = read_flows(FILES / name).to_instance(20_000_000, 0.01)
    assert instance.demand.tolist() == [250_000, 50_000, 25_000]
    assert instance.release.tolist() == [0, 0, 2]
    assert {*instance.ingress, *instance.egress} == {25_000}
    assert set(instance.deadline) == {NO_DEADLINE}


@pytest.mark.parametrize(
    "text",
    [
        "Source,Destination,Size (kB),Start [ms]\nh1,h2,1500,20\n",
        "src,dst,size_mb,start_us\nh1,h2,1.5,20000\n",
        'src,dst,size,start\nh1,h2,"1,500,000",0.02\n',
        "src;dst;size;start\nh1;h2;1.500 kB;0,02\n",
        "# src dst size start\nh1 h2 1.5e6 2e-2\n",
        "sep=;\nsrc;dst;size;start\nh1;h2;1,5E+06;00:00:00,02\n",
        "# src, dst and size of each flow\nsrc dst  size start\n# one\n  h1 h2 1.5MB 20ms\n",
        "| src | dst | size | start |\n|---|---|---|---|\n| h1 | h2 | 1.5MB | 20ms |\n",
        "src,dst,size,start,deadline,pid\nh1,h2,1500000,0.020000000000000004,NaN,7\n",
        "src,dst,size,start,deadline\nh1,h2,1500000,1970-01-01T01:00:00.02+01:00\n",
        "time,timestamp,src,dst,size,start\n5,6,h1,h2,1500000,.02\n",
        'src,dst,size,start,note\nh1,h2,1500000,.02,"two\nlines"\n',
        '[\n {"src": "h1",\n  "dst": "h2", "size": 1.5e6, "start": "20ms", "tags": [1]}\n]',
    ],
)
def test_forms_of_one_flow(read, text):
    assert list(read(text)) == [Flow("1", "h1", "h2", 1_500_000, 0.02)]


def test_a_legacy_code_page_is_noted_only_where_a_label_depends_on_it(read):
    assert not read("src,dst,demand,release,owner\nh1,h2,1,0,Jürgen\n", "cp1252").notes
    flows = read("src,dst,demand\nZürich,€,1\n", "cp1252")
    assert flows.ports == ["Zürich", "€"]
    assert "Windows-1252" in flows.notes[0]


@pytest.mark.parametrize(
    ("heading", "cell", "start_ns"),
    [
        ("ts", "60", 60 * 10**9),
        ("first_seen", "60.5", 605 * 10**8),
        ("Submit Time", "1.5min", 90 * 10**9),
        ("submit_time_ms", "60.5", 60_500_000),
        ("startMillis", "60", 60_000_000),
        ("flowStartMilliseconds", "1740830400500", NOON + 5 * 10**8),
        ("time_flow_start_ns", "1740830400000000001", NOON + 1),
        ("ts", "1740830400500", NOON + 5 * 10**8),
        ("timestamp", "1740830400000007", NOON + 7000),
        ("start", "2025/03/01 12:00:00.25", NOON + 25 * 10**7),
        ("start", "2025-03-01 13:30:00 +0130", NOON),
        ("start", "2025-03-01T10:30:00-01:30", NOON),
        ("start", "2025-03-01 12:00:00 UTC", NOON),
        ("start", "01.03.2025 12:00", NOON),
        ("start", "3/1/2025 12:00:00 PM", NOON),
        ("start", '"Sat, 01 Mar 2025 12:00:00 GMT"', NOON),
        ("date", "2025-03-01 12:00:00", NOON),
        ("date,time", "2025-03-01,12:00:00", NOON),
        ("ts,start", "5,60", 60 * 10**9),
    ],
)
def test_a_start_under_another_name_or_in_another_form(read, heading, cell, start_ns):
    assert read(f"src,dst,size,{heading}\na,b,1,{cell}\n").start.tolist() == [start_ns]


@pytest.mark.parametrize(
    ("starts", "note"),
    [
        (["", ""], "empty for 2"),
        (["", "1740830400"], "empty for 1"),
        (["45717.5", "45718.25"], "--columns start_days=ts"),
        (["01/03/2025 12:00", "01/03/2025 12:01"], "month first"),
        (["1740830400500", "1740830400501"], "Unix ms"),
        (["23:59:59", "00:00:01"], "midnight"),
    ],
)
def test_starts_that_may_mean_something_else_are_noted(read, starts, note):
    [found] = read("src,dst,size,ts\n" + "".join(f"a,b,1,{ts}\n" for ts in starts)).notes
    assert note in found


def test_a_spreadsheets_dates_count_days(read):
    flows = read("src,dst,size,ts\na,b,1,45717.5\na,b,1,45718\n", columns={"start_days": "ts"})
    assert (flows.start[1] - flows.start[0], flows.notes) == (43_200 * 10**9, [])


def test_the_other_dates_settle_whether_the_day_comes_first(read):
    text = "src,dst,size,start\na,b,1,01/03/2025 12:00:00\na,b,1,{}/03/2025 12:00:00\n"
    assert read(text.format(13)).start.tolist() == [NOON, NOON + 12 * 86_400 * 10**9]
    with pytest.raises(InputError, match=r"line 2: .*the day or the month first"):
        read(text.format(12))


@pytest.mark.parametrize("size", ["size", "demand"])
def test_columns_left_unread_are_named_slot_there_is_no_start(read, size):
    [note] = read(f"src,dst,{size},slot,owner\na,b,1,60,ops\n").notes
    assert "'slot', 'owner'" in note
    assert not read(f"src,dst,{size}\na,b,1\n").notes


def test_a_count_of_the_sources_bytes_is_not_the_source(read):
    flows = read("src_ip,src_bytes,dst_ip,flow_bytes,group_size\na,7,b,9,2\n")
    assert list(flows) == [Flow("1", "a", "b", 9)]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("A,B,Vol,T0\nh1,h2,1500,20\n", "src=a,dst=b,size_kB=vol,start_ms=t0"),
        ("src,dst,size,paid_kb,t0_ms\nh1,h2,7,1500,20\n", "size=paid_kb,start=t0_ms"),
        ("id,src,dst,size,start\nx,h2,h1,1.5MB,.02\n", "src=dst,dst=src,id="),
        ("src,dst,size,start_at\nh1,h2,1.5MB,.02\n", "start=start_at"),
        ('{"a": "h1", "dst": "h2", "n": 1500000, "ts": 0.02}', "src=a,size=n"),
        ("0.02\th1\th2\t80\t1500000\n", "start=1,src=2,dst=3,size=5"),
        ("when,a,b,n\n0.02,h1,h2,1500000\n", "start=1,src=2,dst=3,size=4"),
    ],
)
def test_the_user_says_which_column_is_which(read, text, columns):
    chosen = dict(item.split("=") for item in columns.split(","))
    flows = read(text, columns=chosen)
    assert (list(flows), flows.notes) == ([Flow("1", "h1", "h2", 1_500_000, 0.02)], [])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"sise": "n"}, "did you mean 'size'"),
        ({"size": "m"}, "no heading 'm' for `size`, only 'src', 'dst', 'n'"),
        ({"size": "n", "bytes": "n"}, "`size` twice"),
        ({}, "`size`.* is missing among 'src', 'dst', 'n'.*--columns size=HEADING"),
    ],
)
def test_columns_that_cannot_be_found_are_listed(read, columns, message):
    with pytest.raises(InputError, match=message):
        read("src,dst,n\na,b,1\n", columns=columns)


def test_a_flow_without_an_id_gets_one_that_no_other_has(read):
    assert read("id,src,dst,demand\n,a,b,1\n1,a,b,1\n#3,a,b,1\n").ids == ["1_", "1", "#3"]


def test_someones_own_timestamp_does_not_clash_with_release(read):
    assert next(iter(read("src,dst,demand,release,timestamp\na,b,1,4,noon\n"))).start == 4


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bad-negative.csv", "line 4: demand"),
        ("bad-repeated-id.csv", "line 4: the id 'a' is already on line 2"),
        ("bad-no-destination.csv", "`dst`.* is missing"),
    ],
)
def test_a_bad_sample_is_refused_with_its_place(name, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_flows(FILES / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("src,dst,size\n", "holds no flows"),
        ("a,h1,h2,1,0\n", "no header"),
        ("Report\nvon,nach,menge\na,b,1\n", "line 2: .*'von', 'nach', 'menge'.*src,dst,size"),
        ("src,dst,demand,relase\na,b,1,5\n", "did you mean 'release'"),
        ("src,dst,size,start_offset\na,b,1,5\n", "did you mean 'start'"),
        ("src,dst,size,release\na,b,1,5\n", "`size` with `start`"),
        ("src,dst,size,size\na,b,1,2\n", "both give `size`"),
        ("src,dst,size\na,b,1,500\n", "line 2: the row has 4 cells"),
        ("src,dst,size,start\na,b,1,0\na,b,1", "line 3: the row ends before its `start`"),
        ('src,dst,size,note\na,b,1,"oops\na,b,2,x\n', "line 2: a quote is not closed"),
        ("src;dst;size\na;b;1.500 kB\n", "line 2: .*could mean 1500 or 1.5"),
        ("src,dst,size\na,b,0.05\n", "line 2: size"),
        ("src,dst,size\n\n\na,b,0\n", "line 4: size is empty or 0"),
        ("src,dst,size,start,deadline\na,b,1,5,2\n", "line 2: the deadline is before"),
        ("src,dst,size\n" + "a,b,900PB\n" * 20, "limit"),
        ('{"src":"a","dst":"b","size":1}\n{"src":"a",\n', "line 2: this is not valid JSON"),
        ('{"src":"a","dst":"b","size":true}\n', "line 1: 'size' must be a number"),
        ('{"src":"a","dst":"b","size":1,"size":2}\n', "both give `size`"),
        ('{"a":' * 50_000, "not valid JSON"),
        ("4 2\n1 0 1 0 1 2:3.0\n", "line 1: the header promises 2 coflows"),
        ("4 1\n1 0 1 0 1 4:3.0\n", "line 2: '4' is not a port"),
        ("4 1\n1 0 2 0 1 2 3:1.0\n", "line 2: this is not a whole coflow"),
        ("Nodes 2\nConnections 1\n0->1 trigger 1 size 5\n", "line 3: .*when another ends"),
        ("Nodes 2\nConnections 2\n0->1 start 0 size 5\n", "line 2: the header promises 2"),
        ("src,dst,size\n" + "a,b,1\n" * 2_000_100, "limit of 2,000,000"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@given(name=st.sampled_from(sorted(FILES.rglob("*.*"))), data=st.data())
def test_a_damaged_file_gives_flows_or_an_input_error(tmp_path_factory, name, data):
    content = (FILES / name).read_bytes()
    cut = data.draw(st.integers(0, len(content)))
    patch = data.draw(st.text('019,;.:" \n\t#->{}[e', max_size=4)).encode()
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content[:cut] + patch + content[cut + data.draw(st.integers(0, 8)) :])
    try:
        flows = read_flows(path)
    except InputError:
        return
    assert flows.size.min() >= 1
    assert len(set(flows.ids)) == len(flows)


@pytest.mark.parametrize(
    ("start", "deadline", "release", "last"),
    [
        ("0.07", "0.29", 7, 28),
        ("0.070000001", "0.289999999", 8, 27),
        ("1800000000.07", "1800000000.08", 180_000_000_007, 180_000_000_007),
    ],
)
def test_times_on_the_edge_of_a_round_fall_on_the_right_side(read, start, deadline, release, last):
    flows = read(f"src,dst,size,start,deadline\na,b,1,{start},{deadline}\n")
    instance = flows.to_instance(10**6, 0.01)
    assert (instance.release[0], instance.deadline[0]) == (release, last)


def test_a_coflow_is_split_over_its_mappers():
    flows = read_flows(FILES / "coflows.txt")
    assert list(flows) == [
        Flow("1-1", "0", "2", 3 * 2**19, 0, group="1"),
        Flow("1-2", "1", "2", 3 * 2**19, 0, group="1"),
        Flow("2-1", "3", "0", 2**20, 0.25, group="2"),
        Flow("2-2", "3", "3", 2**19, 0.25, group="2"),
    ]
    assert set(flows.to_instance(round_s=1).ingress) == {2**27}


def test_an_htsim_matrix_starts_in_picoseconds():
    assert list(read_flows(FILES / "matrix.cm")) == [
        Flow("7", "0", "2", 2_000_000, 0),
        Flow("2", "1", "2", 1000, 5e-6),
        Flow("3", "3", "0", 4500, 0.02),
    ]


def test_the_published_traces_match_their_check_values(public_data):
    flows = read_flows(public_data / "coflow" / "FB2010-1Hr-150-0.txt")
    assert len(flows) == 706_397
    assert flows.size.sum() == 35_533_534 * 2**20
    assert (flows.src == flows.dst).sum() == 4_911
    assert len(read_flows(public_data / "htsim" / "incast_128.cm")) == 127
    assert len(read_flows(public_data / "htsim" / "perm_32n_32c_2MB.cm")) == 32


@pytest.mark.parametrize("name", ["recorded.csv", "recorded.jsonl"])
def test_an_old_recording_is_still_read(name):
    assert list(read_flows(FILES / name)) == RECORDED


GROUPED = [
    Flow("a", "h1", "h2", 5),
    Flow("b", "h1", "h3", 6, 1, 2, group="=job, 2"),
    Flow("c", "h2", "h3", 7, group="a"),
    Flow("d", "h2", "h1", 8, group="=job, 2"),
]


@pytest.mark.parametrize("name", ["flows.csv", "flows.tsv", "flows.jsonl"])
def test_groups_are_written_and_read_back(tmp_path, name):
    write_flows(FlowTable.from_flows(GROUPED), tmp_path / name)
    assert list(read_flows(tmp_path / name)) == GROUPED


def test_a_flow_in_no_group_is_a_group_of_one():
    instance = FlowTable.from_flows(GROUPED, real_units=False).to_instance()
    assert (instance.group.tolist(), instance.groups) == ([2, 0, 1, 0], ["=job, 2", "a", "a"])
    assert FlowTable.from_flows(PLAIN, real_units=False).to_instance().group is None


def test_one_odd_label_cannot_spoil_a_file(tmp_path):
    write_flows(
        FlowTable.from_flows([Flow("a\nb\x1b", "h1", "h2", 1, 2, 2)]), tmp_path / "record.csv"
    )
    assert list(read_flows(tmp_path / "record.csv")) == [Flow("a\\nb\\x1b", "h1", "h2", 1, 2, 2)]


LABELS = st.text("ab=+-@#'\",; ü", min_size=1, max_size=5).map(clean_label).filter(bool)


@given(
    labels=st.lists(st.tuples(LABELS, LABELS, LABELS), min_size=1, unique_by=lambda row: row[0]),
    name=st.sampled_from(["flows.csv", "flows.tsv", "flows.jsonl"]),
    real_units=st.booleans(),
)
def test_labels_are_safe_in_a_spreadsheet_and_come_back(tmp_path_factory, labels, name, real_units):
    flows = [Flow(*row, size=n + 1, start=n, deadline=n or None) for n, row in enumerate(labels)]
    path = tmp_path_factory.getbasetemp() / name
    write_flows(FlowTable.from_flows(flows, real_units=real_units), path)
    assert list(read_flows(path)) == flows
    if name == "flows.csv":
        cells = [cell for row in csv.reader(path.read_text("utf-8").splitlines()) for cell in row]
        assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells)
