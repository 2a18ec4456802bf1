"""Reads the fabric file again while the controller runs."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path

from flowround.threads import in_daemon_thread
from flowround_controller.fabric.model import Fabric
from flowround_controller.listening import needs_restart
from flowround_controller.trial.modes import Modes
from flowround_scheduler.errors import InputError

log = logging.getLogger(__name__)

WATCH_EVERY_S = 0.25
LISTENERS = ("openflow", "api")

# Reads a token or a certificate again. If it has changed, it returns the call that puts it to use.
Renewal = Callable[[Fabric], Callable[[], None] | None]


@dataclass(frozen=True)
class Reloaded:
    """`overridden` are the settings that were edited to no effect, since a flag overrides them."""

    changed: list[str]
    needs_restart: list[str]
    overridden: list[str]


class Reloader:
    """Applies a changed fabric file. `read` loads it, with the command's flags applied."""

    def __init__(self, modes: Modes, read: Callable[[], Fabric]) -> None:
        self.last_error: str | None = None
        self.renewals: dict[str, Renewal] = {}
        self.modes, self._read = modes, read
        self._first_written = modes.fabric.as_written or modes.fabric
        self._one_at_a_time = asyncio.Lock()

    async def reload(self) -> Reloaded:
        """Raises `InputError`, with nothing changed, if the file, a token or a key is bad."""
        async with self._one_at_a_time:
            try:
                outcome = await self._read_and_apply()
            except InputError as error:
                self.last_error = str(error)
                log.error("Kept the old settings: %s", error)
                raise
        self.last_error = None
        changed = ", ".join(outcome.changed)
        log.info("Reloaded. %s.", f"Changed: {changed}" if changed else "Nothing changed")
        if outcome.overridden:
            log.warning("A flag overrides the file's %s.", ", ".join(outcome.overridden))
        if outcome.needs_restart:
            log.warning("A change to %s needs a restart.", ", ".join(outcome.needs_restart))
        return outcome

    async def reload_on(self, asked: asyncio.Event) -> None:
        while await asked.wait():
            asked.clear()
            with suppress(InputError):
                await self.reload()

    async def _read_and_apply(self) -> Reloaded:
        old, new = self.modes.fabric, await in_daemon_thread(self._read)
        written = new.as_written or new
        edited = _differing(self._first_written, written)
        # A listener that differs only by the controller's own certificate is not overridden.
        kept = [
            key for key in LISTENERS if getattr(written, key).address == getattr(new, key).address
        ]
        overridden = [key for key in _differing(written, new) if key in edited and key not in kept]
        waiting = [key for key in LISTENERS if needs_restart(getattr(old, key), getattr(new, key))]
        waiting += ["election"] if new.election != old.election else []
        new = replace(new, **{key: getattr(old, key) for key in waiting})
        renewed = await in_daemon_thread(self._read_renewals, new)
        if differing := _differing(old, new):
            self.modes.reconfigure(new)
        for renew in renewed.values():
            renew()
        idle = ["trial"] * ("mode" in overridden and new.mode != "trial")
        settings = [name for name in differing if name not in (*LISTENERS, "token_file", *idle)]
        return Reloaded([*settings, *renewed], waiting, overridden)

    def _read_renewals(self, fabric: Fabric) -> dict[str, Callable[[], None]]:
        return {name: renew for name, read in self.renewals.items() if (renew := read(fabric))}


def _differing(one: Fabric, other: Fabric) -> list[str]:
    """The fabric file's keys in which two fabrics differ."""
    names = (each.name for each in fields(one) if each.compare)
    return [name.removesuffix("_s") for name in names if getattr(one, name) != getattr(other, name)]


async def watch(path: Path, changed: asyncio.Event) -> None:
    """Sets `changed` once an edit of the file has ended, so that half a file is not read."""
    loaded = seen = _stamp(path)
    while True:
        await asyncio.sleep(WATCH_EVERY_S)
        before, seen = seen, _stamp(path)
        if seen == before != loaded:
            loaded = seen
            changed.set()


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
