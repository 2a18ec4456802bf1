"""Where a sweep's jobs run: on this machine's cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

from flowround_scheduler.errors import FlowroundError, InputError

CONNECT_TIMEOUT_S = 10


@contextmanager
def local_cores(workers: int) -> Iterator[Executor]:
    """A pool of processes. Leaving the block ends them at once, whatever they are running."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        _start_with_ctrl_c_blocked(pool, workers)
        yield pool
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        pool.shutdown()


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    """The workers of a running Dask scheduler. Each needs flowround installed."""
    try:
        from distributed import Client
    except ImportError:
        cure = "in flowround's checkout, run pip install '.[cluster]'"
        raise FlowroundError(f"--cluster needs Dask: {cure}") from None
    # Dask logs a traceback when it loses its scheduler, which the sweep reports in a sentence.
    logging.getLogger("distributed.utils").setLevel(logging.CRITICAL)
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (ValueError, TypeError):
        raise InputError(f"{address!r} is not a Dask address, such as tls://HOST:8786") from None
    except OSError:
        raise FlowroundError(
            f"no Dask scheduler answered at {address}: start one as docs/policies.md shows"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * CONNECT_TIMEOUT_S)
        except Exception as error:
            raise FlowroundError(
                f"the cluster has no worker: start one with `dask worker {address}`"
            ) from error
        yield client.get_executor(pure=False)


def _start_with_ctrl_c_blocked(pool: Executor, workers: int) -> None:
    """Workers inherit the blocked signal, so none prints a traceback even while it starts."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        for _ in range(workers):
            pool.submit(int)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent() -> None:
    """Ends this worker with its parent, even if the parent is killed."""

    def exit_after_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_after_parent, daemon=True).start()
