"""os-ken's manager as `flowround run` boots it: flowround's app, the user's apps, and a listener.

os-ken's own listener cannot report a port in use, renew a certificate or stop. So this one accepts
the connections, and hands each to an ordinary `Datapath`.
"""

import asyncio
import logging
import select
import socket
import ssl
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from os_ken import cfg
from os_ken.base import app_manager
from os_ken.controller.controller import Datapath
from os_ken.controller.ofp_handler import OFPHandler
from os_ken.exception import OSKenException
from os_ken.ofproto import ofproto_v1_3

from flowround.addresses import address_on_the_wire
from flowround.threads import in_daemon_thread
from flowround_controller.fabric.model import Listener
from flowround_controller.listening import Certificates, admits, bind
from flowround_controller.openflow.channel import SILENCE_LIMIT_S, address_of_peer
from flowround_controller.openflow.event_app import Channels, EventApp, Serve
from flowround_scheduler.errors import InputError

log = logging.getLogger(__name__)

# Each connection takes three threads.
MAX_CONNECTIONS = 1_024
ACCEPT_AGAIN_S = 0.1
STOP_APPS_S = 0.4
READ_BYTES = 16_384
# A user's app may require this one, which would start a second controller.
STANDALONE_APP = "flowround_controller.openflow.app"


class OpenFlowServer:
    """Runs `serve` for each switch that completes the handshake, until its connection ends.

    `apps` are modules or files that hold further os-ken apps, and `config` has their options.
    """

    def __init__(self, serve: Serve, apps: Sequence[str] = (), config: Path | None = None) -> None:
        self._channels, self._apps, self._config = Channels(serve), apps, config
        self._manager = app_manager.AppManager.get_instance()
        self._room = threading.BoundedSemaphore(MAX_CONNECTIONS)
        self._turned_away: deque[str] = deque(maxlen=MAX_CONNECTIONS)

    async def start(self, listener: Listener) -> None:
        self.certificates, self._listener = Certificates(listener), listener
        await in_daemon_thread(self._load_apps)
        self._socket = bind(listener, "openflow")
        self._socket.setblocking(False)
        await in_daemon_thread(self._start_apps)
        self._accepting = asyncio.create_task(self._keep_accepting())

    async def stop(self) -> None:
        self._accepting.cancel()
        await asyncio.wait([self._accepting])
        self._socket.close()
        try:
            await asyncio.wait_for(in_daemon_thread(self._manager.close), STOP_APPS_S)
        except asyncio.TimeoutError:
            log.warning("An app did not stop in %g s, and ends with the process.", STOP_APPS_S)
        except Exception:
            log.exception("An app failed while it stopped.")
        await self._channels.close()
        app_manager.unregister_app(self._handshakes)

    def allow_renewal(self, listener: Listener) -> Callable[[], None] | None:
        """The call that applies a changed `openflow.allow`. Switches that are connected stay."""

        def renew() -> None:
            self._listener = listener
            self._turned_away.clear()

        return None if listener.allow == self._listener.allow else renew

    def _admits(self, connection: socket.socket, host: str) -> bool:
        if admits(self._listener, host, connection.getsockname()[0]):
            return True
        if (peer := address_on_the_wire(host)) not in self._turned_away:
            self._turned_away.append(peer)
            log.warning("Hung up on %s. If it is a switch, add it to `openflow.allow`.", peer)
        return False

    def _load_apps(self) -> None:
        for name in self._apps:
            check_app(self._manager, name)
        self._manager.load_apps(self._apps)
        for already_running in (OFPHandler.__module__, STANDALONE_APP):
            self._manager.applications_cls.pop(already_running, None)
        # Only now, since an app registers its options when it is imported.
        files = [str(self._config)] if self._config else []
        try:
            cfg.CONF(args=[], default_config_files=files, default_config_dirs=[])
        except Exception as error:
            raise InputError(f"--app-config: {error}. Give a readable INI file.") from error

    def _start_apps(self) -> None:
        # Its handlers run on each datapath's thread. Starting it would only open os-ken's listener.
        self._handshakes = OFPHandler()
        app_manager.register_app(self._handshakes)
        ours = self._manager.instantiate(EventApp)
        ours.channels = self._channels
        try:
            self._manager.instantiate_apps(**self._manager.create_contexts())
        except Exception as error:
            log.debug("An app did not start.", exc_info=True)
            raise InputError(
                f"--app: an app did not start ({type(error).__name__}: {error}). "
                "--verbose shows where."
            ) from error
        for app in self._manager.applications.values():
            if app is not ours:
                log.info("Running the app %s.", app.name)
                for logger in (app.logger, logging.getLogger(type(app).__module__)):
                    logger.setLevel(logger.level or log.getEffectiveLevel())

    async def _keep_accepting(self) -> None:
        while True:
            try:
                peer = await asyncio.get_running_loop().sock_accept(self._socket)
            except OSError as error:
                log.debug("Could not accept a switch: %s", error)
                await asyncio.sleep(ACCEPT_AGAIN_S)
                continue
            if self._admits(peer[0], peer[1][0]) and self._room.acquire(blocking=False):
                threading.Thread(target=self._carry, args=peer, daemon=True).start()
            else:
                peer[0].close()

    def _carry(self, connection: socket.socket, address: Any) -> None:
        try:
            with connection, closing(Datapath(self._secured(connection), address)) as datapath:
                datapath.serve()
        except OSKenException:
            log.warning("Hung up on %s, which does not speak OpenFlow.", address_of_peer(address))
        except OSError as error:
            log.warning("Hung up on %s: %s", address_of_peer(address), error)
        finally:
            self._room.release()

    def _secured(self, connection: socket.socket) -> "EagerSocket":
        if (context := self.certificates.context) is None:
            return EagerSocket(connection)
        connection.settimeout(SILENCE_LIMIT_S)
        return SharedTlsSocket(context.wrap_socket(connection, server_side=True))


class EagerSocket:
    """Gives a `Datapath` all that has arrived, where it asks for a header and then for a body.

    Each read hands Python's lock to another thread and back, which costs more than a message does.
    """

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def recv(self, size: int) -> bytes:
        return self._connection.recv(max(size, READ_BYTES))


class SharedTlsSocket(EagerSocket):
    """A `Datapath` reads on one thread and writes on another, which OpenSSL does not allow.

    This socket lets one of them in at a time, and neither waits for the network while it is in.
    """

    def __init__(self, secured: ssl.SSLSocket) -> None:
        secured.setblocking(False)
        super().__init__(secured)
        self._lock, self._timeout_s = threading.Lock(), SILENCE_LIMIT_S

    def settimeout(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s

    def recv(self, size: int) -> bytes:
        try:
            return bytes(self._when_ready(super().recv, size))
        except ssl.SSLError:
            # os-ken would take it for a timeout, and try again for ever.
            return b""

    def sendall(self, data: bytes) -> None:
        unsent = memoryview(data)
        while unsent:
            unsent = unsent[self._when_ready(self._connection.send, unsent) :]

    def shutdown(self, how: int) -> None:
        # An `SSLSocket` would go on without TLS after its own `shutdown`.
        socket.socket.shutdown(self._connection, how)

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def _when_ready(self, operation: Callable[[Any], Any], argument: Any) -> Any:
        while True:
            with self._lock:
                try:
                    return operation(argument)
                except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as wanted:
                    reading = isinstance(wanted, ssl.SSLWantReadError)
                    waiting = select.poll()
                    waiting.register(self._connection, select.POLLIN if reading else select.POLLOUT)
            if not waiting.poll(self._timeout_s * 1000):
                raise TimeoutError


def check_app(manager: Any, name: str) -> None:
    """os-ken passes over a module with no app in silence, and asserts on the other faults."""
    try:
        app = manager.load_app(name)
    except Exception as error:
        # os-ken tries a file that does not parse as a module's name, and raises that error.
        cause = error.__context__ if isinstance(error.__context__, SyntaxError) else error
        if isinstance(cause, ModuleNotFoundError) and (cause.name or "").split(".")[0] == "ryu":
            raise InputError(
                f"--app {name} is written for Ryu, which is now called os-ken. In its imports, "
                "write `os_ken` for `ryu`, and `OSKenApp` for `RyuApp`."
            ) from error
        missing = isinstance(cause, ModuleNotFoundError) and name.startswith(cause.name or "")
        if (missing or "/" in name) and not Path(name).exists():
            raise InputError(
                f"--app {name}: there is no such module or file. Give a module that Python can "
                "import, or the path of a .py file."
            ) from error
        raise InputError(
            f"--app {name} cannot be loaded ({type(cause).__name__}: {cause})."
        ) from error
    if app is None:
        raise InputError(f"--app {name} holds no app. Define a subclass of OSKenApp in it.")
    if ofproto_v1_3.OFP_VERSION not in (app.OFP_VERSIONS or [ofproto_v1_3.OFP_VERSION]):
        raise InputError(f"--app {name} must have OpenFlow 1.3 among its OFP_VERSIONS.")
