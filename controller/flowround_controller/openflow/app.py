"""flowround as an app for somebody else's os-ken manager, which loads it by this module's name.

This is an entry point, like `flowround run`: it starts the service, and nothing imports it.
"""

import os
import socket
from contextlib import suppress
from typing import Any, ClassVar

import os_ken.base.app_manager
from os_ken import cfg
from os_ken.lib import hub

from flowround_controller.openflow.event_app import EventApp
from flowround_controller.service import ServiceThread
from flowround_scheduler.errors import InputError

__all__ = ["FlowroundApp"]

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
    """Runs the whole controller on a thread, for as long as the manager runs this app."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._service: ServiceThread | None = None
        os_ken.controller.controller.StreamServer = StoppableListener

    def start(self) -> None:
        self._service = ServiceThread(self._fabric_file())
        self.channels = self._service.start_serving()
        super().start()

    def stop(self) -> None:
        StoppableListener.stop_all()
        if self._service:
            self._service.stop_serving()
        super().stop()

    def _fabric_file(self) -> str:
        if path := self.CONF.flowround.fabric or os.environ.get("FLOWROUND_FABRIC"):
            return str(path)
        raise InputError(
            "flowround has no fabric file. Set FLOWROUND_FABRIC, or `fabric` in the [flowround] "
            "section of os-ken's configuration."
        )
