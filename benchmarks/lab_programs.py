"""Real programs that have timers or share a connection, under the agent and as plain TCP.

It needs root. A case whose program is not installed says so, and is not run.
"""

import json
import os
import shutil
import signal
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from subprocess import Popen

from benchmarks.side_by_side import (
    NO_SIZE,
    PROGRAMS,
    Case,
    Hosts,
    Limit,
    output_of,
    play_all,
    read_options,
    rows_of,
)
from benchmarks.table import Row, show
from flowround.errors import FlowroundError
from flowround.programs import find_program, wait_until
from flowround_lab import isolation

MB = 1_000_000
CURL = ("curl", "-qsSf", "--noproxy", "*")
LONGEST_TCP_TIMER = "/proc/sys/net/ipv4/tcp_rto_max_ms"
REDIS, SSHD = ("redis-server", "redis-server"), ("sshd", "openssh-server")


def require(is_true: object, failure: str) -> None:
    if not is_true:
        raise FlowroundError(failure)


def require_copy(hosts: Hosts, copy: str = "copy") -> None:
    original, arrived = ((hosts.folder / each).read_bytes() for each in ("file", copy))
    require(original == arrived, "the copy differs")


def slowest_of_three(hosts: Hosts, role: str, *words: object) -> float:
    """The later ones have a size from their service's history, and so can be held for longer."""
    return max(hosts.time(role, *words) for _ in range(3))


# Slow readers


def pause(hosts: Hosts) -> float:
    """Linux gives up a closed socket whose reader waits until TCP's timer has grown to its longest.
    That takes six minutes, or 6 s if the timer can be capped at 2 s, as Linux 6.15 allows."""
    hosts.file(6 * MB)
    # As on a real card. In single segments, the file would need a buffer of 10 MB.
    hosts.run("a", "ip", "link", "set", "eth0", "gso_max_segs", 44)
    pause_s = 360
    if Path(LONGEST_TCP_TIMER).exists():
        hosts.run("a", "sh", "-c", f"echo 2000 > {LONGEST_TCP_TIMER}")
        pause_s = 10
    hosts.start("a", sys.executable, "-m", "http.server", 80, port=80)
    get = hosts.python("get", hosts.ip("a"), 80, 6 * MB, pause_s, 100 * MB)
    return float(hosts.run("b", *get)) - pause_s


def send_timeout(hosts: Hosts) -> float:
    hosts.file(14 * MB)
    hosts.nginx("a", "send_timeout 10s;")
    return float(hosts.run("b", *hosts.python("get", hosts.ip("a"), 80, 14 * MB, 0, 200_000)))


def buffered_mb(hosts: Hosts, *, readers: int, first_bytes: int, rate: int) -> float:
    """The most that the server's sockets hold."""
    server = hosts.start("a", *hosts.python("serve", 80, 0, 100 * MB), port=80)
    dawdle = hosts.python("dawdle", hosts.ip("a"), 80, readers, first_bytes, rate, 8)
    reader, most = hosts.start("b", *dawdle), 0
    while reader.poll() is None:
        most = max(most, sum(int(sock[4].split(":")[0], 16) for sock in hosts.sockets("a")))
        time.sleep(0.5)
    output_of(reader)
    require(server.poll() is None, "the server died")
    return most / MB


# Uploads


def upload_server(hosts: Hosts) -> tuple["Popen[str]", str]:
    server = hosts.start("b", *hosts.python("take_upload", 80), port=80)
    return server, f"http://{hosts.ip('b')}/file"


def requests_put(hosts: Hosts) -> float:
    _, url = upload_server(hosts)
    return float(
        hosts.run("a", *hosts.python("put_with_requests", url, str(hosts.file(7 * MB)), 5))
    )


def java_put(hosts: Hosts) -> float:
    _, url = upload_server(hosts)
    java = ["java", "-XX:TieredStopAtLevel=1", PROGRAMS / "Upload.java"]
    return float(hosts.run("a", *java, url, hosts.file(6 * MB)))


def interrupt(hosts: Hosts) -> float:
    """Returns the megabytes that arrive all the same."""
    server, url = upload_server(hosts)
    curl = hosts.start(
        "a", "env", "--default-signal=INT", *CURL, "--upload-file", hosts.file(5 * MB), url
    )
    wait_until(lambda: hosts.sent_bytes("a") > MB / 2, "the upload to begin")
    curl.send_signal(signal.SIGINT)
    arrived = int(output_of(server))
    require(arrived < 5 * MB, "it is stored whole")
    return arrived / MB


def websockets(hosts: Hosts) -> float:
    hosts.start("b", *hosts.python("serve_websocket", 80), port=80)
    send = hosts.python("send_on_websocket", f"ws://{hosts.ip('b')}", 16 * MB)
    return float(hosts.run("a", *send))


def grpc(hosts: Hosts) -> float:
    hosts.start("b", *hosts.python("serve_grpc", 80), port=80)
    return float(hosts.run("a", *hosts.python("put_with_grpc", f"{hosts.ip('b')}:80", 6 * MB, 5)))


def mqtt(hosts: Hosts) -> float:
    """The broker sends. Its answers to the subscriber's pings wait behind the messages."""
    (config := hosts.folder / "mosquitto.conf").write_text("listener 1883\nallow_anonymous true\n")
    broker = hosts.start("a", "mosquitto", "-v", "-c", config, port=1883)
    count, topic = 60, ("-t", "frames", "-q", 1)
    subscribe = ["mosquitto_sub", "-h", hosts.ip("a"), *topic, "--keepalive", 5, "-F", "%l"]
    subscriber = hosts.start("b", *subscribe, "-C", count, "-W", 60)
    wait_until(lambda: "SUBACK" in broker.log.read_text(), "the subscription")
    began_at = time.monotonic()
    hosts.run("a", "mosquitto_pub", *topic, "--repeat", count, "-f", hosts.file(100_000))
    require(output_of(subscriber).split() == ["100000"] * count, "messages were lost")
    return time.monotonic() - began_at


# Streams and shared connections


def live_stream(hosts: Hosts, *, stops_agent: bool = False) -> float:
    """The stream offers a fifth more than its port carries. Returns the frames' median age."""
    viewer = hosts.start("b", *hosts.python("watch_stream", 80, 100_000), port=80)
    hosts.start("a", *hosts.python("stream", hosts.ip("b"), 80, 100_000, 1 / 30, 9, True))
    time.sleep(4)
    for agent in hosts.agents.values() if stops_agent else ():
        agent.process.terminate()
    settled_at = time.monotonic() + 2
    return median(age_s for at, age_s in json.loads(output_of(viewer)) if at > settled_at)


def both_ways(hosts: Hosts) -> float:
    """Returns the time of the 10 MB that go the free way."""
    hosts.start("b", *hosts.python("exchange", "", 80, 10 * MB, 6 * MB, 1), port=80)
    steps = hosts.run("a", *hosts.python("exchange", hosts.ip("b"), 80, 6 * MB, 10 * MB, 1))
    return float(json.loads(steps)[0][0])


def kept_connection(hosts: Hosts, *, relayed: bool = False, downloads: int = 20) -> float:
    hosts.file(2 * 2**20)
    url = hosts.nginx("a")
    if relayed and hosts.way != "plain":
        url = hosts.relay("a")
    seconds = hosts.time("b", *CURL, "-o", "copy#1", f"{url}/file?[1-{downloads}]")
    require_copy(hosts, f"copy{downloads}")
    return seconds


def http2(hosts: Hosts) -> float:
    hosts.file(6 * MB)
    hosts.file(1000, "small")
    url = hosts.nginx("a", "sendfile off;", "80 http2")
    return float(hosts.run("b", "node", PROGRAMS / "multiplex.mjs", url))


def start_sshd(hosts: Hosts) -> list[str]:
    """Starts it on `b`, and returns the command that logs in, without the host."""
    key, known = hosts.folder / "key", hosts.folder / "known"
    hosts.run("b", "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    known.write_text(f"* {key.with_suffix('.pub').read_text()}")
    Path("/run/sshd").mkdir(exist_ok=True)
    options = [f"AuthorizedKeysFile={key}.pub", "PidFile=none", "StrictModes=no"]
    options += ["PasswordAuthentication=no", f"SetEnv=HOME={hosts.folder}"]
    sshd = [find_program("sshd"), "-De", "-f", os.devnull, "-h", key]
    hosts.start("b", *sshd, *(f"-o{option}" for option in options), port=22)
    # The default key exchange takes a third of a second of a core.
    options = [f"UserKnownHostsFile={known}", "KexAlgorithms=curve25519-sha256"]
    return ["ssh", "-F", "none", "-i", str(key), *(f"-o{option}" for option in options)]


def ssh_alive(hosts: Hosts) -> float:
    ssh = [*start_sshd(hosts), "-oServerAliveInterval=1", hosts.ip("b"), "cat > ~/copy"]
    seconds = slowest_of_three(hosts, "a", "sh", "-c", '"$@" < "$0"', hosts.file(6 * MB), *ssh)
    require_copy(hosts)
    return seconds


def ssh_shared(hosts: Hosts) -> float:
    ssh = [*start_sshd(hosts), "-S", str(hosts.folder / "master"), hosts.ip("b")]
    hosts.start("a", *ssh, "-MN")
    wait_until((hosts.folder / "master").exists, "ssh to connect")
    copy = hosts.start("a", "sh", "-c", '"$@" < "$0"', hosts.file(6 * MB), *ssh, "cat > ~/copy")
    times_s = json.loads(hosts.run("a", *hosts.python("echo_times", [*ssh, "cat"], 6)))
    output_of(copy)
    require_copy(hosts)
    return float(max(times_s))


# Copies with a timer


def rsync(hosts: Hosts) -> float:
    config = hosts.folder / "rsyncd.conf"
    config.write_text(f"reverse lookup = no\n[all]\npath = {hosts.folder}\nuid = 0\n")
    hosts.file(6 * MB)
    hosts.start("a", "rsync", "--daemon", "--no-detach", "--config", config, port=873)
    seconds = hosts.time("b", "rsync", "--timeout=2", f"{hosts.ip('a')}::all/file", "copy")
    require_copy(hosts)
    return seconds


def wget(hosts: Hosts) -> float:
    hosts.file(6 * MB)
    flags = ["--no-config", "--no-proxy", "-nv", "--tries=1", "--read-timeout=1"]
    seconds = slowest_of_three(hosts, "b", "wget", *flags, "-O", "copy", f"{hosts.nginx('a')}/file")
    require_copy(hosts)
    return seconds


def git(hosts: Hosts) -> float:
    hosts.file(6 * MB)
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org"]
    for words in ("init -q", "add file", "commit -qm file", "repack -qd", "update-server-info"):
        hosts.run("a", *git, *words.split())
    git += ["-c", "http.proxy=", "-c", "http.lowSpeedLimit=20000", "-c", "http.lowSpeedTime=2"]
    url = hosts.nginx("a", "log_not_found off;")
    seconds = hosts.time("b", *git, "clone", "-q", f"{url}/.git", "clone")
    require_copy(hosts, "clone/file")
    return seconds


def start_redis(hosts: Hosts, role: str, port: int, *flags: object) -> None:
    flags = ("--port", port, "--dbfilename", f"{role}{port}.rdb", "--protected-mode", "no", *flags)
    hosts.start(role, "redis-server", "--save", "", "--loglevel", "warning", *flags, port=port)


def redis_replicas(hosts: Hosts, *, diskless: str) -> float:
    """Without a disk, the master sends one stream to all three, at the pace of the slowest."""
    timers = ["--repl-timeout", 5, "--repl-ping-replica-period", 1]
    sync = ["--repl-diskless-sync", diskless, "--repl-diskless-sync-max-replicas", 3]
    start_redis(hosts, "a", 6379, *timers, *sync)
    hosts.run("a", *hosts.python("write_to_redis", 8 * MB, 1, 0.05))
    began_at = time.monotonic()
    for port in (6379, 6380, 6381):
        start_redis(hosts, "b", port, *timers, "--replicaof", hosts.ip("a"), 6379)

    def has_copied() -> bool:
        require(
            "sync_full:4" not in (info := hosts.run("a", "redis-cli", "info")), "one is dropped"
        )
        return info.count("state=online") == 3 and all(
            (hosts.folder / f"b{port}.rdb").exists() for port in (6379, 6380, 6381)
        )

    wait_until(has_copied, "three replicas", 60, every_s=0.25)
    seconds = time.monotonic() - began_at
    time.sleep(2)
    require("sync_full:3" in hosts.run("a", "redis-cli", "info"), "one is dropped")
    return seconds


def postgres(hosts: Hosts) -> float:
    programs, data = max(Path("/usr/lib/postgresql").glob("*/bin")), hosts.folder / "data"
    shutil.chown(hosts.folder, "postgres")
    as_postgres = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
    hosts.run("a", *as_postgres, programs / "initdb", "--no-sync", "--auth=trust", data)
    with (data / "pg_hba.conf").open("a") as rules:
        rules.write("host replication all samenet trust\n")
    settings = ["-h", "*", "-k", hosts.folder, "-c", "wal_sender_timeout=5s"]
    hosts.start("a", *as_postgres, programs / "postgres", "-D", data, *settings, port=5432)
    psql = ["psql", "-XAtq", "-h", hosts.folder, "-U", "postgres", "-c"]
    write = "select pg_logical_emit_message(true, 'a', repeat('x', 1000000))"
    end = hosts.run("a", *psql, write).strip()
    receive = ["pg_receivewal", "-h", hosts.ip("a"), "-U", "postgres", "--no-loop", "-D", "."]
    return hosts.time("b", *receive, "--endpos", end)


def etcd(hosts: Hosts) -> float:
    """A server in Go, which sends IPv4 on an IPv6 socket."""
    url = f"http://{hosts.ip('a')}:2379"
    urls = ["--listen-client-urls", "http://0.0.0.0:2379", "--advertise-client-urls", url]
    hosts.start("a", "etcd", "--data-dir", "data", *urls, port=2379)
    for key in range(6):
        hosts.run("a", "sh", "-c", f"head -c {MB} /dev/urandom | etcdctl put {key}")
    time.sleep(0.2)  # etcd writes to its file ten times a second.
    seconds = hosts.time("b", "etcdctl", "--endpoints", url, "snapshot", "save", "copy")
    require((hosts.folder / "copy").stat().st_size > 6 * MB, "the snapshot is short")
    return seconds


# A cancelled flow is recorded with the bytes that were written and never left.
WITH_UNSENT_BYTES = (0.95, 1.6)
six_megabytes = partial(Case, size=6 * MB)
# The longest come first, so that the others can run beside them.
CASES = {
    "websockets": Case(
        "16 MB at 2 Mbit/s, with its default pings",
        websockets,
        rate_bps=2_000_000,
        rival_bytes=50_000,
    ),
    "send-timeout": Case(
        "nginx with send_timeout 10s, and 14 MB to a reader of 200 kB/s",
        send_timeout,
        rivals=0,
        flows=1,
    ),
    "requests": Case(
        "7 MB with timeout=5, at 5 Mbit/s",
        requests_put,
        rate_bps=5_000_000,
        rival_bytes=125_000,
        flows=1,
    ),
    "kept": Case("20 downloads of 2 MiB on one connection", kept_connection, rivals=0, flows=20),
    "kept-relay": Case(
        "The same through a relay, beside the agent",
        partial(kept_connection, relayed=True),
        rivals=0,
        flows=20,
    ),
    "pause": Case("6 MB from http.server, after the reader's pause", pause, rivals=0, flows=1),
    "memory": Case(
        "The sockets of a server with 8 slow readers",
        partial(buffered_mb, readers=8, first_bytes=0, rate=200_000),
        "MB",
        Limit(1.25, 1),
        rivals=0,
        recorded_share=WITH_UNSENT_BYTES,
    ),
    "memory-limit": Case(
        "The sockets of 30 kept connections, with --memory 10MB",
        partial(buffered_mb, readers=30, first_bytes=500_000, rate=10_000),
        "MB",
        Limit(1, 10),
        rivals=0,
        agent_flags=("--memory", "10MB"),
        recorded_share=WITH_UNSENT_BYTES,
    ),
    "redis": Case(
        "Three replicas copy 8 MB each, with repl-timeout 5",
        partial(redis_replicas, diskless="no"),
        needs=REDIS,
        rivals=0,
        flows=3,
    ),
    "interrupt": Case(
        "What arrives of curl's upload of 5 MB, after Ctrl-C at 0.5 MB",
        interrupt,
        "MB",
        Limit(1, 0.5),
        recorded_share=WITH_UNSENT_BYTES,
    ),
    "live": Case(
        "The age of a live stream's frames", live_stream, limit=Limit(1.25, 0.1), rivals=0
    ),
    "live-stopped": Case(
        "The same, after the agent has stopped",
        partial(live_stream, stops_agent=True),
        limit=Limit(1.25, 0.1),
        rivals=0,
        recorded_share=(0.3, 0.6),
    ),
    "both-ways": Case(
        "10 MB back on a connection whose other way has rivals",
        both_ways,
        limit=Limit(1.25, 0),
        senders="ab",
    ),
    "live-rivals": Case("The age of a live stream's frames", live_stream, limit=NO_SIZE),
    "redis-diskless": Case(
        "Three replicas copy 8 MB from one stream, with repl-timeout 5",
        partial(redis_replicas, diskless="yes"),
        needs=REDIS,
        rivals=0,
    ),
    "ssh-alive": six_megabytes(
        "6 MB three times, with ServerAliveInterval=1", ssh_alive, needs=SSHD
    ),
    "ssh-shared": Case(
        "The slowest echo beside a copy on its connection", ssh_shared, limit=NO_SIZE, needs=SSHD
    ),
    "http2": Case("The slowest of 1 kB beside 6 MB on one connection", http2, limit=NO_SIZE),
    "grpc": six_megabytes("6 MB with pings that time out after 5 s", grpc),
    "mqtt": six_megabytes(
        "60 messages of 100 kB from Mosquitto, with a keep-alive of 5 s",
        mqtt,
        needs=("mosquitto_pub", "mosquitto and mosquitto-clients"),
    ),
    "postgres": six_megabytes(
        "6 MB of WAL, with wal_sender_timeout=5s", postgres, needs=("pg_ctlcluster", "postgresql")
    ),
    "etcd": Case("A snapshot of 6 MB of values", etcd, needs=("etcdctl", "etcd-client")),
    "java": six_megabytes(
        "An upload of 6 MB, with a read timeout of 5 s",
        java_put,
        flows=1,
        needs=("javac", "default-jdk-headless"),
    ),
    "rsync": six_megabytes("6 MB with --timeout=2", rsync, flows=1, needs=("rsync", "rsync")),
    "git": six_megabytes(
        "A clone of 6 MB, which gives up after 2 s under 20 kB/s",
        git,
        flows=1,
        needs=("git", "git"),
    ),
    "wget": six_megabytes(
        "6 MB three times, with --read-timeout=1", wget, flows=3, needs=("wget", "wget")
    ),
}


def main() -> None:
    options = read_options(__doc__.splitlines()[0], CASES, at_once=12)
    isolation.enter()

    def rows() -> Iterator[Row]:
        for queues in options.queues if options.cases else ():
            settings = {"at_once": options.at_once, "program": options.program}
            yield from rows_of(play_all(options.cases, queues=queues, **settings), queues=queues)

    show([*rows(), *options.not_run])


if __name__ == "__main__":
    main()
