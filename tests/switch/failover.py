"""Two controllers on one lab, with traffic running, and the ways to take the active one away."""

import re
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from flowround.client import Client
from flowround.programs import wait_until
from flowround_tools.bridge.openvswitch import apply_controller_settings
from tests.etcd import Etcd
from tests.loopback import LoopbackController
from tests.switch.traffic import Blast, Transfer, fabric, in_background

CAP_BPS = 10e6
RATES = "capacity: 10Mbit/s\nline_rate: 30Mbit/s"
ONE_SWITCH = fabric(*[""] * 5, top=RATES)
TWO_SWITCHES = f"""{RATES}
switches:
  s1:
    dpid: 1
    ports:
      1: {{host: h1, ip: 10.0.0.1}}
      2: {{host: h2, ip: 10.0.0.2}}
      4: {{host: h4, ip: 10.0.0.4}}
      9: {{peer: "s2:9", capacity: 30Mbit/s}}
  s2:
    dpid: 2
    ports:
      3: {{host: h3, ip: 10.0.0.3}}
      5: {{host: h5, ip: 10.0.0.5}}
      9: {{peer: "s1:9", capacity: 30Mbit/s}}
"""
TRANSFER_BYTES = 2_500_000
FAULTS = ("killed", "frozen", "cut off")


class Cable:
    """Carries connections to a port on loopback. While it is cut, they hang without a word."""

    def __init__(self, to_port):
        self.to_port, self.whole = to_port, threading.Event()
        self.whole.set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        in_background(self._accept)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        while True:
            near, _ = self._listener.accept()
            in_background(lambda near=near: self._join(near))

    def _join(self, near):
        with near, socket.create_connection(("127.0.0.1", self.to_port)) as far:
            back = in_background(lambda: self._carry(far, near))
            self._carry(near, far)
            back.join()

    def _carry(self, source, sink):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            while data := source.recv(1 << 16):
                self.whole.wait()
                sink.sendall(data)
        self.whole.wait()
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class Member(LoopbackController):
    """A controller with cables to its switches and its etcd. Senders reach it directly."""

    def __init__(self, folder, text, etcd):
        folder.mkdir()
        self.to_etcd = Cable(etcd and etcd.port)
        election = f"election: {{etcd: ['http://127.0.0.1:{self.to_etcd.port}']}}\n"
        super().__init__(folder, text + (election if etcd else ""))
        self.from_switch = Cable(self.openflow_port)

    def strike(self, fault):
        if fault == "killed":
            self.kill()
        elif fault == "frozen":
            self.process.send_signal(signal.SIGSTOP)
        else:
            self.from_switch.whole.clear()
            self.to_etcd.whole.clear()

    def recover(self):
        if self.process.poll() is not None:
            self.start()
        self.process.send_signal(signal.SIGCONT)
        self.from_switch.whole.set()
        self.to_etcd.whole.set()

    def is_in_charge(self):
        status = self.status()
        return status["role"] == "active" and all(each["ready"] for each in status["switches"])

    def is_scheduling(self):
        return self.is_in_charge() and self.status()["waiting_flows"] == 2

    def is_standing_by(self):
        status = self.status()
        return status["role"] == "standby" and all(each["connected"] for each in status["switches"])

    def close(self):
        self.kill()
        self.from_switch.close()
        self.to_etcd.close()
        print(self.log())


class Pair:
    """h1 and h2 keep sending to h3 as declared flows, and h4 sends to h5 at twice its cap."""

    def __init__(self, lab, members, etcd, client, blast):
        self.lab, self.members, self.etcd = lab, members, etcd
        self.arrived_whole, self.capped_bps = [], []
        self._began_at, self._stopped, self._current = time.monotonic(), False, {}
        self._threads = [
            in_background(lambda: self._keep_sending("h1", client)),
            in_background(lambda: self._keep_sending("h2", client)),
            in_background(lambda: self._keep_measuring(blast)),
        ]

    def settled(self):
        """The active controller and the standby."""

        def roles():
            active, standby = sorted(self.members, key=lambda member: member.status()["role"])
            return active.is_scheduling() and standby.is_standing_by() and (active, standby)

        return wait_until(roles, "one active controller and one standby")

    def switch_roles(self):
        """As the switch has them: the port of each controller's cable, and its role."""
        listed = self.lab.ovs.vsctl("--bare", "--columns=target,role", "list", "Controller")
        return {int(port): role for port, role in re.findall(r":(\d+)\s+(\w+)\n", listed + "\n")}

    def take_over(self, fault):
        """Strikes the active controller, and returns the seconds until flows are scheduled again.

        It then brings that controller back, which must not take the role again.
        """
        active, standby = self.settled()
        # The active controller learns of its standby within two heartbeats.
        time.sleep(0.5)
        struck_at = time.monotonic()
        active.strike(fault)

        def scheduled_again():
            flows = [transfer.flow for transfer in self._current.values()]
            return standby.is_scheduling() and all(flow and flow.scheduled for flow in flows)

        wait_until(scheduled_again, f"a takeover from a controller that was {fault}")
        took_s = time.monotonic() - struck_at
        active.recover()
        assert self.settled() == (standby, active)
        return took_s

    def stop_traffic(self):
        self._stopped = True
        for thread in self._threads:
            thread.join()

    def meters_were_never_replaced(self):
        stats = self.lab.ovs.ofctl("meter-stats", "s1")
        ages_s = [float(age) for age in re.findall(r"duration:([\d.]+)s", stats)]
        return bool(ages_s) and min(ages_s) >= time.monotonic() - self._began_at - 0.5

    def _keep_sending(self, host, client):
        while not self._stopped:
            self._current[host] = Transfer(self.lab, host, "h3", TRANSFER_BYTES, client)
            self.arrived_whole.append(self._current[host].arrives_whole())

    def _keep_measuring(self, blast):
        # A meter starts with a full bucket.
        time.sleep(1.5)
        while not self._stopped:
            self.capped_bps.append(blast.rate_bps(1))


@contextmanager
def running_pair(lab, folder, *, with_etcd):
    """`lab` has one of the fabrics above, and no controller of its own."""
    with ExitStack() as stack:
        etcd = stack.enter_context(Etcd(folder)) if with_etcd else None
        text = Path(lab.controller.fabric_source).read_text()
        with ThreadPoolExecutor(2) as threads:
            members = list(threads.map(lambda name: Member(folder / name, text, etcd), "ab"))
        for member in members:
            stack.callback(member.close)
        lab.net.connect_to(*(f"tcp:127.0.0.1:{member.from_switch.port}" for member in members))
        wait_until(lambda: any(member.is_in_charge() for member in members), "an active one")
        wait_until(lambda: any(member.is_standing_by() for member in members), "a standby")
        apply_controller_settings()
        assert lab.net.unreachable([("h1", "h3"), ("h2", "h3"), ("h4", "h5")]) == []
        client = stack.enter_context(Client(",".join(member.url for member in members)))
        pair = Pair(
            lab,
            members,
            etcd,
            client,
            stack.enter_context(Blast(lab, "h4", "h5", 2 * CAP_BPS, 600)),
        )
        stack.callback(pair.stop_traffic)
        yield pair
