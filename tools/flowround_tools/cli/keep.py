"""`flowround keep`"""

import signal
import sys

from flowround.sender_cli.help import flag


def keep(
    until_detached: bool = flag("--until-detached", "End when no bridge is attached any more."),
) -> None:
    """Keep this machine's bridges attached through restarts, reloads and new ports.

    `attach` starts this in the background. Run it as a service to cover reboots too.
    """
    from flowround_controller.logs import start_logging
    from flowround_tools.bridge import keeper

    start_logging(as_json=False, verbose=False)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    keeper.keep(until_detached=until_detached)
