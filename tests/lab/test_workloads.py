from itertools import groupby, pairwise

import pytest

from flowround_controller.fabric.load import load_fabric, shipped_names
from flowround_lab.layout import lay_out
from flowround_lab.traffic.outcomes import Outcome, is_undeclared, summarise
from flowround_lab.traffic.workloads import WORKLOADS, busiest_port_s, make_flows
from flowround_scheduler.errors import InputError
from flowround_scheduler.workloads import Flow

RACK = lay_out(load_fabric("rack"))


@pytest.mark.parametrize("fabric", shipped_names())
@pytest.mark.parametrize("workload", WORKLOADS)
def test_every_workload_fits_every_shipped_fabric_and_repeats_with_its_seed(fabric, workload):
    layout = lay_out(load_fabric(fabric))
    flows = make_flows(layout, workload, duration_s=2)
    assert {end for f in flows for end in (f.src, f.dst)} <= {s.name for s in layout.stations}
    assert flows == make_flows(layout, workload, duration_s=2)


def test_incast_is_seven_to_one_in_bursts_that_do_not_overlap():
    flows = make_flows(RACK, "incast")
    starts = sorted({flow.start for flow in flows})
    assert (len(starts), len(flows)) == (8, 56)
    assert starts[1] == pytest.approx(7 * 500_000 * 8 / 20e6 / 0.6)
    assert len({flow.dst for flow in flows[:7]}) == 1


def test_fast_ports_get_the_published_sizes_for_eight_seconds():
    flows = make_flows(lay_out(load_fabric("gigabit")), "websearch")
    assert 10e6 < max(flow.size for flow in flows) <= 30e6
    assert 7.9 < flows[-1].start < 8
    assert max(flow.size for flow in make_flows(RACK, "websearch")) <= 3e6


def test_jobs_are_shuffles_that_fill_the_load_and_overlap():
    flows = make_flows(RACK, "jobs", load=0.6)
    assert sum(flow.size for flow in flows) == pytest.approx(0.6 * 8 * 20e6 / 8 * 20, rel=0.1)
    jobs = [list(job) for _, job in groupby(flows, key=lambda flow: flow.group)]
    assert len(jobs) == len({flow.group for flow in flows}) > 30
    assert all(len({flow.start for flow in job}) == 1 < len(job) for job in jobs)
    overlaps = [
        job[0].start + busiest_port_s(RACK.named_fabric, job) > later[0].start
        for job, later in pairwise(jobs)
    ]
    assert sum(overlaps) > len(jobs) / 2


def test_half_of_the_flows_are_undeclared_and_a_job_is_never_split():
    picks = [is_undeclared(flow, 0.5) for flow in make_flows(RACK, "websearch")]
    assert sum(picks) / len(picks) == pytest.approx(0.5, abs=0.05)
    jobs = {(flow.group, is_undeclared(flow, 0.5)) for flow in make_flows(RACK, "restores")}
    assert len(jobs) == len(dict(jobs)) > sum(dict(jobs).values()) > 0


def test_a_group_lasts_from_its_first_start_to_its_last_byte():
    outcomes = [
        Outcome(Flow("a", "h1", "h2", 1, start=1, group="g"), 2),
        Outcome(Flow("b", "h1", "h3", 1, start=2, group="g"), 3),
        Outcome(Flow("alone", "h1", "h4", 1), 1),
    ]
    assert summarise(outcomes)["group_mean_ms"] == pytest.approx((4000 + 1000) / 2)
    assert summarise(outcomes[2:])["group_mean_ms"] is None


def test_a_flow_file_may_use_addresses_and_any_clock(tmp_path):
    file = tmp_path / "flows.csv"
    file.write_text(
        "id,src,dst,size,start,deadline\na,10.0.0.1,h2,1kB,5000,5002\nb,h3,h1,9,5001,\n"
    )
    expected = [Flow("a", "h1", "h2", 1000, 0, 2), Flow("b", "h3", "h1", 9, 1)]
    assert make_flows(RACK, str(file)) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("src,dst,size\nh1,10.0.0.1,1kB\n", "to itself"),
        ("src,dst,size\nh1,h99,1kB\n", "h99"),
        ("src,dst,size\nh1,h2,1TB\n", "at most 1h"),
        ("src,dst,demand\nh1,h2,1\n", "real bytes"),
    ],
)
def test_a_flow_file_that_cannot_be_played_is_refused(tmp_path, text, words):
    file = tmp_path / "flows.csv"
    file.write_text(text)
    with pytest.raises(InputError, match=words):
        make_flows(RACK, str(file))


def test_a_flow_that_does_not_complete_still_counts():
    figures = summarise(
        [
            Outcome(Flow("a", "h1", "h2", 19_999), 0.010),
            Outcome(Flow("b", "h1", "h2", 20_000, start=1), 9, failure="stalled"),
        ]
    )
    assert (figures["flows"], figures["completed"]) == (2, 1)
    assert figures["mean_ms"] == pytest.approx(4505)
    assert figures["small_p99_ms"] == pytest.approx(10)
    assert figures["throughput_bps"] == pytest.approx(8 * 19_999 / 10)


@pytest.mark.parametrize(("fabric", "size"), [("storage", 1_250_000), ("linux-bridge", 20_000_000)])
def test_the_shards_of_restores_grow_with_the_rate(fabric, size):
    assert {flow.size for flow in make_flows(lay_out(load_fabric(fabric)), "restores")} == {size}
