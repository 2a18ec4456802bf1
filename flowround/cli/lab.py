from typing import Annotated

import typer

from flowround.cli.controller_options import FabricArgument, PolicyOption, RoundOption, read_round
from flowround.cli.output import console

GREETING = """\
The controller is running, with {hosts} hosts: {names}
Dashboard: http://127.0.0.1:{port}/#token={token}

Try:  pingall
      sh flowround status
      dpctl dump-flows
      controller log
`help` lists the commands. `exit` or Ctrl-D ends the lab, and leaves nothing behind."""


def lab(
    fabric: FabricArgument = "rack",
    observe: Annotated[
        bool, typer.Option("--observe", help="Also schedule the flows of unmodified programs.")
    ] = False,
    policy: PolicyOption = None,
    round_length: RoundOption = None,
    port: Annotated[
        int,
        typer.Option(min=0, max=65535, help="The dashboard's port.", show_default="any free one"),
    ] = 0,
    mn: Annotated[
        bool, typer.Option("--mn", help="Only print the command for this fabric in stock Mininet.")
    ] = False,
) -> None:
    """Open a Mininet prompt on an emulated fabric, with the controller running."""
    if mn:
        from flowround_lab.stock import mn_command

        print(mn_command(fabric))
        return

    from flowround_lab import isolation, relay

    listener = relay.outside_listener(port)
    isolation.enter()

    from flowround_lab.controller_process import API_HOST, API_PORT, controller_flags
    from flowround_lab.lab import load_lab_fabric, open_lab
    from flowround_lab.layout import lay_out
    from flowround_lab.prompt import Prompt, publish_host_names

    layout = lay_out(load_lab_fabric(fabric))
    flags = controller_flags(
        observe=observe, queues=False, policy=policy, round_s=read_round(round_length)
    )
    publish_host_names(layout)
    with open_lab(fabric, flags=flags) as running:
        relay.relay(listener, (API_HOST, API_PORT))
        names = [station.name for station in layout.stations]
        greeting = GREETING.format(
            hosts=len(names),
            names=" ".join(names if len(names) <= 16 else [*names[:3], "...", names[-1]]),
            port=listener.getsockname()[1],
            token=running.controller.token,
        )
        console().print(greeting, soft_wrap=True)
        Prompt(running)
