"""`flowround run`: starts the controller's parts, and stops them in order on a signal."""

import asyncio
import gc
import logging
import resource
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import uvloop

from flowround_controller.api.app import build_app
from flowround_controller.api.server import ApiServer, token_for
from flowround_controller.controller import Controller
from flowround_controller.engine.effects import EndedFlow
from flowround_controller.fabric.model import Fabric
from flowround_controller.listening import address_of, is_loopback
from flowround_controller.openflow.app import OpenFlowServer
from flowround_controller.recording import check_unused, recording_flows, tracing_rounds
from flowround_controller.reloading import Reloader, watch

log = logging.getLogger(__name__)

LAST_BARRIER_S = 0.4


@dataclass(frozen=True)
class Options:
    watch: Path | None = None
    record: Path | None = None
    trace: Path | None = None


def run_controller(read_fabric: Callable[[], Fabric], options: Options) -> None:
    # Each sender holds a connection, and the usual soft limit is 1,024 files.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    uvloop.run(serve(read_fabric, options))


async def serve(read_fabric: Callable[[], Fabric], options: Options) -> None:
    stop, reload = asyncio.Event(), asyncio.Event()
    loop = asyncio.get_running_loop()
    for number, event in ((signal.SIGTERM, stop), (signal.SIGINT, stop), (signal.SIGHUP, reload)):
        loop.add_signal_handler(number, event.set)
    fabric = read_fabric()
    if options.record:
        check_unused(options.record)
    controller = Controller(fabric)
    controller.on_ended.append(log_flow)
    reloader = Reloader(controller, read_fabric)
    api = ApiServer(controller, build_app(controller, reloader, token_for(fabric)), fabric.api)
    openflow = OpenFlowServer(controller.switchboard.serve)
    async with AsyncExitStack() as stack:
        await openflow.start(fabric.openflow)
        stack.push_async_callback(openflow.stop)
        if options.record:
            stack.enter_context(recording_flows(controller, options.record))
        if options.trace:
            stack.enter_context(tracing_rounds(controller, options.trace))
        jobs = [controller.solver.run(), reloader.reload_on(reload)]
        jobs += [watch(options.watch, reload)] if options.watch else []
        stack.push_async_callback(cancel, [asyncio.create_task(job) for job in jobs])
        stack.push_async_callback(stand_down, controller)
        api.start()
        stack.push_async_callback(api.stop)
        announce(fabric)
        # A full collection over all that was imported would take several rounds.
        gc.freeze()
        await stop.wait()
    log.info("Stopped. The switches keep forwarding, with their port caps.")


async def cancel(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


async def stand_down(controller: Controller) -> None:
    controller.stand_down()
    barriers = [session.channel.barrier() for session in controller.switchboard.sessions.values()]
    with suppress(asyncio.TimeoutError):
        await asyncio.wait_for(asyncio.gather(*barriers), LAST_BARRIER_S)


def announce(fabric: Fabric) -> None:
    log.info(
        "Switches connect to %s:%s. The API and the dashboard are at %s://%s/",
        "ssl" if fabric.openflow.tls else "tcp",
        address_of(fabric.openflow),
        "https" if fabric.api.tls else "http",
        address_of(fabric.api),
    )
    log.info("Policy %s, in rounds of %g ms.", fabric.policy, fabric.round_s * 1000)
    trusted = fabric.openflow.tls and fabric.openflow.tls.client_ca
    if not is_loopback(fabric.openflow.host) and not trusted:
        log.warning("Whoever reaches the OpenFlow port can pose as a switch: see `openflow.tls`.")
    if fabric.observe and fabric.observe.priority == "dscp":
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
