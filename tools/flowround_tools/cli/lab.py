"""`flowround lab`, and the options that `demo` shares with it."""

import os
from typing import Literal

import typer

from flowround.sender_cli.help import flag, option
from flowround.sender_cli.output import console
from flowround_tools.cli import controller_options as options

GREETING = """\
The controller is running, with {hosts} hosts: {names}
Dashboard: http://127.0.0.1:{port}/#token={token}

Try:  pingall
      sh flowround status
      dpctl dump-flows
      controller log
`help` lists the commands. `exit` or Ctrl-D ends the lab, and leaves nothing behind."""

Datapath = Literal["auto", "kernel", "userspace"]
DATAPATH = typer.Option(
    None,
    help="Open vSwitch's datapath. auto takes the kernel's if its module is loaded.",
    show_default="FLOWROUND_DATAPATH, or auto",
)
QUEUES = flag("--queues", "Give flowround 8 priority queues on every port.")


def enter_lab(datapath: str | None) -> None:
    from flowround_lab import isolation
    from flowround_lab.requirements import DATAPATH_VARIABLE

    if datapath is not None:
        os.environ[DATAPATH_VARIABLE] = datapath
    isolation.enter()


def lab(
    fabric: options.FabricArgument = "rack",
    observe: bool = options.OBSERVE,
    queues: bool = QUEUES,
    policy: str | None = options.POLICY,
    round_length: str | None = options.ROUND,
    pipeline: options.Pipeline | None = options.PIPELINE,
    datapath: Datapath | None = DATAPATH,
    port: int = option(
        "N", "The dashboard's port.", 0, min=0, max=65535, show_default="any free one"
    ),
    mn: bool = flag("--mn", "Only print the command for this fabric in stock Mininet."),
) -> None:
    """Open a Mininet prompt on an emulated fabric, with the controller running."""
    if mn:
        from flowround_lab.stock_mininet import mn_command

        print(mn_command(fabric))
        return

    from flowround_lab import dashboard_tunnel

    listener = dashboard_tunnel.outside_listener(port)
    enter_lab(datapath)

    from flowround_lab.controller_process import API_HOST, API_PORT
    from flowround_lab.lab import load_lab_fabric, open_lab
    from flowround_lab.layout import lay_out
    from flowround_lab.prompt import Prompt, publish_host_names
    from flowround_lab.setups import Setup

    layout = lay_out(load_lab_fabric(fabric))
    mode: Literal["observed", "declared"] = "observed" if observe else "declared"
    round_s = options.read_round(round_length)
    flags = Setup(mode, policy=policy, round_s=round_s, queues=queues, pipeline=pipeline).flags()
    publish_host_names(layout)
    with open_lab(fabric, flags=flags) as running:
        dashboard_tunnel.forward(listener, (API_HOST, API_PORT))
        names = [station.name for station in layout.stations]
        greeting = GREETING.format(
            hosts=len(names),
            names=" ".join(names if len(names) <= 16 else [*names[:3], "...", names[-1]]),
            port=listener.getsockname()[1],
            token=running.controller.token,
        )
        console().print(greeting, soft_wrap=True)
        Prompt(running)
