"""A host for the agent's tests: this process, in a network namespace and a cgroup of its own.

Its peers are other loopback addresses. What is sent to the peers takes a slow queue, and is
captured, so that a test sees the marks on the packets themselves.
"""

import os
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from flowround import linux
from flowround.programs import run
from flowround_lab import agents
from tests.agent.rig import ALONE, QUEUE_BPS, Capture, Peer, Puppet
from tests.switch.conftest import pytest_collection_finish, pytest_itemcollected, start_lab

__all__ = ["pytest_collection_finish", "pytest_itemcollected", "start_lab"]

SLOW_QUEUE = [
    "qdisc add dev lo root handle 1: htb",
    f"class add dev lo parent 1: classid 1:1 htb rate {QUEUE_BPS}bit burst 30k quantum 30000",
    "qdisc add dev lo parent 1:1 bfifo limit 100k",
    "filter add dev lo parent 1: protocol ip u32 match ip dport 5001 0xffff flowid 1:1",
]


@pytest.fixture
def needs_root():
    if Path("/proc/self/uid_map").read_text().split()[2] == "1":
        if os.environ.get("CI", "").lower() in ("true", "1"):
            pytest.fail("the agent's tests need root")
        pytest.skip("the agent's tests need root")


@pytest.fixture
def cgroup(needs_root):
    home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    linux.system_call("unshare", linux.CLONE_NEWNET)
    try:
        run("ip", "link", "set", "lo", "up", "mtu", 1500, "gso_max_segs", 8)
        run("tc", "-batch", "-", lines=SLOW_QUEUE)
        with agents.new_cgroup() as made:
            made.adopt(os.getpid())
            yield made
    finally:
        linux.system_call("setns", home, linux.CLONE_NEWNET)
        os.close(home)


@pytest.fixture
def start_agent(cgroup):
    """By default it marks with no controller. Its log is shown if the test fails."""
    with ExitStack() as stack:

        def start(*flags, controller=None, wait=True, on=cgroup):
            source = ALONE if controller is None else ["--controller", controller.url]
            agent = agents.AgentProcess(on, [*source, *flags])
            stack.callback(agent.close)
            stack.callback(lambda: print(agent.log()))
            if wait:
                agent.wait_until_it_says()
            return agent

        yield start


@pytest.fixture
def peer(cgroup):
    with Peer() as listening:
        yield listening


@pytest.fixture
def capture(cgroup):
    with Capture() as capturing:
        yield capturing


@pytest.fixture
def start_puppet(cgroup):
    with ExitStack() as stack:
        yield lambda *given, **named: stack.enter_context(closing(Puppet(*given, **named)))
