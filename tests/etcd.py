"""A real etcd of one member, on loopback."""

import os
import shutil
import subprocess

import httpx
import pytest

from flowround.programs import end, wait_until
from tests.loopback import free_port


class Etcd:
    def __init__(self, folder):
        if shutil.which("etcd") is None:
            in_ci = os.environ.get("CI", "").lower() in ("true", "1")
            (pytest.fail if in_ci else pytest.skip)("there is no etcd: `make test` installs it")
        self.folder, self.port = folder, free_port()
        self.url, self._peers = f"http://127.0.0.1:{self.port}", f"http://127.0.0.1:{free_port()}"
        self.process = None

    def start(self):
        options = {
            "data-dir": self.folder / "etcd",
            "listen-client-urls": self.url,
            "advertise-client-urls": self.url,
            "listen-peer-urls": self._peers,
            "initial-advertise-peer-urls": self._peers,
            "initial-cluster": f"default={self._peers}",
        }
        command = ["etcd", *(f"--{name}={value}" for name, value in options.items())]
        with (self.folder / "etcd.log").open("ab") as log:
            self.process = subprocess.Popen(command, stderr=log)
        wait_until(self._is_healthy, "etcd")

    def kill(self):
        end(self.process)

    def _is_healthy(self):
        try:
            return httpx.get(f"{self.url}/health", trust_env=False).status_code == 200
        except httpx.TransportError:
            return False

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
