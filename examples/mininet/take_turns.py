"""Three iperf3 senders into one 10 Mbit/s port: first as plain TCP, then in turns.

Nothing of flowround runs on any host. Run it as root, with Open vSwitch running and `flowround` on
the path:

    sudo env PATH="$PATH" python examples/mininet/take_turns.py

Add `--userspace` on a machine without Open vSwitch's kernel module.
"""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import mean

from mininet.link import TCLink
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.topo import Topo

SENDERS, RECEIVER, SIZE = ("h1", "h2", "h3"), "h4", 2 * 2**20


class Star(Topo):
    def build(self):
        switch = self.addSwitch("s1")
        for name in (*SENDERS, RECEIVER):
            self.addLink(self.addHost(name), switch, bw=10)


def flowround(*words):
    done = subprocess.run(["flowround", *map(str, words)], stdout=subprocess.PIPE, check=True)
    return done.stdout.decode()


def race(net):
    """Starts the senders together, and returns how long each one's bytes took to arrive."""
    # With -R the server sends, and the client times what really arrives.
    options = ["-R", "-n", str(SIZE), "--json"]
    clients = [net[RECEIVER].popen(["iperf3", "-c", net[name].IP(), *options]) for name in SENDERS]
    results = [json.loads(client.communicate(timeout=60)[0]) for client in clients]
    return sorted(result["end"]["sum_received"]["seconds"] for result in results)


def main(datapath):
    with ExitStack() as stack:
        net = Mininet(
            Star(),
            switch=partial(OVSSwitch, datapath=datapath, protocols="OpenFlow13"),
            # The userspace datapath does not finish the checksums that hosts leave to their cards.
            link=partial(TCLink, txo=datapath == "kernel"),
            controller=RemoteController("c0", ip="127.0.0.1", port=6653),
        )
        stack.callback(net.stop)
        net.start()
        for name in SENDERS:
            # Plain TCP is CUBIC here, whatever this machine's own default is.
            net[name].cmd(f"ip route replace 10.0.0.0/8 dev {name}-eth0 congctl cubic")
            stack.callback(net[name].popen(["iperf3", "-s"]).terminate)

        # `init` reads the links' rates from the bridge that Mininet has made.
        fabric = Path(stack.enter_context(tempfile.TemporaryDirectory()), "fabric.yaml")
        fabric.write_text(flowround("init", "s1"))
        controller = stack.enter_context(subprocess.Popen(["flowround", "run", fabric]))
        stack.callback(controller.terminate)
        if not any(net.pingAll(timeout="0.2") == 0 for _ in range(20)):
            sys.exit("The hosts cannot reach each other. The controller's log should say why.")

        plain = race(net)
        for name in SENDERS:
            print(flowround("request", net[name].IP(), net[RECEIVER].IP(), "--size", SIZE), end="")
        in_turns = race(net)

    for name, times in (("Plain TCP", plain), ("In turns", in_turns)):
        print(f"{name}:", *(f"{each:.2f} s," for each in times), f"mean {mean(times):.2f} s")
    return plain, in_turns


if __name__ == "__main__":
    main("user" if "--userspace" in sys.argv else "kernel")
