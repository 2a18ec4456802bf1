"""The controller as a running service: it starts the parts, and stops them in order.

`flowround run` has the process to itself. In another os-ken manager, the service is one thread.
"""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from flowround import event_loop
from flowround.open_files import raise_open_file_limit
from flowround_controller.api.app import build_app
from flowround_controller.api.server import ApiServer
from flowround_controller.controller import Controller
from flowround_controller.credentials import join_command, token_for
from flowround_controller.election import Candidate
from flowround_controller.engine.effects import EndedFlow
from flowround_controller.fabric.model import Fabric
from flowround_controller.openflow.app_manager import OpenFlowServer
from flowround_controller.recording import Rotation, record_flows, trace_rounds
from flowround_controller.reloading import Reloader, watch
from flowround_controller.status import Status
from flowround_controller.trial.ledger import Ledger
from flowround_controller.trial.modes import Modes

log = logging.getLogger(__name__)

RESIGN_WITHIN_S = 0.4
# How long a busy thread keeps the interpreter from one that waits. Python's default, 5 ms, would
# let an os-ken thread hold up a grant for that long, and a round hold up its own rules.
SWITCH_INTERVAL_S = 0.0002


@dataclass(frozen=True)
class Options:
    watch: Path | None = None
    record: Path | None = None
    trace: Path | None = None
    rotation: Rotation = field(default_factory=Rotation)
    apps: tuple[str, ...] = ()
    app_config: Path | None = None


class Service:
    """All but the switches' connections, which an os-ken manager brings."""

    def __init__(self, read_fabric: Callable[[], Fabric], options: Options) -> None:
        self.fabric = fabric = read_fabric()
        self.controller = controller = Controller(fabric, recorded=options.record is not None)
        modes = Modes(controller)
        self.reloader = Reloader(modes, read_fabric)
        self._ledger = Ledger(controller, modes)
        self.asked_to_reload = asyncio.Event()
        self._options = options
        self._roles = roles = controller.roles
        self._candidate = fabric.election and Candidate(fabric.election, roles)
        controller.on_ended.append(log_flow)
        self._status = status = Status(controller, self.reloader, self._ledger, options.record)
        routes = build_app(controller, self.reloader, status, token_for(fabric))
        self._api = api = ApiServer(controller, routes, fabric)
        self.reloader.renewals["token"] = api.token_renewal
        self.reloader.renewals["api.tls"] = lambda new: api.certificates.renewal(new.api)

    async def start(self, stack: AsyncExitStack) -> None:
        """Closing `stack` stops it."""
        controller, options = self.controller, self._options
        for path, opened in (options.record, record_flows), (options.trace, trace_rounds):
            if path:
                recording = opened(controller, self._ledger, path, options.rotation)
                self._status.recordings.append(stack.enter_context(closing(recording)))
        jobs = [
            controller.solver.run(),
            self._ledger.run(),
            self._status.traffic.run(),
            self.reloader.reload_on(self.asked_to_reload),
            self._roles.watch_lease(),
        ]
        jobs += [watch(options.watch, self.asked_to_reload)] if options.watch else []
        jobs += [self._candidate.run()] if self._candidate else []
        stack.push_async_callback(cancel, [asyncio.create_task(job) for job in jobs])
        stack.push_async_callback(self._stand_down)
        self._api.start()
        stack.push_async_callback(self._api.stop)
        announce(self.fabric)
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        # A full collection over all that was imported would take several rounds.
        gc.freeze()

    async def _stand_down(self) -> None:
        self.reloader.modes.stop()
        self.controller.stand_down()
        with suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self._roles.resign(), RESIGN_WITHIN_S)


def run_controller(read_fabric: Callable[[], Fabric], options: Options) -> None:
    raise_open_file_limit()
    event_loop.run(serve_until_signal(read_fabric, options))
    log.info("Stopped. The switches keep forwarding, with any port caps that they had.")


async def serve_until_signal(read_fabric: Callable[[], Fabric], options: Options) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    service = Service(read_fabric, options)
    loop.add_signal_handler(signal.SIGHUP, service.asked_to_reload.set)
    serve = service.controller.switchboard.serve
    switches = OpenFlowServer(serve, options.apps, options.app_config)
    async with AsyncExitStack() as stack:
        # An app may take any time to start, and a signal must not wait for it.
        starting = asyncio.create_task(switches.start(service.fabric.openflow))
        stopping = asyncio.create_task(stop.wait())
        await asyncio.wait([starting, stopping], return_when=asyncio.FIRST_COMPLETED)
        if starting.cancel():
            return
        starting.result()
        stack.push_async_callback(switches.stop)
        renewals = service.reloader.renewals
        renewals["openflow.tls"] = lambda new: switches.certificates.renewal(new.openflow)
        renewals["openflow.allow"] = lambda new: switches.allow_renewal(new.openflow)
        if not service.fabric.takes_hosts:
            scheme = "ssl" if service.fabric.openflow.tls else "tcp"
            log.info("Switches connect to %s:%s", scheme, service.fabric.openflow.address)
        await service.start(stack)
        await stopping


async def cancel(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


def announce(fabric: Fabric) -> None:
    scheme = "https" if fabric.api.tls else "http"
    log.info("The API and the dashboard are at %s://%s/", scheme, fabric.api.address)
    if fabric.api.tls and fabric.has_own_certificate:
        log.info("For curl and Prometheus, its certificate is %s.", fabric.api.tls.cert)
    if fabric.has_own_token:
        log.info("The token is kept in %s. Every command and client takes it.", fabric.token_file)
    if fabric.has_own_token or fabric.takes_hosts:
        print(f"To join, run this on each host:\n\n  {join_command(fabric)}\n", flush=True)
    log.info("Policy %s, in rounds of %g ms.", fabric.policy, fabric.round_s * 1000)
    if fabric.mode != "watch" and fabric.observe and fabric.observe.priority == "dscp":
        log.info(
            "Observed flows get the DSCP marks %s. The marks help only on ports whose queues act "
            "on them, which OpenFlow cannot show.",
            ", ".join(map(str, fabric.observe.classes)),
        )


def log_flow(flow: EndedFlow) -> None:
    what = "Flow %d from %s to %s, of %d bytes, %s after %.1f ms"
    took_ms = (flow.ended_at - flow.began_at) * 1000
    facts = flow.key, flow.src, flow.dst, flow.size, flow.outcome, took_ms
    if flow.missed_deadline:
        log.warning(what + " and missed its deadline.", *facts)
    else:
        log.debug(what + ".", *facts)
