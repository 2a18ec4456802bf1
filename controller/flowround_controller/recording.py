"""What `run` writes down on request: the flows that it saw, and each round's grants."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flowround_controller.controller import Controller
from flowround_controller.engine.effects import EndedFlow, RoundAccount
from flowround_scheduler.errors import InputError
from flowround_scheduler.workloads import Flow, FlowWriter

log = logging.getLogger(__name__)


def check_unused(path: Path) -> None:
    if path.is_file() and path.stat().st_size:
        raise InputError(f"{path} exists, and would be overwritten. Move it, or name another file.")


@contextmanager
def surviving_a_full_disk(path: Path, failed: set[Path]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if path not in failed:
            failed.add(path)
            log.error("Cannot write to %s (%s). Rounds go on without it.", path, error.strerror)


@contextmanager
def recording_flows(controller: Controller, path: Path) -> Iterator[None]:
    """A flow is written when it ends, with its times counted from the controller's start."""
    writer, failed = FlowWriter(path), set[Path]()

    def record(flow: EndedFlow) -> None:
        start_s = flow.began_at - controller.started_at
        deadline_s = flow.deadline_at and flow.deadline_at - controller.started_at
        name = f"{flow.key}:{flow.label}" if flow.label else str(flow.key)
        with surviving_a_full_disk(path, failed):
            writer.write(Flow(name, flow.src, flow.dst, flow.size, start_s, deadline_s))

    controller.on_ended.append(record)
    try:
        yield
    finally:
        controller.on_ended.remove(record)
        with suppress(OSError):
            writer.close()


@contextmanager
def tracing_rounds(controller: Controller, path: Path) -> Iterator[None]:
    file, failed = path.open("w", encoding="utf-8"), set[Path]()

    def trace(account: RoundAccount) -> None:
        grants = [[flow.src, flow.dst, flow.size, flow.key] for flow in account.served]
        line = {"at_s": account.began_at, "round_s": account.round_s, "grants": grants}
        with surviving_a_full_disk(path, failed):
            file.write(json.dumps(line) + "\n")

    controller.on_round_end.append(trace)
    try:
        yield
    finally:
        controller.on_round_end.remove(trace)
        with surviving_a_full_disk(path, failed):
            file.close()
