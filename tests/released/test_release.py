from pathlib import Path

PACKAGES = ("flowround", "flowround_controller", "flowround_lab", "flowround_scheduler")


def test_the_released_code_runs_and_not_todays(released):
    script = f"for name in {PACKAGES}: print(__import__(name).__file__)"
    files = released.python("-c", script).stdout.splitlines()
    assert [Path(file).is_relative_to(released.folder) for file in files] == [True] * 4
