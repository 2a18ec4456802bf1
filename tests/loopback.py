"""A real `flowround run` on loopback, with no switch. It grants for hosts that its file names."""

import json
import os
import random
import socket
import subprocess
import sys
from contextlib import suppress

import httpx

from flowround.programs import wait_until

FABRIC = """\
capacity: 20Mbit/s
switches:
  s1:
    dpid: 0x1
    ports:
      1: {host: h1, ip: 127.0.0.1}
      2: {host: h2, ip: 127.0.0.2}
      3: {host: h3, ip: 127.0.0.3}
      4: {host: h4, ip: 127.0.0.4}
"""
UNUSED_PORTS = iter(random.SystemRandom().sample(range(12_000, 32_000), 20_000))


def free_port():
    """Below the ports that Linux gives to outgoing connections, which could take it meanwhile."""
    for port in UNUSED_PORTS:
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError("there is no free port")


class LoopbackController:
    def __init__(self, folder, fabric=FABRIC, flags=(), token=None, tls=None, environment=None):
        self.fabric_file = folder / "fabric.yaml"
        self.fabric_file.write_text(fabric)
        self.log_file = folder / "controller.log"
        self.flags = list(map(str, flags))
        self.api_port, self.openflow_port = free_port(), free_port()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.api_port}"
        self.environment = {**os.environ, "FLOWROUND_TOKEN": token or "", **(environment or {})}
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(
            base_url=self.url, headers=headers, trust_env=False, verify=tls or False, timeout=10
        )
        self.start()

    def start(self):
        command = [sys.executable, "-m", "flowround", "run", self.fabric_file]
        command += ["--api", str(self.api_port), "--openflow", str(self.openflow_port), *self.flags]
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(command, env=self.environment, stderr=log)
        try:
            wait_until(self._answers, "the controller's API", timeout_s=60)
        except BaseException:
            self.kill()
            raise

    def _answers(self):
        assert self.process.poll() is None, self.log()
        try:
            return self.http.get("/healthz").status_code == 200
        except httpx.TransportError:
            return False

    def status(self):
        return json.loads(self.http.get("/v1/status").raise_for_status().text)

    def log(self):
        return self.log_file.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()
