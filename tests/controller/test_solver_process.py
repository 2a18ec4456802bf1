"""How the solver's process starts, and how it fares on a machine with no core to spare."""

import asyncio
import os
import subprocess
import sys
from functools import partial
from unittest.mock import Mock

import pytest

from flowround_controller.engine.engine import Engine
from flowround_controller.fabric.load import load_fabric
from flowround_controller.solver import process, worker


def test_the_solver_loads_at_ordinary_priority_and_then_gives_way(tmp_path):
    # The rehearsal is solved while it loads, and writes down how it was scheduled then.
    note = f"open({str(tmp_path / 'policy')!r}, 'w').write(str(os.sched_getscheduler(0)))"
    questions = worker.framed((eval, f"(os := __import__('os')) and {note}"))
    questions += worker.framed("__import__('os').sched_getscheduler(0)")
    run = partial(subprocess.run, capture_output=True, check=True, start_new_session=True)
    (tmp_path / "answers").write_bytes(
        run([sys.executable, "-m", worker.__name__], input=questions).stdout
    )
    with (tmp_path / "answers").open("rb") as answers:
        assert list(worker.messages(answers)) == [None, (os.SCHED_IDLE, None)]
    assert int((tmp_path / "policy").read_text()) == os.SCHED_OTHER


@pytest.mark.skipif(sys.version_info < (3, 11), reason="Python has -P from 3.11 on")
def test_the_solver_imports_nothing_from_the_current_folder(tmp_path, monkeypatch):
    async def state_once_started():
        solver = process.Solver(Engine(load_fabric("rack")))
        running = asyncio.create_task(solver.run())
        while solver.state == "starting":
            await asyncio.sleep(0.02)
        running.cancel()
        await asyncio.wait([running])
        return solver.state

    (tmp_path / "pickle.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    assert asyncio.run(state_once_started()) == "ok"


@pytest.mark.parametrize(
    "last_look", [(False, 5.0), (True, 50.0)], ids=["it hangs", "it computes without end"]
)
def test_a_solver_is_ended_when_it_is_stuck_and_not_while_it_waits_for_a_core(
    monkeypatch, last_look
):
    looks = [(True, 5.0)] * 4 + [last_look]
    monkeypatch.setattr(process, "GIVE_UP_AFTER_S", 0.001)
    monkeypatch.setattr(process, "_processor_use", lambda _: looks.pop(0))
    solver = Mock()
    asyncio.run(process._end_when_stuck(solver))
    assert (solver.kill.call_count, looks) == (1, [])


def test_a_running_process_is_seen_to_want_a_core():
    wants_a_core, used_s = process._processor_use(os.getpid())
    assert wants_a_core
    assert used_s == pytest.approx(sum(os.times()[:2]), abs=0.1)
