"""Sends files, each as a declared flow, several at once over connections that are used again."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, closing
from dataclasses import dataclass, field

from flowround.addresses import cause_of
from flowround.client import AsyncClient, AsyncFlow
from flowround.printable import printable
from flowround.transfer import protocol
from flowround.transfer.link import Destination, Link, LinkError, open_link, refusal
from flowround.transfer.protocol import READ_BYTES, FileError, Kind
from flowround.transfer.reading import SMALL_FILE_BYTES, Reading
from flowround.transfer.sources import Source
from flowround.wire import MAX_LABEL_LENGTH, time_left

# Before it confirms a file, the receiver may wait for its disk, which can be this slow.
SLOW_DISK_BYTES_PER_S = 10**7


@dataclass
class Outcome:
    """How a file arrived. The fields are the keys of a flow in `send --json`."""

    file: str
    bytes: int
    response_ms: float = 0.0
    scheduled: bool = False
    deadline_met: bool | None = None
    sha256: str | None = None
    already_there: bool = False


@dataclass
class FileSender:
    """Sends a list of files. Each of `parallel` workers holds a link, and takes the next file.

    `advance` is told of the bytes and the files that are done, as they are done. `arrived` and
    `failed`, which has each name with its error, are in the order in which the files ended.
    """

    client: AsyncClient
    to: Destination
    advance: Callable[[int, int], None]
    parallel: int
    deadline_s: float | None = None
    group: str | None = None
    weight: float | None = None
    arrived: list[Outcome] = field(default_factory=list)
    failed: list[tuple[str, str]] = field(default_factory=list)

    async def send(self, sources: Sequence[Source], *, with_sha256: bool = False) -> None:
        self._began_at, self._with_sha256 = time.monotonic(), with_sha256
        # Smallest first, or large files would hold every connection while small ones wait unseen.
        self._waiting = deque(sorted(sources, key=lambda source: source.offer.size))
        self._unsettled, self._trouble, self._resuming = len(sources), "", False
        async with self.client:
            workers = {asyncio.create_task(self._work()) for _ in sources[: self.parallel]}
            try:
                # With the files done, do not wait for a worker that a busy receiver left queued.
                while workers and self._unsettled:
                    done, workers = await asyncio.wait(workers, return_when=asyncio.FIRST_COMPLETED)
                    await asyncio.gather(*done)
            finally:
                await cancel(*workers)
        self.failed += [(left.offer.name, self._trouble) for left in self._waiting]

    async def _work(self) -> None:
        try:
            async with open_link(self.to) as link:
                while self._waiting:
                    await self._send_one(link, self._waiting.popleft())
        except LinkError as error:
            self._trouble = str(error)
        except protocol.ProtocolError as error:
            self._trouble = f"cannot send to {self.to.address}, because {error}"
        except OSError as error:
            self._trouble = self._trouble or (
                f"no receiver at {self.to.address} ({cause_of(error)}): check the address, and "
                "that `flowround receive` listens on it"
            )

    async def _send_one(self, link: Link, source: Source) -> None:
        """Sends one file and records its outcome. It raises only if the link is lost."""
        try:
            with closing(Reading(source, link.check, with_sha256=self._with_sha256)) as reading:
                outcome = Outcome(source.offer.name, reading.offer.size)
                verdict, reason = await self._offer(link, reading, outcome)
            if verdict == Kind.REFUSED:
                raise FileError(refusal(reason))
            response_s = time.monotonic() - self._began_at
            outcome.response_ms, outcome.sha256 = response_s * 1000, reading.sha256
            if self.deadline_s is not None:
                outcome.deadline_met = response_s <= self.deadline_s
            if verdict == Kind.ALREADY_THERE:
                outcome.already_there = self._resuming = True
            if not source.offer.is_folder:
                self.arrived.append(outcome)
        except FileError as error:
            self.failed.append((source.offer.name, str(error)))
        except OSError as error:
            lost = f"lost the receiver at {self.to.address} ({cause_of(error)}): send again"
            self.failed.append((source.offer.name, lost))
            raise LinkError(lost) from error
        finally:
            self._unsettled -= 1
            self.advance(0, 1)

    async def _offer(self, link: Link, reading: Reading, outcome: Outcome) -> tuple[int, bytes]:
        """Sends the file unless the receiver has it, and returns the verdict."""
        if reading.offer.size <= SMALL_FILE_BYTES and not self._resuming:
            link.queue(Kind.OFFER, reading.offer.encode())
        elif (answer := await enquire(link, reading))[0] != Kind.CONTINUE:
            self.advance(reading.offer.size, 0)
            return answer
        # It listens for the verdict while it writes, since a refusal may come early.
        async with AsyncExitStack() as stack:
            declared = await stack.enter_async_context(AsyncExitStack())
            flow = await declared.enter_async_context(self._declare(link, reading))
            verdict = asyncio.create_task(link.answer(Kind.STORED, Kind.ALREADY_THERE))
            writing = asyncio.create_task(self._write(link, reading, flow, outcome))
            stack.push_async_callback(cancel, verdict, writing)
            await asyncio.wait([verdict, writing], return_when=asyncio.FIRST_COMPLETED)
            await cancel(writing)
            whole = not writing.cancelled() and writing.exception() is None
            if not whole:
                link.queue(Kind.WITHDRAW)
            if not link.transport.is_closing():
                await link.flush()
            await declared.aclose()  # The port is not kept while the receiver waits for its disk.
            with link.expecting_progress(reading.offer.size / SLOW_DISK_BYTES_PER_S):
                kind, reason = await verdict
            if not writing.cancelled():
                writing.result()
            if kind != Kind.REFUSED and not whole:
                raise protocol.ProtocolError("it confirmed a file before it had all of it")
            return kind, reason

    def _declare(self, link: Link, reading: Reading) -> AbstractAsyncContextManager[AsyncFlow]:
        offer = reading.offer
        left_s = time_left(self.deadline_s, time.monotonic() - self._began_at)
        size = offer.size - offer.hole_bytes + reading.framing_bytes
        label = printable(offer.name)[-MAX_LABEL_LENGTH:]  # The end of a path tells most.
        try:
            return self.client.flow(
                link.sock, size, left_s, label=label, group=self.group, weight=self.weight
            )
        except ValueError:  # The socket is no longer connected.
            raise ConnectionError("it hung up") from None

    async def _write(self, link: Link, reading: Reading, flow: AsyncFlow, outcome: Outcome) -> None:
        """Writes a file's content as its flow allows, and then queues its checksum.

        Nothing is awaited after that, so a task that was cancelled has not queued it.
        """
        outcome.scheduled = True

        async def take(wanted: int) -> int:
            allowed = await flow.take(wanted)
            outcome.scheduled &= flow.scheduled
            return allowed

        ungranted = reading.framing_bytes
        while ungranted:
            ungranted -= await take(ungranted)
        while reading.left:
            offset = reading.offset
            if not reading.data_ahead:
                link.queue(Kind.HOLE, protocol.HOLE.pack(reading.skip_hole()))
            else:
                piece = reading.read(await take(min(reading.data_ahead, READ_BYTES)))
                if reading.offer.size > SMALL_FILE_BYTES:
                    link.send_from_file(piece, reading.descriptor, offset)
                else:
                    link.queue(Kind.DATA, bytes(piece))
            self.advance(reading.offset - offset, 0)
            if reading.left:
                await link.flush()
                await asyncio.sleep(0)  # On a fast wire nothing else here waits.
        link.queue(Kind.CHECKSUM, reading.checksum())


async def enquire(link: Link, reading: Reading) -> tuple[int, bytes]:
    """Asks if the receiver needs the file. The answer is CONTINUE, or else the verdict."""

    async def ask(kind: Kind, body: bytes, *expected: Kind) -> tuple[int, bytes]:
        link.queue(kind, body)
        await link.flush()
        reads_s = 0 if kind == Kind.ENQUIRY else reading.offer.size / SLOW_DISK_BYTES_PER_S
        with link.expecting_progress(reads_s):
            return await link.answer(*expected)

    answer = await ask(Kind.ENQUIRY, reading.offer.encode(), Kind.CONTINUE, Kind.COMPARE)
    if answer[0] != Kind.COMPARE:
        return answer
    try:
        while reading.left:
            reading.read(min(reading.left, READ_BYTES))
            await asyncio.sleep(0)
        checksum = reading.checksum()
    except FileError:
        await ask(Kind.WITHDRAW, b"")
        raise
    answer = await ask(Kind.CHECKSUM, checksum, Kind.CONTINUE, Kind.ALREADY_THERE)
    if answer[0] == Kind.CONTINUE:
        reading.rewind()
    return answer


async def cancel(*tasks: "asyncio.Task[object]") -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
