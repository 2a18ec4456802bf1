from concurrent.futures import Executor, Future
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest
from scipy import stats

from flowround_scheduler.errors import FlowroundError, InputError
from flowround_scheduler.online.registry import make_policy
from flowround_scheduler.online.simulator import simulate
from flowround_scheduler.summary import summarise
from flowround_scheduler.sweep import BOUND, Sweep, Trace, Workload, run_sweep
from flowround_scheduler.sweep.intervals import Estimate, margin_of, paired_ratio
from flowround_scheduler.workloads import Hosts, load_distribution
from tests.scheduler.small_instances import instance_of

WORKLOAD = Workload(Hosts.numbered(4), load_distribution("unit"), duration=10)
SWEEP = Sweep(WORKLOAD, policies=("srpt", "lp:max"), loads=(0.9, 0.5), seeds=(1, 2))


class InOrder(Executor):
    """Runs each job as it comes, and keeps the list. Jobs of the `failing` policy raise."""

    def __init__(self, failing=None):
        self.jobs, self.failing = [], failing

    def submit(self, run, workload, job):
        self.jobs.append(job)
        future = Future()
        if job.policy == self.failing:
            future.set_exception(MemoryError())
        else:
            future.set_result(run(workload, job))
        return future


def test_a_row_is_the_mean_over_the_seeds_and_no_policy_beats_the_bound(tmp_path):
    rows = {(row.load, row.policy): row for row in run_sweep(SWEEP, tmp_path, InOrder())}
    instances = [WORKLOAD.instance(0.9, seed) for seed in (1, 2)]
    alone = [summarise(each, simulate(each, make_policy("srpt"))) for each in instances]
    assert rows[0.9, "srpt"].figures["average_response"] == fmean(
        run.average_response for run in alone
    )
    assert rows[0.9, "srpt"].figures["max_response"] == fmean(run.max_response for run in alone)
    assert len(rows) == 6
    assert rows[0.9, BOUND].figures["average_response"] > 1
    assert all(
        min(row.figures["average_ratio"], row.figures["max_ratio"]) >= 1 for row in rows.values()
    )


def test_a_wider_sweep_runs_only_what_is_new(tmp_path):
    run_sweep(SWEEP, tmp_path, InOrder())
    executor = InOrder()
    run_sweep(replace(SWEEP, policies=("srpt", "fifo")), tmp_path, executor)
    assert [job.policy for job in executor.jobs] == ["fifo"] * 4


def test_a_line_cut_short_by_a_crash_runs_again(tmp_path):
    rows = run_sweep(SWEEP, tmp_path, InOrder())
    journal = tmp_path / "runs.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])
    for jobs in (1, 0):
        executor = InOrder()
        assert run_sweep(SWEEP, tmp_path, executor) == rows
        assert len(executor.jobs) == jobs


def test_a_failed_run_does_not_lose_the_others(tmp_path):
    with pytest.raises(FlowroundError, match=r"4 of 12 runs failed.*srpt at load.*MemoryError"):
        run_sweep(SWEEP, tmp_path, InOrder(failing="srpt"))
    executor = InOrder()
    run_sweep(SWEEP, tmp_path, executor)
    assert [job.policy for job in executor.jobs] == ["srpt"] * 4


def test_jobs_that_a_lost_cluster_cancels_are_failures(tmp_path):
    class Lost(Executor):
        def submit(self, *_):
            future = Future()
            future.cancel()
            future.set_running_or_notify_cancel()
            return future

    with pytest.raises(FlowroundError, match="workers were lost"):
        run_sweep(SWEEP, tmp_path, Lost())


def test_runs_of_another_workload_are_neither_mixed_in_nor_lost(tmp_path):
    run_sweep(SWEEP, tmp_path, InOrder())
    saved = (tmp_path / "runs.jsonl").read_bytes()
    with pytest.raises(InputError, match="differs in its duration"):
        run_sweep(replace(SWEEP, workload=replace(WORKLOAD, duration=11)), tmp_path, InOrder())
    assert (tmp_path / "runs.jsonl").read_bytes() == saved


@pytest.mark.parametrize("text", ["my notes", "my notes\n", '{"run": 1}\n'])
def test_someone_elses_file_is_left_alone(tmp_path, text):
    (tmp_path / "runs.jsonl").write_text(text)
    with pytest.raises(InputError, match="not a sweep's record"):
        run_sweep(SWEEP, tmp_path, InOrder())
    assert (tmp_path / "runs.jsonl").read_text() == text


def test_two_sweeps_cannot_share_a_folder(tmp_path):
    with pytest.raises(InputError, match="another sweep"):
        run_sweep(SWEEP, tmp_path, InOrder(), lambda *_: run_sweep(SWEEP, tmp_path, InOrder()))


def test_a_journal_of_version_1_still_resumes(tmp_path):
    saved = Path(__file__).parent / "sweep_files" / "runs.jsonl"
    (tmp_path / "runs.jsonl").write_bytes(saved.read_bytes())
    executor = InOrder()
    rows = run_sweep(Sweep(WORKLOAD, ("fifo",), (0.9,), (1,)), tmp_path, executor)
    assert (executor.jobs, [row.policy for row in rows]) == ([], [BOUND, "fifo"])


def test_the_warm_up_and_the_end_are_simulated_but_not_measured(tmp_path):
    workload = replace(WORKLOAD, duration=40, warm_up=0.25)
    bound, row = run_sweep(Sweep(workload, ("fifo",), (0.9,), (1,)), tmp_path, InOrder())
    flows = workload.instance(0.9, 1)
    responses = summarise(flows, simulate(flows, make_policy("fifo"))).responses
    middle = responses[(flows.release >= 10) & (flows.release < 30)]
    assert (row.figures["flows"], row.figures["average_response"]) == (len(middle), middle.mean())
    assert bound.figures["flows"] == row.figures["flows"]
    assert 1 < bound.figures["average_response"] <= row.figures["average_response"]


def test_a_mean_has_students_interval():
    values = [3.0, 5.0, 4.5, 9.0]
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    mean = Estimate(fmean(values), margin_of(values))
    assert (mean.low, mean.high) == pytest.approx(expected)


def test_a_paired_interval_holds_the_true_ratio_nineteen_times_in_twenty():
    random, held, margins = np.random.default_rng(1), 0, []
    for _ in range(1000):
        flows = random.lognormal(0, 0.3, 8)
        ours, theirs = flows * [[0.9], [1]] * random.normal(1, 0.02, (2, 8))
        ratio = paired_ratio(ours.tolist(), theirs.tolist())
        held += ratio.low <= 0.9 <= ratio.high
        margins.append(ratio.margin)
    assert 920 <= held <= 970
    assert fmean(margins) < 0.03, "the seeds differ by 30%, but that cancels in pairs"


@pytest.mark.parametrize("seeds", [(1,), (1, 2, 3)])
def test_ratios_to_the_baseline_have_intervals_from_seeds_or_from_one_run(tmp_path, seeds):
    workload = replace(WORKLOAD, sizes=load_distribution("websearch", 1e-6), duration=600)
    sweep = Sweep(workload, ("fifo", "srpt"), (0.7,), seeds, bounds=False)
    fifo, srpt = run_sweep(sweep, tmp_path, InOrder())
    ratio = fifo.versus["slowdown"]
    assert ratio.value == pytest.approx(
        fifo.figures["average_slowdown"] / srpt.figures["average_slowdown"]
    )
    assert 1 < ratio.low < ratio.value < ratio.high
    assert sum(size.flows for size in fifo.by_size) == pytest.approx(
        fifo.figures["flows"] * len(seeds)
    )
    assert fifo.by_size[0].average_slowdown > srpt.by_size[0].average_slowdown


def test_responses_that_keep_rising_are_noticed(tmp_path):
    sweep = Sweep(replace(WORKLOAD, duration=300), ("fifo",), (0.3, 1.2), (1, 2), bounds=False)
    assert [row.figures["drifts"] for row in run_sweep(sweep, tmp_path, InOrder())] == [False, True]


def test_more_ports_run_only_what_is_new(tmp_path):
    sweep = Sweep(WORKLOAD, ("fifo",), (0.9,), (1,), bounds=False)
    [four] = run_sweep(sweep, tmp_path, InOrder())
    wider, executor = replace(WORKLOAD, hosts=Hosts.numbered(16)), InOrder()
    rows = run_sweep(replace(sweep, workload=wider, ports=(16, 4)), tmp_path, executor)
    assert [job.ports for job in executor.jobs] == [16]
    assert rows[0] == four
    assert rows[1].figures["flows"] > 3 * four.figures["flows"]


def test_an_edit_to_a_policys_file_makes_its_runs_again(tmp_path):
    file, means = tmp_path / "mine.py", []
    workload = replace(WORKLOAD, sizes=load_distribution("websearch", 1e-6), duration=100)
    for parent in ("Fifo", "Srpt"):
        file.write_text(
            f"from flowround_scheduler.online.ordering_policies import {parent} as Mine"
        )
        sweep = Sweep(workload, (f"{file}:Mine",), (0.9,), (1,), bounds=False)
        means.append(run_sweep(sweep, tmp_path, InOrder())[0].figures["average_response"])
    assert means[0] > means[1]


def test_so_does_an_edit_to_an_installed_policy(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    jobs = []
    for edit in ("", "", "# edited"):
        (tmp_path / "installed_policy.py").write_text(
            "from flowround_scheduler.online.ordering_policies import Fifo\n"
            f"class Mine(Fifo): pass\n{edit}"
        )
        jobs.append(Sweep(WORKLOAD, ("installed_policy:Mine",), (0.9,), (1,), bounds=False).jobs)
    assert jobs[0] == jobs[1] != jobs[2]


def test_skewed_traffic_offers_the_load_to_the_busiest_port():
    flows = replace(WORKLOAD, duration=20_000, skew=1).instance(0.8, 1)
    received = np.bincount(flows.dst) / 20_000
    assert received[0] == pytest.approx(0.8, rel=0.03)
    assert received[0] > received[1] > received[2] > received[3]
    assert np.bincount(flows.src) == pytest.approx([len(flows) / 4] * 4, rel=0.05)


def test_deadlines_and_weights_are_drawn_for_the_same_flows():
    plain = replace(WORKLOAD, hosts=Hosts.numbered(8), duration=99, pattern="restores")
    flows = replace(plain, deadlines=(2, 4), weights=(1, 5)).instance(0.9, 1)
    assert flows.dst.tolist() == plain.instance(0.9, 1).dst.tolist()
    assert set(flows.deadline + 1 - flows.release) == {3, 4}
    assert {len(set(flows.weight[flows.group == job])) for job in flows.group} == {1}
    assert set(flows.weight) == {1, 5}


def test_a_trace_is_played_at_each_load_and_keeps_its_deadlines():
    flows = instance_of([(0, 1, 10, 100), (0, 2, 20, 110, 139), (1, 2, 5, 140)])
    trace = Trace(flows, flows.release)
    assert trace.own_load == 30 / 40
    slower = trace.instance(0.25, 1)
    assert slower.release.tolist() == [0, 30, 120]
    assert slower.deadline.tolist() == [flows.deadline[0], 59, flows.deadline[2]]
