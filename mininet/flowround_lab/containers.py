"""Gives a host a container's network, as Docker does: behind a bridge and the host's NAT."""

import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from flowround.programs import run

# Every host uses the same addresses.
ADDRESS, GATEWAY = "172.17.0.2", "172.17.0.1"
NAT = """
table ip nat {
  chain leaving { type nat hook postrouting priority 100; ip saddr 172.17.0.0/16 masquerade; }
}
"""


@contextmanager
def neighbour(on_host: Sequence[str], link: str, address: str, gateway: str) -> Iterator[Path]:
    """Another network namespace, joined to the host by the veth `link`."""
    command = ["unshare", "--net", "sh", "-c", "echo; read _"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        assert keeper.stdout
        keeper.stdout.readline()
        namespace = Path(f"/proc/{keeper.pid}/ns/net")
        run(*on_host, "ip", *f"link add {link} up type veth peer eth0 netns {keeper.pid}".split())
        inside = ["link set lo up", "link set eth0 up", f"address add {address} dev eth0"]
        inside.append(f"route add default via {gateway}")
        run("nsenter", f"--net={namespace}", "ip", "-batch", "-", lines=inside)
        yield namespace


@contextmanager
def container(on_host: Sequence[str] = ()) -> Iterator[Path]:
    """The container's network namespace. `on_host` runs a command on its host."""
    with neighbour(on_host, "veth0", f"{ADDRESS}/16", GATEWAY) as namespace:
        bridging = ["link add docker0 up type bridge", "link set veth0 master docker0"]
        bridging.append(f"address add {GATEWAY}/16 dev docker0")
        run(*on_host, "ip", "-batch", "-", lines=bridging)
        run(*on_host, "nft", "-f", "-", lines=[NAT])
        run(*on_host, "tee", "/proc/sys/net/ipv4/ip_forward", lines=["1"])
        yield namespace
