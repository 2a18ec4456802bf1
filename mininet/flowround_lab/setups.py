"""How a run's senders, queues and controller are set up."""

import socket
from dataclasses import dataclass
from typing import Literal

from flowround.shaping import RECOMMENDED_DSCPS
from flowround_controller.fabric.model import TABLES_USED
from flowround_lab.traffic.marking import MarkBy
from flowround_scheduler.errors import FlowroundError, InputError
from flowround_scheduler.online.registry import make_policy


@dataclass(frozen=True)
class Setup:
    """The mode `tcp` is plain forwarding with no controller. None takes the fabric file's value.

    With `already_open`, each flow's connection is made before the run instead of at its start.
    With `queues`, both ends of every wire have eight priority queues, chosen by DSCP. Plain senders
    can use them by `mark_by`: the flow's `size`, or the bytes that it has `sent`.
    `undeclared` is the share of the flows that go as plain TCP even in the mode `declared`. In any
    mode, the figures then also give those flows and the others apart.
    In the mode `requested`, senders are plain, and each flow is requested just before it starts.
    In the mode `agent`, plain senders run under `flowround agent`. With `agents_alone` they do so
    in the mode `tcp`, where the agents mark by size with no controller.
    With `behind_nat`, each host's senders are in a container.
    """

    mode: Literal["tcp", "declared", "observed", "agent", "requested"]
    congestion: str = "cubic"
    policy: str | None = None
    round_s: float | None = None
    already_open: bool = False
    queues: bool = False
    mark_by: MarkBy | None = None
    objective: str | None = None
    pipeline: str | None = None
    undeclared: float = 0.0
    agents_alone: bool = False
    behind_nat: bool = False

    def check(self) -> None:
        """Raises now if a run with this set-up would fail in the middle of a comparison."""
        self.flags()
        with socket.socket() as sock:
            try:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, self.congestion.encode())
            except OSError:
                raise FlowroundError(
                    f"this kernel does not offer the congestion control {self.congestion!r}: "
                    f"try `sudo modprobe tcp_{self.congestion}`"
                ) from None

    def flags(self) -> list[str]:
        """The flags of `flowround run` for this set-up. A wrong name is refused here."""
        if self.policy is not None:
            make_policy(self.policy)
        if self.pipeline not in (None, "auto", *TABLES_USED):
            choices = ", ".join(TABLES_USED)
            raise InputError(f"there is no pipeline {self.pipeline!r}: choose from {choices}")
        values = {
            "--priority": ",".join(map(str, RECOMMENDED_DSCPS)) if self.queues else None,
            "--policy": self.policy,
            "--objective": self.objective,
            "--round": None if self.round_s is None else f"{self.round_s:.9f}s",
            "--pipeline": self.pipeline,
        }
        flags = ["--observe"] if self.mode == "observed" else []
        return flags + [word for flag, value in values.items() if value for word in (flag, value)]
