"""Labs for tests. If any chosen test is marked `switch`, pytest starts again inside the lab's
namespaces, so that a test can drive hosts, switches and the controller directly."""

import os
import signal
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from flowround_lab import isolation
from flowround_scheduler.errors import FlowroundError


def pytest_collection_finish(session):
    tests = [item for item in session.items if item.get_closest_marker("switch")]
    if not tests or session.config.option.collectonly:
        return
    try:
        with session.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            isolation.enter()
    except FlowroundError as lack:
        if os.environ.get("CI", "").lower() in ("true", "1"):
            pytest.exit(str(lack), returncode=1)
        for test in tests:
            test.add_marker(pytest.mark.skip(reason=str(lack)))


def pytest_itemcollected(item):
    if "start_lab" in item.fixturenames:
        item.add_marker(pytest.mark.switch)


def end_programs_on_hosts(lab):
    """Ends what a test left running, by the hosts' network namespaces."""
    hosts = {Path(f"/proc/{host.pid}/ns/net").readlink() for host in lab.net.hosts}
    shells = {host.pid for host in lab.net.hosts}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "ns/net").readlink() in hosts and int(process.name) not in shells:
                os.kill(int(process.name), signal.SIGKILL)


@pytest.fixture
def start_lab(tmp_path):
    """`start_lab(fabric, control="flowround", flags=())` returns a running `Lab`.

    `fabric` is a shipped name, or YAML text, which is saved as `lab.fabric_file`. Starting a lab
    ends the one before it. The controller's log is shown if the test fails.
    """
    from flowround_lab.lab import open_lab

    with ExitStack() as stack:

        def start(fabric="small", **options):
            stack.close()
            file = tmp_path / "fabric.yaml"
            if "\n" in str(fabric):
                file.write_text(fabric)
                fabric = file
            lab = stack.enter_context(open_lab(str(fabric), **options))
            lab.fabric_file = file
            stack.callback(end_programs_on_hosts, lab)
            stack.callback(lambda: print(lab.controller.log()))
            return lab

        yield start
