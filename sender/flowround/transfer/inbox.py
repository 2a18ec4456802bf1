"""Stores arriving files: never outside the receiver's folder, and by name only once whole.

Each folder is opened relative to the open one above it, and no link is followed. So even a link
that appears in the middle of a transfer cannot lead outside.
"""

import errno
import os
import secrets
import stat
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from flowround.errors import InputError
from flowround.transfer import protocol
from flowround.transfer.protocol import MAX_DEPTH, FileError, Offer, blaming_the_file

FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY
OWN_DESCRIPTORS = Path("/proc/self/fd")
NAMELESS = getattr(os, "O_TMPFILE", 0) if OWN_DESCRIPTORS.is_dir() else 0
NO_HARD_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)
UNWRITABLE = "it cannot write there"
EXISTS = "the name is taken by a different file: remove it, or start `receive` with --overwrite"


class Inbox:
    """The folder that files arrive in, and the rules for replacing and flushing them."""

    def __init__(self, folder: Path, *, overwrite: bool = False, sync: bool = True) -> None:
        self.overwrite = overwrite
        self.sync = sync
        self.naming = threading.Lock()
        self.umask = os.umask(0o077)  # It can be read only by setting it.
        os.umask(self.umask)
        self._folder = folder.absolute()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder} cannot be made a folder ({error.strerror}): give another path"
            ) from None
        if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            raise InputError(f"{folder} cannot be written to: give another folder")

    @contextmanager
    def admit(self, offer: Offer, check: str = protocol.SHA256) -> Iterator["Arrival"]:
        """Makes a place for an offered file. Unless it is published, it leaves nothing behind."""
        check_path(offer.parts)
        folder = self._descend(offer)
        try:
            with closing(Arrival(self, offer, folder, check)) as arrival:
                yield arrival
        finally:
            os.close(folder)

    @blaming_the_file(UNWRITABLE)
    def _descend(self, offer: Offer) -> int:
        """Opens the folder that the offer is, or is in, and makes what is missing on the way."""
        folder = os.open(self._folder, FOLDER_FLAGS)
        depth = len(offer.parts) if offer.is_folder else len(offer.parts) - 1
        for name, mode in zip(offer.parts[:depth], offer.modes, strict=False):
            above = folder
            try:
                if not os.access(name, os.F_OK, dir_fd=above, follow_symlinks=False):
                    with suppress(FileExistsError):
                        os.mkdir(name, mode & 0o777 | stat.S_IRWXU, dir_fd=above)
                    if self.sync:
                        os.fsync(above)
                folder = os.open(name, FOLDER_FLAGS | os.O_NOFOLLOW, dir_fd=above)
            except OSError as error:
                if error.errno in (errno.ENOTDIR, errno.ELOOP):
                    raise FileError(f"{name} is a file or a link there, not a folder") from None
                raise
            finally:
                os.close(above)
        return folder


def check_path(parts: tuple[str, ...]) -> None:
    """Refuses a path that could lead out of the folder, or that cannot be made."""
    try:
        names = [os.fsencode(part) for part in parts]
    except UnicodeError:
        raise FileError("its file system cannot spell that name") from None
    if any(name in (b"", b".", b"..") or b"/" in name or b"\0" in name for name in names):
        raise FileError("the path is not a plain one inside its folder")
    if len(names) > MAX_DEPTH:
        raise FileError(f"the path is more than {MAX_DEPTH} folders deep")


class Arrival:
    """One file on its way in. It `may_be_there` if a file of its name and size already is."""

    @blaming_the_file(UNWRITABLE)
    def __init__(self, inbox: Inbox, offer: Offer, folder: int, check: str) -> None:
        self.may_be_there = False
        self._inbox = inbox
        self._offer = offer
        self._folder = folder
        self._name = offer.parts[-1]
        self._descriptor = -1
        self._hidden_name: str | None = None
        self._replaces = False
        self._new_hash = protocol.CHECKS[check]
        self._hash = self._new_hash()
        self._left = 0 if offer.is_folder else offer.size
        if offer.is_folder:
            return
        with suppress(FileNotFoundError):
            there = os.lstat(self._name, dir_fd=self._folder)
            if stat.S_ISDIR(there.st_mode):
                raise FileError("a folder has that name there")
            self.may_be_there, self._replaces = self._resembles(there), self._inbox.overwrite
            if not (self.may_be_there or self._inbox.overwrite):
                raise FileError(EXISTS)
        if self._inbox.overwrite or not self.may_be_there:
            self._create()

    def checksum_there(self) -> bytes | None:
        """The checksum of the file that has the name now, unless it is plainly a different one."""
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        with suppress(OSError), ExitStack() as stack:
            descriptor = os.open(self._name, flags, dir_fd=self._folder)
            stack.callback(os.close, descriptor)
            if self._resembles(os.fstat(descriptor)):
                there = self._new_hash()
                while piece := os.read(descriptor, protocol.READ_BYTES):
                    there.update(piece)
                if self._inbox.sync:
                    os.fsync(descriptor)
                    os.fsync(self._folder)
                return there.digest()
        return None

    def rule_out_there(self) -> None:
        """Notes that the file there is a different one, which refuses ours unless we overwrite."""
        self.may_be_there = False
        if not self._inbox.overwrite:
            raise FileError(EXISTS)

    def leave_hole(self, count: int) -> None:
        """Skips zeros that the sender's file does not store either."""
        self._count(count)
        protocol.add_zeros(self._hash, count)
        if self._descriptor >= 0:
            with blaming_the_file(UNWRITABLE):
                # Without the new length, a hole at the end would be left out.
                os.ftruncate(self._descriptor, os.lseek(self._descriptor, count, os.SEEK_CUR))

    def write(self, piece: bytes | memoryview) -> None:
        self._count(len(piece))
        self._hash.update(piece)
        rest = memoryview(piece)
        with blaming_the_file(UNWRITABLE):
            while rest and self._descriptor >= 0:
                rest = rest[os.write(self._descriptor, rest) :]

    def publish(self, checksum: bytes) -> bool:
        """Gives the file its name. False means that the same file already had it."""
        if self._left or checksum != self._hash.digest():
            raise FileError("the checksum is wrong, so the file was damaged: send again")
        if self._offer.is_folder:
            return True
        if self.may_be_there and self.checksum_there() == checksum:
            return False
        if self._descriptor < 0:  # Its bytes were only compared.
            raise FileError(EXISTS)
        with suppress(OSError):  # Some file systems keep no times.
            os.utime(self._descriptor, ns=(self._offer.mtime_ns, self._offer.mtime_ns))
        with blaming_the_file(UNWRITABLE):
            # A power cut must not leave a part of the new file in place of a whole old one.
            if self._inbox.sync or self._replaces:
                os.fsync(self._descriptor)
            if self._inbox.overwrite:
                self._replace()
            elif not self._name_unless_taken():
                # Another sender has finished first, perhaps with the same file.
                if self.checksum_there() != checksum:
                    raise FileError(EXISTS)
                return False
            if self._inbox.sync:
                os.fsync(self._folder)
        return True

    def close(self) -> None:
        if self._descriptor >= 0:
            with suppress(OSError):
                os.close(self._descriptor)
        if self._hidden_name:
            with suppress(OSError):
                os.unlink(self._hidden_name, dir_fd=self._folder)

    def _count(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise FileError("more bytes came than were offered")

    def _resembles(self, status: os.stat_result) -> bool:
        offer = self._offer
        if not stat.S_ISREG(status.st_mode) or status.st_size != offer.size:
            return False
        # Whoever overwrites also expects the new time and permissions.
        wanted = (offer.mtime_ns, offer.modes[-1] & 0o777 & ~self._inbox.umask)
        return not self._inbox.overwrite or (status.st_mtime_ns, status.st_mode & 0o7777) == wanted

    def _create(self) -> None:
        disk = os.fstatvfs(self._folder)
        if disk.f_blocks and self._left - self._offer.hole_bytes > disk.f_bavail * disk.f_frsize:
            raise FileError("its disk has too little room")
        mode = self._offer.modes[-1] & 0o777
        if NAMELESS:
            # Even a killed receiver leaves no nameless file, but not every file system has them.
            with suppress(OSError):
                self._descriptor = os.open(".", NAMELESS | os.O_RDWR, mode, dir_fd=self._folder)
                return
        flags = os.O_CREAT | os.O_EXCL | os.O_WRONLY
        self._descriptor = os.open(self._hide(), flags, mode, dir_fd=self._folder)

    def _hide(self) -> str:
        self._hidden_name = f".flowround-{secrets.token_hex(8)}.part"
        return self._hidden_name

    def _link(self, source: str | None, name: str) -> None:
        path, folder = source or OWN_DESCRIPTORS / str(self._descriptor), self._folder
        os.link(path, name, src_dir_fd=folder, dst_dir_fd=folder, follow_symlinks=source is None)

    def _replace(self) -> None:
        hidden = self._hidden_name
        if hidden is None:
            self._link(None, hidden := self._hide())
        os.rename(hidden, self._name, src_dir_fd=self._folder, dst_dir_fd=self._folder)

    def _name_unless_taken(self) -> bool:
        """Names the file by a link, which fails if the name is taken. A rename would overwrite."""
        try:
            self._link(self._hidden_name, self._name)
        except FileExistsError:
            return False
        except OSError as error:
            if error.errno not in NO_HARD_LINKS:
                raise
            with self._inbox.naming:
                with suppress(FileNotFoundError):
                    os.lstat(self._name, dir_fd=self._folder)
                    return False
                self._replace()
        return True
