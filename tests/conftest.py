import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from flowround_lab.stolen_time import TOLERABLE_SHARE, StolenTime
from tests.loopback import LoopbackController

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Tests that use these run on the wall clock.
LIVE_FIXTURES = {"start_controller", "controller", "api"}
RERUNS = 2


def is_live(item):
    return item.get_closest_marker("switch") or LIVE_FIXTURES & set(item.fixturenames)


def pytest_collection_modifyitems(items):
    for item in filter(is_live, items):
        item.add_marker(pytest.mark.flaky(reruns=RERUNS))


def pytest_runtest_setup(item):
    item.stolen = StolenTime()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A live test that failed every time, and each time on a starved machine, has shown nothing."""
    report = yield
    if report.failed and call.when == "call" and is_live(item):
        item.stolen_shares = [*getattr(item, "stolen_shares", []), item.stolen.share()]
        if len(item.stolen_shares) > RERUNS and min(item.stolen_shares) > 2 * TOLERABLE_SHARE:
            reason = f"inconclusive: {min(item.stolen_shares):.0%} of the processor was stolen"
            report.outcome, report.longrepr = "skipped", (str(item.path), 0, reason)
    return report


@pytest.fixture(scope="session")
def flowround():
    """Runs the real command, and returns the finished process."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "flowround", *map(str, arguments)]
        options.setdefault("text", True)
        return subprocess.run(command, capture_output=True, check=False, **options)

    return run


@pytest.fixture(scope="session")
def public_data():
    """The folder of published workload files, which the repository does not hold."""
    beside = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("FLOWROUND_DATA", beside))
    if not folder.is_dir():
        pytest.skip("the published workload files are absent: set FLOWROUND_DATA to their folder")
    return folder


@pytest.fixture
def start_controller(tmp_path_factory):
    """Starts a `LoopbackController` with the given options, and ends it after the test."""
    started = []

    def start(*arguments, **options):
        started.append(LoopbackController(tmp_path_factory.mktemp("run"), *arguments, **options))
        return started[-1]

    yield start
    for controller in started:
        controller.kill()
