"""flowround as an app for somebody else's os-ken manager, which loads it by this module's name.

This is an entry point, like `flowround run`: it starts the service, and nothing imports it.
"""

import asyncio
import os
import socket
import threading
from concurrent.futures import Future
from contextlib import AsyncExitStack, suppress
from typing import Any, ClassVar

import os_ken.base.app_manager
from os_ken import cfg
from os_ken.lib import hub

from flowround import event_loop
from flowround.open_files import raise_open_file_limit
from flowround.threads import call_from_thread
from flowround_controller.credentials import with_credentials
from flowround_controller.fabric.load import find_fabric, load_fabric
from flowround_controller.openflow.event_app import Channels, EventApp
from flowround_controller.service import Options, Service
from flowround_scheduler.errors import InputError

STOP_THREAD_S = 2.0

cfg.CONF.register_opt(
    cfg.StrOpt("fabric", help="The fabric file. The default is $FLOWROUND_FABRIC."), "flowround"
)


class StoppableListener(hub.StreamServer):  # type: ignore[misc]
    """os-ken's own listener never returns, so its manager would hang on Ctrl-C."""

    listening: ClassVar[set[socket.socket]] = set()

    def serve_forever(self) -> None:
        self.listening.add(self.server)
        try:
            super().serve_forever()
        except OSError:
            if self.server in self.listening:
                raise

    @classmethod
    def stop_all(cls) -> None:
        while cls.listening:
            with suppress(OSError):
                cls.listening.pop().shutdown(socket.SHUT_RDWR)


class FlowroundApp(EventApp):
    """Runs the whole controller on a thread, for as long as the manager runs this app.

    The manager keeps the signals and the listener.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._started: Future[Channels] = Future()
        self._stopping = asyncio.Event()
        self._service = threading.Thread(target=self._run, name="flowround", daemon=True)
        os_ken.controller.controller.StreamServer = StoppableListener

    def start(self) -> None:
        """Raises whatever kept the service from starting."""
        raise_open_file_limit()
        self._service.start()
        self.channels = self._started.result()
        super().start()

    def stop(self) -> None:
        StoppableListener.stop_all()
        if self._service.is_alive() and self._started.exception() is None:
            call_from_thread(self._started.result().loop, self._stopping.set)
            self._service.join(STOP_THREAD_S)
        super().stop()

    def _run(self) -> None:
        try:
            event_loop.run(self._serve())
        except Exception as error:
            if self._started.done():
                raise
            self._started.set_exception(error)

    async def _serve(self) -> None:
        if not (name := self.CONF.flowround.fabric or os.environ.get("FLOWROUND_FABRIC")):
            raise InputError(
                "flowround has no fabric file. Set FLOWROUND_FABRIC, or `fabric` in the "
                "[flowround] section of os-ken's configuration."
            )
        path = find_fabric(name)
        service = Service(lambda: with_credentials(load_fabric(path)), Options())
        channels = Channels(service.controller.switchboard.serve)
        async with AsyncExitStack() as stack:
            stack.push_async_callback(channels.close)
            await service.start(stack)
            self._started.set_result(channels)
            await self._stopping.wait()
