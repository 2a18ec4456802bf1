"""The election on a real etcd, between controllers that have no switch yet."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

from flowround.programs import wait_until
from tests.etcd import Etcd
from tests.loopback import FABRIC, free_port

FLOW = {"src": "h1", "dst": "h2", "size": 10**6}


def test_one_of_two_is_active_and_the_other_follows_it(start_controller, flowround, tmp_path):
    with Etcd(tmp_path) as etcd, ThreadPoolExecutor(2) as threads:
        servers = [f"http://127.0.0.1:{free_port()}", etcd.url]
        both = list(threads.map(start_controller, [FABRIC + f"election: {{etcd: {servers}}}"] * 2))

        def roles(controllers):
            return [controller.status()["role"] for controller in controllers]

        wait_until(lambda: sorted(roles(both)) == ["active", "standby"], "an election")
        first, second = sorted(both, key=lambda controller: controller.status()["role"])
        assert second.http.post("/v1/flows", json=FLOW).status_code == 503
        assert first.http.post("/v1/flows", json=FLOW).is_success

        first.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: roles([second]) == ["active"], "the frozen one's lease to end")
        first.process.send_signal(signal.SIGCONT)
        wait_until(lambda: roles([first, second]) == ["standby", "active"], "it to give way")

        shown = flowround("status", "--json", "--controller", f"{first.url},{second.url}")
        status = json.loads(shown.stdout)
        assert status["role"] == "active"
        assert [each["role"] for each in status["controllers"]] == ["standby", "active"]

        second.process.terminate()
        wait_until(lambda: roles([first]) == ["active"], "a takeover")
        etcd.kill()
        wait_until(lambda: "etcd cannot be reached" in str(first.status()["problems"]), "a notice")
        assert first.http.post("/v1/flows", json=FLOW).is_success
