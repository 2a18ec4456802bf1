import json
from pathlib import Path

import pytest

from flowround_scheduler.errors import InputError
from flowround_scheduler.workloads import Flow, read_flows

NOON = 1_740_830_400
BOTH_WAYS = [
    Flow("1", "10.0.0.1", "10.0.0.3", 1000, NOON + 0.25),
    Flow("1-reply", "10.0.0.3", "10.0.0.1", 100, NOON + 0.25),
]
ZEEK_HEAD = """\
#separator \\x09
#set_separator\t,
#unset_field\t-
#path\tconn
#fields\tts\tuid\tid.orig_h\tid.resp_h\tproto\torig_bytes\tresp_bytes\torig_ip_bytes\thistory
#types\ttime\tstring\taddr\taddr\tenum\tcount\tcount\tcount\tstring
"""
ZEEK = (
    ZEEK_HEAD + "1740830400.250000\tCa\t10.0.0.1\t10.0.0.3\ttcp\t1000\t100\t1400\tShAD\n#close\tx\n"
)
ZEEK_ENDS = {"id.orig_h": "10.0.0.1", "id.resp_h": "10.0.0.3"}
NFDUMP = """\
ts,te,td,sa,da,sp,dp,pr,ipkt,ibyt,opkt,obyt
2025-03-01 12:00:00.250,2025-03-01 12:00:01,0.75,10.0.0.1,10.0.0.3,4000,80,TCP,1,1000,1,100
Summary
flows,bytes,packets,avg_bps,avg_pps,avg_bpp
1,1100,2,11733,2,550
"""


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, **options):
        (tmp_path / "trace").write_text(text)
        return read_flows(tmp_path / "trace", **options)

    return save_and_read


@pytest.mark.parametrize(
    "text",
    [
        ZEEK,
        json.dumps({"ts": NOON + 0.25, **ZEEK_ENDS, "orig_bytes": 1000, "resp_bytes": 100}),
        json.dumps(
            {"ts": "2025-03-01T12:00:00.25Z", **ZEEK_ENDS, "orig_bytes": 1000, "resp_bytes": 100}
        ),
        "ts,id_orig_h,id_resp_h,orig_ip_bytes,resp_ip_bytes\n1740830400.25,10.0.0.1,10.0.0.3,1000,100",
        NFDUMP,
        "ts,sa,da,ibyt,obyt\n1740830400.25,10.0.0.1,10.0.0.3,1000,100\nSummary,,,,\n1,2,3,4,5\n",
        "firstSeen,proto,srcAddr,srcPort,dstAddr,inBytes,outBytes\n"
        "2025-03-01 12:00:00.250,6,10.0.0.1,4000,10.0.0.3,1000,100\n",
        '[\n{\n\t"type" : "FLOW",\n\t"first" : "2025-03-01T12:00:00.250",\n\t"in_bytes" : 1000,\n'
        '\t"out_bytes" : 100,\n\t"src4_addr" : "10.0.0.1",\n\t"dst4_addr" : "10.0.0.3"\n}]',
        "StartTime,SrcAddr,Dir,DstAddr,TotBytes,SrcBytes\n"
        "2025/03/01 12:00:00.250000,10.0.0.1,  <->,10.0.0.3,1.100K,1.000K\n",
        "StartTime,SrcAddr,DstAddr,SrcBytes,DstBytes,SAppBytes\n"
        "1740830400.250000,10.0.0.1,10.0.0.3,1000,100,0\n",
        "StartTime,SrcAddr,DstAddr,SAppBytes,DAppBytes\n1740830400.25,10.0.0.1,10.0.0.3,1000,100\n",
        "StartTime,SrcAddr,DstAddr,TotBytes,DstBytes\n1740830400.25,10.0.0.1,10.0.0.3,1100,100\n",
    ],
)
def test_a_connection_is_a_flow_each_way(read, text):
    flows = read(text)
    assert (list(flows), flows.notes) == (BOTH_WAYS, [])


def test_any_log_has_replies_once_their_column_is_named(read):
    columns = {"start": "1", "src": "2", "dst": "3", "size": "4", "reply": "5"}
    assert (
        list(read("1740830400.25\t10.0.0.1\t10.0.0.3\t1000\t100\n", columns=columns)) == BOTH_WAYS
    )


def test_the_user_may_choose_another_of_a_monitors_counts(read):
    flows = read(ZEEK, columns={"size": "orig_ip_bytes", "reply": "", "id": "uid"})
    assert [(flow.id, flow.size) for flow in flows] == [("Ca", 1400)]


@pytest.mark.parametrize("text", [ZEEK, NFDUMP])
def test_logs_joined_end_to_end_are_one_log(read, text):
    assert read(text * 2).ids == ["1", "1-reply", "2", "2-reply"]


def test_a_direction_with_no_bytes_is_no_flow(read):
    counts = ["-\t-", "0\t70", "0\t0", "50\t-"]
    flows = read(ZEEK_HEAD + "".join(f"5.5\tCa\ta\tb\tudp\t{both}\t9\tD\n" for both in counts))
    assert list(flows) == [Flow("2-reply", "b", "a", 70, 5.5), Flow("4", "a", "b", 50, 5.5)]
    assert "2 of 4" in flows.notes[0]


def test_argus_as_it_prints_by_default(read):
    flows = read(
        "StartTime,Flgs,Proto,SrcAddr,Sport,Dir,DstAddr,Dport,TotPkts,TotBytes,State\n"
        "23:59:58.250000, e        ,udp,10.0.0.1,4000,  <->,10.0.0.3,5000,2,1184,CON\n"
        "00:00:01.000000, e        ,udp,10.0.0.2,4001,   ->,10.0.0.3,5000,1500,2163000,INT\n"
        "23:59:59.000000, e        ,udp,10.0.0.2,4002,   ->,10.0.0.3,5000,1,60,INT\n"
        "19:29:32.151371,          ,man,0,0,,31,1,0,10932928,STP\n"
    )
    sent = [(flow.size, flow.start) for flow in flows]
    assert sent == [(1184, 86_398.25), (2_163_000, 86_401), (60, 86_399)]
    assert all(words in " ".join(flows.notes) for words in ("+sbytes", "midnight"))


def test_starts_in_whole_seconds_are_noted(read):
    flows = read("ts,sa,da,ibyt\n" + "2025-03-01 12:00:00,10.0.0.1,10.0.0.3,5\n" * 3)
    assert "nfdump -o json" in flows.notes[0]


def test_a_flow_file_keeps_its_meaning_beside_a_monitors_columns(read):
    flows = read("src,dst,size,start,sa,da,ibyt,obyt\na,b,5,0,c,d,6,7\n")
    assert list(flows) == [Flow("1", "a", "b", 5)]


@pytest.mark.parametrize(
    "text",
    [
        "2\n0 1 3 100 5000 2.000001\n2 1 3 100 900 3\n",
        "2 \n0 1 3 5000 2.000001000\n2 1 3 900 3.000000000\n",
        "20\n0 1 3 100 5000 2.000001\n2 1 3 100 900 3\n",
        "2\n0 1 3 100 5000 2.000001\n2 1 3 100 900 3\n3 1 3 100 7 4\n\nLine 1 counts\n...\n",
    ],
    ids=["HPCC", "ConWeave", "a count over its estimate", "more rows than the count"],
)
def test_hpcc_and_conweave_flow_files(read, text):
    flows = read(text)
    assert list(flows) == [Flow("1", "0", "1", 5000, 2.000001), Flow("2", "2", "1", 900, 3)]
    assert flows.by_position
    assert bool(flows.notes) == ("counts" in text or text.startswith("20"))


def test_ns3_rdma_counts_packets_and_its_start_is_no_size(read):
    text = (Path(__file__).parent / "flow_files/traces/packets-start-stop.txt").read_text()
    for flows in (
        read(text),
        read(text, columns={"src": "1", "dst": "2", "size_kB": "4", "start": "5"}),
    ):
        assert [(flow.size, flow.start) for flow in flows] == [(500_000, 2)] * 2 + [(40_000, 2.5)]
    assert "ns3-rdma" in read(text).notes[0]


@pytest.mark.parametrize(
    "start",
    [
        "2025-03-13T12:00:00.000000001Z",
        "13.03.25 12:00:00,000000001",
        "03/13/2025 1:00:00.000000001 PM +0100",
        "13/Mar/2025:13:00:00.000000001 +0100",
        "Thu, 13 Mar 2025 13:00:00.000000001 GMT+01:00",
        "March 13, 2025 12:00:00.000000001",
    ],
)
def test_dates_are_read_to_the_nanosecond(read, start):
    assert read(f'src,dst,size,start\na,b,1,"{start}"\n').start.tolist() == [1741867200_000000001]


@pytest.mark.parametrize(
    ("starts", "message"),
    [
        (["01/03/2025", "02/03/2025"], "day or the month first"),
        (["13/03/2025", "03/14/2025"], "line 3: .* not a date"),
        (["2025-03-01 12:00 XYZ"], "not a date"),
        (["2400-03-01"], "1970 to 2254"),
    ],
)
def test_a_doubtful_date_is_refused(read, starts, message):
    with pytest.raises(InputError, match=message):
        read("src,dst,size,start\n" + "".join(f"a,b,1,{start}\n" for start in starts))


def test_sincronia_lists_each_flow_of_a_coflow(read):
    flows = read("4 3\n0 0 2 2 1 0 3 0.5 1 3 0\n1 5 1 1 1 0 1 0\n2 40 1 1 1 2 0 2\n")
    assert list(flows) == [
        Flow("0-1", "0", "3", 2**19, 0, group="0"),
        Flow("2-1", "2", "0", 2**21, 0.04, group="2"),
    ]
    assert (flows.groups, flows.rate_bps) == (["0", "2"], None)
    assert "2 of 4" in flows.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3\n0 1 3 100 5000 2\n", "line 1: the header promises 3 flows"),
        ("2\n0 1 3 100 5000 2\n0 1 3 5000 2\n", "line 3: write"),
        ("1\n0 1 3 5000 2.5 1\n", "line 2: write .* --columns"),
        ("1\n0 1 500 2.0 9.5\n", "line 2: write"),
        ("1\n0 1 3 70000 5000 2\n", "line 2: write"),
        ("1\n0 1 5000 100 900 2\n", "line 2: write"),
        ("1\n0 1 3 100 0 0\n", "line 2: size is 0"),
        ("4 2\n1 0 1 1 1 0 3 5\n2 0 2 1 1 0 3 5\n", "line 3: this is not a whole coflow"),
        ("ts,sa,da,ibyt\nNo matching flows\n", "holds no flows"),
        ("ts,sa,da,ibyt\n1,a,b,0\n", "none of its records has any bytes"),
        ("ts,sa,da,ibyt\n1,a,b,5\n2,a,b,many\n", "line 3: 'ibyt': 'many'"),
        ("SrcAddr,DstAddr,TotBytes,SrcBytes\na,b,5,6\n", "line 2: .*more than the total"),
        (" StartTime  SrcAddr  DstAddr  TotBytes\n 12:00:00.1  a.80  b.80  60\n", "ra -c ,"),
        ("Date first seen  Src IP Addr:Port    Dst IP Addr:Port  Bytes\n", "nfdump -o json"),
    ],
)
def test_a_bad_trace_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
