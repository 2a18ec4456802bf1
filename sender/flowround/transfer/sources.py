"""Finds the files that `send` was given, before any of them is sent."""

import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from flowround.errors import InputError
from flowround.printable import printable
from flowround.transfer.protocol import MAX_DEPTH, Offer

UNREADABLE = "cannot be read"
SENDABLE = (stat.S_IFREG, stat.S_IFDIR)


class Source(NamedTuple):
    """A file or an empty folder to send, and how it will be described to the receiver."""

    path: Path
    offer: Offer


@dataclass
class Selection:
    """What a walk over the given paths found.

    `skipped` has the reason for each link, socket and device that is left out, by its path.
    `failed` has it for each part that could not be walked, by its name at the receiver.
    """

    follows_links: bool = False
    sources: list[Source] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)

    def add(self, source: Source, status: os.stat_result, above: list[os.stat_result]) -> None:
        """Adds all below `source`. A folder is sent by itself only if nothing in it will be."""
        if self.follows_links and any(os.path.samestat(status, folder) for folder in above):
            self.failed[source.offer.name] = "is a link to a folder that it is in: remove it"
            return
        children = self._children_of(source) if source.offer.is_folder else {}
        if not children:
            self.sources.append(source)
        for path, its_status in children.items():
            child = Source(path, describe(path.name, its_status, source.offer))
            self.add(child, its_status, [*above, status])

    def _children_of(self, folder: Source) -> dict[Path, os.stat_result]:
        """What can be sent from directly inside a folder. The rest is noted with its reason."""
        name, paths, children = folder.offer.name, [], {}
        try:
            paths = sorted(folder.path.iterdir())
        except OSError as error:
            self.failed[name] = unreadable(error)
        if paths and len(folder.offer.parts) >= MAX_DEPTH:
            self.failed[name] = f"nests more than {MAX_DEPTH} folders deep: send an archive of it"
            return {}
        for path in paths:
            try:
                status = path.stat(follow_symlinks=self.follows_links)
            except OSError as error:
                self.failed[f"{name}/{path.name}"] = unreadable(error)
                continue
            if stat.S_IFMT(status.st_mode) in SENDABLE:
                children[path] = status
            elif stat.S_ISLNK(status.st_mode):
                self.skipped[str(path)] = "is a link: --follow-links sends what it leads to"
            else:
                self.skipped[str(path)] = "is neither a file nor a folder"
        return children


def select(paths: Sequence[Path], *, follow_links: bool = False) -> Selection:
    """Walks the paths. A wrong path is bad input, but a fault below one costs only that part."""
    named: dict[str, tuple[Path, os.stat_result]] = {}
    for path in paths:
        shown = printable(path)
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(
                f"{shown} {unreadable(error)}: check its name and permissions"
            ) from None
        if stat.S_IFMT(status.st_mode) not in SENDABLE:
            raise InputError(
                f"{shown} is neither a file nor a folder: for a stream, use `flowround pipe`"
            )
        name = path.resolve().name if path.name in ("", "..") else path.name
        if not name:
            raise InputError(f"{shown} has no name to arrive under: give the folders inside it")
        first, first_status = named.setdefault(name, (path, status))
        if not os.path.samestat(first_status, status):
            raise InputError(
                printable(f"{first} and {path} would both arrive as {name}: ")
                + "rename one, or send the folders that hold them"
            )
    selection = Selection(follow_links)
    for name, (path, status) in named.items():
        selection.add(Source(path, describe(name, status, Offer((), ()))), status, [])
    return selection


def unreadable(error: OSError) -> str:
    return f"{UNREADABLE} ({error.strerror})"


def describe(name: str, status: os.stat_result, parent: Offer) -> Offer:
    """The offer of what arrives as `name` inside the folder `parent`."""
    is_folder = stat.S_ISDIR(status.st_mode)
    parts, modes = (*parent.parts, name), (*parent.modes, status.st_mode & 0o777)
    return Offer(parts, modes, 0 if is_folder else status.st_size, status.st_mtime_ns, is_folder)
