"""`flowround run` as a process of its own in the lab: the same program that users run."""

import json
import os
import secrets
import subprocess
from collections.abc import Sequence
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from typing import Any

from flowround.programs import end, python_module, wait_until
from flowround_lab.isolation import scratch_folder
from flowround_lab.layout import MANAGEMENT_IP
from flowround_scheduler.errors import FlowroundError

OPENFLOW_ADDRESS = "127.0.0.1:6653"
API_HOST, API_PORT = str(MANAGEMENT_IP), 8653
# The start may take this long on an emulated processor. A wait ends at once if the controller dies.
START_S, STOP_S = 180, 10


class ControllerProcess:
    """Each start runs `program`, then `run FABRIC`, the lab's addresses and `flags`."""

    url = f"http://{API_HOST}:{API_PORT}"

    def __init__(self, fabric_source: str, flags: Sequence[object] = ()) -> None:
        self.fabric_source = fabric_source
        self.flags = list(flags)
        # A production file's certificates are not for the lab's addresses.
        self.has_tls = False
        self.program = python_module("flowround")
        self.token = secrets.token_urlsafe(24)
        self.log_file = scratch_folder() / "controller.log"
        self.log_file.write_text("")
        self.process: subprocess.Popen[bytes] | None = None
        # What a client needs to find and use the API.
        self.environment = {
            "FLOWROUND_TOKEN": self.token,
            "FLOWROUND_CONTROLLER": self.url,
            "FLOWROUND_NO_TLS": "1",  # Nothing leaves the lab, and its cores are few.
            "no_proxy": ",".join(filter(None, [os.environ.get("no_proxy"), API_HOST])),
        }

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def spawn(self) -> None:
        addresses = ["--openflow", OPENFLOW_ADDRESS, "--api", f"{API_HOST}:{API_PORT}"]
        addresses += [] if self.has_tls else ["--no-tls"]
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(
                [*self.program, "run", *addresses, *map(str, self.flags), "--", self.fabric_source],
                # A certificate that it makes goes with the lab, and not in the user's home.
                env={**os.environ, **self.environment, "XDG_STATE_HOME": str(scratch_folder())},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def wait_for_api(self) -> None:
        def answers() -> bool:
            self.require_running()
            with suppress(OSError, HTTPException):
                return self.request("GET", "/healthz")[0] == 200
            return False

        wait_until(answers, "the controller's API", START_S)

    def wait_for_switches(self) -> None:
        what = "the controller to take charge of every switch"
        wait_until(lambda: all(each["ready"] for each in self.status()["switches"]), what, START_S)

    def wait_for_solver(self) -> None:
        what = "the controller's solver to load"
        wait_until(lambda: self.status()["solver"]["state"] != "starting", what, START_S)

    def require_running(self) -> None:
        if self.process is not None and (status := self.process.poll()) is not None:
            how = f"with status {status}" if status >= 0 else f"by signal {-status}"
            last_words = "\n".join(self.log().splitlines()[-15:])
            raise FlowroundError(f"the controller ended {how}. Its log ends:\n{last_words}")

    def signal(self, number: int) -> None:
        assert self.process is not None, "the controller has not been started"
        self.process.send_signal(number)

    def stop(self) -> int:
        """Sends SIGTERM, and returns the exit status."""
        assert self.process is not None, "the controller has not been started"
        self.process.terminate()
        try:
            return self.process.wait(STOP_S)
        except subprocess.TimeoutExpired:
            self.kill()
            raise FlowroundError(f"the controller ignored SIGTERM for {STOP_S} s") from None

    def kill(self) -> None:
        end(self.process)

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def request(self, method: str, path: str, body: object = None) -> tuple[int, str]:
        """The status and text of the API's answer. `body` is sent as JSON."""
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        with closing(HTTPConnection(API_HOST, API_PORT, timeout=10)) as connection:
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            answer = connection.getresponse()
            return answer.status, answer.read().decode()

    def status(self) -> dict[str, Any]:
        try:
            code, text = self.request("GET", "/v1/status")
        except (OSError, HTTPException):
            # A dying process closes its sockets a moment before it can be seen to have ended.
            if self.process is not None:
                with suppress(subprocess.TimeoutExpired):
                    self.process.wait(1)
            self.require_running()
            raise
        if code != 200:
            raise FlowroundError(f"the controller answered GET /v1/status with {code}: {text}")
        return dict(json.loads(text))
