"""Puts the switch and its controller ahead of the hosts for the processor, in every kind of run.

Neither shares a core with the hosts of a real network. Here one thread forwards every packet, and
when it must wait its turn, packets queue where a real network has no queue. And each host that a
grant wakes would interrupt the controller before it has sent the round's other grants.
"""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

NICE_GAP = 10
# An ordinary user may change one session's niceness each tenth of a second.
RETRY_S, TRIES = 0.05, 10


def favour(leader: int) -> bool:
    """Raises the priority of a session, and says whether that was allowed."""
    try:
        os.setpriority(os.PRIO_PGRP, leader, -NICE_GAP)
    except PermissionError:
        return False
    set_session_niceness(leader, -NICE_GAP)
    return True


def hold_back(leaders: Iterable[int]) -> None:
    """The same gap without privileges: lowers the priority of the other sessions."""
    for leader in leaders:
        with suppress(OSError):
            os.setpriority(os.PRIO_PGRP, leader, NICE_GAP)
        set_session_niceness(leader, NICE_GAP)


def set_session_niceness(leader: int, niceness: int) -> None:
    """Where Linux shares the processor by session, a process's own niceness counts only in it."""
    for _ in range(TRIES):
        try:
            Path(f"/proc/{leader}/autogroup").write_text(str(niceness))
        except BlockingIOError:
            time.sleep(RETRY_S)
            continue
        except OSError:
            pass  # This kernel does not share by session.
        return
