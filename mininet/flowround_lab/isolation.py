"""Moves this program into namespaces of its own, where a lab can harm nothing."""

import os
import sys
from functools import cache
from pathlib import Path

from flowround.programs import python_module
from flowround_lab import namespaces
from flowround_lab.requirements import examine, search_path
from flowround_scheduler.errors import FlowroundError


@cache
def inside() -> bool:
    # The mark is removed, so that a lab started from this one gets namespaces of its own.
    mark = os.environ.pop(namespaces.MARK, None)
    return mark is not None and mark == namespaces.network_namespace()


def enter() -> None:
    """Starts this program again from its beginning, inside the namespaces. There, it returns."""
    if inside():
        return
    if lacking := [f"{finding.need} ({finding.cure})" for finding in examine() if not finding.met]:
        raise FlowroundError(f"the lab needs {'; '.join(lacking)}")
    sys.stdout.flush()
    sys.stderr.flush()
    os.environ["PATH"] = search_path()
    launcher = python_module(namespaces.__name__)
    os.execv(sys.executable, [*launcher, sys.executable, *sys.orig_argv[1:]])


def scratch_folder() -> Path:
    """A folder that vanishes with the lab. Asking for it outside the namespaces is an error."""
    if not inside():
        raise FlowroundError("call flowround_lab.isolation.enter() before building a lab")
    return namespaces.SCRATCH
