from concurrent.futures import Executor, Future
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import pytest

from flowround_scheduler.errors import FlowroundError, InputError
from flowround_scheduler.online.registry import make_policy
from flowround_scheduler.online.simulator import simulate
from flowround_scheduler.summary import summarise
from flowround_scheduler.sweep import BOUND, Sweep, Workload, run_sweep
from flowround_scheduler.workloads import Hosts, load_distribution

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
    assert rows[0.9, "srpt"].average_response == fmean(run.average_response for run in alone)
    assert rows[0.9, "srpt"].max_response == fmean(run.max_response for run in alone)
    assert len(rows) == 6
    assert rows[0.9, BOUND].average_response > 1
    assert all(min(row.average_ratio, row.max_ratio) >= 1 for row in rows.values())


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
