"""Policies compared over loads, ports and seeds, with each other and with the lower bounds."""

from collections.abc import Callable
from concurrent.futures import Executor, as_completed
from pathlib import Path

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.sweep.experiment import BOUND, Sweep, run_job
from flowround_scheduler.sweep.journal import JOURNAL_NAME, open_journal, save_run, saved_runs
from flowround_scheduler.sweep.results import Row, tabulate
from flowround_scheduler.sweep.workload import Trace, Workload

__all__ = ["BOUND", "Row", "Sweep", "Trace", "Workload", "run_sweep"]


def run_sweep(
    sweep: Sweep,
    folder: Path,
    executor: Executor,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Row]:
    """Saves each run in `folder` as it ends, and repeats none that is already there.

    `progress` is called with the number of runs that are done and the number in all. A run that
    fails does not stop the others: the first failure is raised once they have been saved.
    """
    jobs = [job for seeds in sweep.jobs.values() for job in seeds]
    with open_journal(folder / JOURNAL_NAME) as journal:
        outcomes = saved_runs(journal, sweep.workload)
        missing = [job for job in jobs if job not in outcomes]
        done = len(jobs) - len(missing)
        progress(done, len(jobs))
        futures = {executor.submit(run_job, sweep.workload, job): job for job in missing}
        failures = []
        for future in as_completed(futures):
            job = futures[future]
            if error := "the workers were lost" if future.cancelled() else future.exception():
                cause = str(error).rstrip(".") or type(error).__name__
                failures.append(f"{job.policy} at load {job.load:g} with seed {job.seed}: {cause}")
            else:
                save_run(journal, sweep.workload, job, future.result(), first=not outcomes)
                outcomes[job] = future.result()
                done += 1
                progress(done, len(jobs))
        if failures:
            raise FlowroundError(
                f"{len(failures)} of {len(jobs)} runs failed, and the others are saved in "
                f"{folder}. The first was {failures[0]}."
            )
        return tabulate(sweep, outcomes)
