import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.loopback import LoopbackController

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# A shell has its background jobs ignore Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_make_parametrize_id(val, argname):
    """Parallel workers must name a test alike, and bytes can differ: gzip writes the time."""
    return argname if isinstance(val, bytes) else None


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
