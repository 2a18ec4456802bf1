"""A few cases of benchmarks/lab_programs.py, judged by what happens, not by their speed."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

from benchmarks.lab_programs import CASES, LONGEST_TCP_TIMER, kept_connection
from benchmarks.lab_promise import download
from benchmarks.side_by_side import RIVALRY_S, Case, play_all

pytestmark = pytest.mark.switch


def test_real_programs_work_under_the_agent_and_each_flow_is_recorded_once(needs_root):
    if not Path(LONGEST_TCP_TIMER).exists():
        pytest.skip("before Linux 6.15, the reader would have to pause for six minutes")
    relayed = partial(kept_connection, relayed=True, downloads=3)
    cases = {
        "pause": CASES["pause"],
        "interrupt": CASES["interrupt"],
        "kept-relay": replace(CASES["kept-relay"], measure=relayed, flows=3),
        "download": Case("4 MB beside downloads that never stop", download, flows=1),
    }
    runs = {run.key: run for run in play_all(cases, queues=False, at_once=4, with_plain=False)}

    assert {key: run.failure for key, run in runs.items()} == dict.fromkeys(cases, "")
    assert [(key, run.recorded) for key, run in runs.items() if not run.is_recorded_once] == []
    # Its fair time is 5 s. With no promise it would wait until its rivals stop.
    assert runs["download"].figure < RIVALRY_S / 2
