"""Finds the files that `send` was given, before any of them is sent."""

import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from flowround.errors import InputError
from flowround.printable import printable
from flowround.transfer.protocol import MAX_DEPTH, Offer


@dataclass(frozen=True)
class Source:
    """A file or an empty folder to send, and how it will be described to the receiver."""

    path: Path
    offer: Offer
    inode: tuple[int, int]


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


def select(paths: Sequence[Path], *, follow_links: bool = False) -> Selection:
    """Walks the paths. A wrong path is bad input, but a fault below one costs only that part."""
    selection = Selection(follow_links)
    try:
        statuses = {name: (path, path.stat()) for name, path in by_name(paths).items()}
    except OSError as error:
        raise InputError(
            f"{printable(str(error.filename))} {unreadable(error)}: check its name and permissions"
        ) from None
    for name, (path, status) in statuses.items():
        if not is_sendable(status):
            raise InputError(
                f"{printable(str(path))} is neither a file nor a folder: "
                "for a stream, use `flowround pipe`"
            )
        walk(describe(path, name, status, Offer((), ())), selection)
    return selection


def unreadable(error: OSError) -> str:
    return f"cannot be read ({error.strerror})"


def by_name(paths: Sequence[Path]) -> dict[str, Path]:
    """Each path under the name that it gets at the receiver."""
    named: dict[str, Path] = {}
    for path in paths:
        name = path.resolve().name if path.name in ("", "..") else path.name
        if not name:
            raise InputError(f"{path} has no name to arrive under: give the folders inside it")
        if not named.setdefault(name, path).samefile(path):
            raise InputError(
                printable(f"{named[name]} and {path} would both arrive as {name}: ")
                + "rename one, or send the folders that hold them"
            )
    return named


def is_sendable(status: os.stat_result) -> bool:
    return stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)


def describe(path: Path, name: str, status: os.stat_result, parent: Offer) -> Source:
    """The source for `path`, which arrives as `name` inside the folder `parent`."""
    is_folder = stat.S_ISDIR(status.st_mode)
    parts, modes = (*parent.parts, name), (*parent.modes, status.st_mode & 0o777)
    size = 0 if is_folder else status.st_size
    offer = Offer(parts, modes, size, status.st_mtime_ns, is_folder)
    return Source(path, offer, (status.st_dev, status.st_ino))


def walk(source: Source, selection: Selection, above: tuple[tuple[int, int], ...] = ()) -> None:
    """Adds all below `source`. A folder is sent by itself only if nothing in it will be."""
    if selection.follows_links and source.inode in above:
        selection.failed[source.offer.name] = "is a link to a folder that it is in: remove it"
        return
    children = list(children_of(source, selection)) if source.offer.is_folder else []
    if not children:
        selection.sources.append(source)
    for child in children:
        walk(child, selection, (*above, source.inode))


def children_of(folder: Source, selection: Selection) -> Iterator[Source]:
    """What can be sent from directly inside a folder. The rest is noted in `selection`."""
    name = folder.offer.name
    try:
        paths = sorted(folder.path.iterdir())
    except OSError as error:
        selection.failed[name] = unreadable(error)
        return
    if paths and len(folder.offer.parts) >= MAX_DEPTH:
        selection.failed[name] = f"nests more than {MAX_DEPTH} folders deep: send an archive of it"
        return
    for path in paths:
        try:
            status = path.stat(follow_symlinks=selection.follows_links)
        except OSError as error:
            selection.failed[f"{name}/{path.name}"] = unreadable(error)
            continue
        if is_sendable(status):
            yield describe(path, path.name, status, folder.offer)
        elif stat.S_ISLNK(status.st_mode):
            selection.skipped[str(path)] = "is a link: --follow-links sends what it leads to"
        else:
            selection.skipped[str(path)] = "is neither a file nor a folder"
