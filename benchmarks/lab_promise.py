"""The promise on Open vSwitch: long flows and streams, beside shorter flows that never stop.

Plain TCP's run stands for the fair share. It needs root.
"""

import json
from collections.abc import Iterator
from functools import partial
from statistics import quantiles

from benchmarks.lab_programs import CURL, MB, REDIS, require_copy, start_redis
from benchmarks.side_by_side import (
    NO_SIZE,
    Case,
    Hosts,
    Limit,
    output_of,
    play_all,
    read_options,
    rows_of,
)
from benchmarks.table import Row, show
from flowround.programs import wait_until
from flowround_lab import isolation

SLOW_BPS, FAST_BPS = 20_000_000, 100_000_000
BOTH = ("client", "agent")


def download(hosts: Hosts) -> float:
    hosts.file(4 * MB)
    url = hosts.nginx("a")
    if hosts.way == "client":
        url = hosts.relay("a")
    seconds = hosts.time("b", *CURL, "-o", "copy", f"{url}/file")
    require_copy(hosts)
    return seconds


def replica_lag(hosts: Hosts) -> float:
    """Redis declares nothing, so with the client only its rivals are scheduled."""
    start_redis(hosts, "a", 6379, "--repl-diskless-sync-delay", 0)
    start_redis(hosts, "b", 6379, "--replicaof", hosts.ip("a"), 6379)
    wait_until(lambda: "online" in hosts.run("a", "redis-cli", "info"), "the replica", every_s=0.5)
    hosts.start("a", *hosts.python("write_to_redis", 8 * MB, 5, 26))
    return float(hosts.run("b", *hosts.python("worst_redis_lag", 25)))


def training(hosts: Hosts, *, as_job: bool = False) -> float:
    job = []
    if as_job and hosts.way == "agent":
        job = [*hosts.lab.controller.program, "exec", "--group", f"training-{hosts.number}", "--"]
    hosts.start("b", *job, *hosts.python("exchange", "", 80, 6 * MB, 6 * MB, 5), port=80)
    steps = hosts.run("a", *job, *hosts.python("exchange", hosts.ip("b"), 80, 6 * MB, 6 * MB, 5))
    return float(max(step_s for _, step_s in json.loads(steps)))


def messages(hosts: Hosts) -> float:
    """The transfers come from the messages' own host and from another."""
    for role in "ac":
        hosts.start(role, *hosts.python("serve", 81), port=81)
    reader = hosts.start("b", *hosts.python("watch_stream", 80, 500), port=80)
    hosts.start("a", *hosts.python("stream", hosts.ip("b"), 80, 500, 0.002, 20, False))
    servers, sizes = [hosts.ip("a"), hosts.ip("c")], [30_000, 100_000, 300_000, MB, 2 * MB]
    hosts.start("b", *hosts.python("fetch_at_random", servers, 81, sizes, 0.6 * SLOW_BPS, 20))
    return 1000 * quantiles([age_s for _, age_s in json.loads(output_of(reader))], n=100)[-1]


def user_timeout(hosts: Hosts) -> float:
    hosts.start("a", *hosts.python("serve", 80, 5), port=80)
    return float(hosts.run("b", *hosts.python("fetch_once", hosts.ip("a"), 80, 8 * MB)))


beside_downloads = partial(Case, rate_bps=FAST_BPS, rivals=4, rival_bytes=2 * MB)
CASES = {
    "messages": Case(
        "The p99 delay of 500 bytes every 2 ms, beside transfers at load 0.6",
        messages,
        "ms",
        Limit(2, 0),
        rivals=0,
        senders="ac",
        ways=BOTH,
    ),
    "user-timeout": Case(
        "8 MB with TCP_USER_TIMEOUT of 5 s, beside two downloads of 500 kB from its host",
        user_timeout,
        size=8 * MB,
        rivals_on="a",
        ways=BOTH,
    ),
    "download": Case(
        "4 MB from nginx, beside two downloads of 1 MB",
        download,
        size=4 * MB,
        rival_bytes=MB,
        ways=BOTH,
    ),
    "replica": beside_downloads(
        "A Redis replica's worst lag in 25 s, beside four downloads of 2 MB",
        replica_lag,
        needs=REDIS,
        limit=NO_SIZE,
        ways=BOTH,
    ),
    "training": beside_downloads(
        "The slowest of five steps that exchange 6 MB, beside the same",
        training,
        size=6 * MB,
        senders="ab",
        ways=BOTH,
    ),
    "training-exec": beside_downloads(
        "The same under exec", partial(training, as_job=True), size=6 * MB, senders="ab"
    ),
}


def main() -> None:
    options = read_options(__doc__.splitlines()[0], CASES, at_once=6)
    isolation.enter()
    play = partial(play_all, at_once=options.at_once, openflow=True, program=options.program)

    def rows() -> Iterator[Row]:
        for queues in options.queues:
            # One slow port would have the whole switch do without offloads.
            for rate_bps in (SLOW_BPS, FAST_BPS):
                if cases := {k: c for k, c in options.cases.items() if c.rate_bps == rate_bps}:
                    yield from rows_of(play(cases, queues=queues), queues=queues)

    show([*rows(), *options.not_run])


if __name__ == "__main__":
    main()
