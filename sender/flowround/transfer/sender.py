"""Sends files, each as a declared flow, several at once over connections that are used again."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass

from flowround.addresses import cause_of
from flowround.client import AsyncClient, AsyncFlow
from flowround.printable import printable
from flowround.transfer import protocol
from flowround.transfer.checksums import READ_BYTES
from flowround.transfer.link import Destination, Link, NotAdmittedError, open_link, refusal
from flowround.transfer.protocol import Kind, Offer
from flowround.transfer.reading import Reading, UnreadableError
from flowround.transfer.sources import Source
from flowround.wire import MAX_LABEL_LENGTH, time_left

# Before it confirms a file, the receiver may wait for its disk, which can be this slow.
SLOW_DISK_BYTES_PER_S = 10**7
# A file up to this size goes in one write, and is not worth a round trip to ask if it is needed.
SMALL_FILE_BYTES = 65_536


@dataclass(frozen=True)
class Settings:
    """What the command line chose."""

    to: Destination
    parallel: int
    deadline_s: float | None = None
    group: str | None = None
    with_sha256: bool = False
    weight: float | None = None


@dataclass
class Outcome:
    """What became of one file. It arrived if it has no `error`."""

    offer: Offer
    response_s: float = 0.0
    error: str | None = None
    sha256: str | None = None
    scheduled: bool = False
    already_there: bool = False


class FileSender:
    """Sends a list of files. Each of several workers holds a link, and takes the next file.

    `advance` is told of the bytes and the files that are done, as they are done.
    """

    def __init__(
        self, client: AsyncClient, settings: Settings, advance: Callable[[int, int], None]
    ) -> None:
        self._client = client
        self._settings = settings
        self._advance = advance
        self._waiting: deque[Source] = deque()
        self._outcomes: list[Outcome] = []
        self._busy = 0
        self._began_at = 0.0
        self._trouble = ""
        self._resuming = False

    async def send(self, sources: Sequence[Source]) -> list[Outcome]:
        """Sends the files, and returns what became of each, in the order in which they ended."""
        self._began_at = time.monotonic()
        # Smallest first, or large files would hold every connection while small ones wait unseen.
        self._waiting.extend(sorted(sources, key=lambda source: source.offer.size))
        async with self._client:
            count = min(self._settings.parallel, len(sources))
            workers = {asyncio.create_task(self._work()) for _ in range(count)}
            try:
                # With the files done, do not wait for a worker that a busy receiver left queued.
                while workers and (self._waiting or self._busy):
                    done, workers = await asyncio.wait(workers, return_when=asyncio.FIRST_COMPLETED)
                    await asyncio.gather(*done)
            finally:
                await cancel(*workers)
        return self._outcomes + [Outcome(left.offer, error=self._trouble) for left in self._waiting]

    async def _work(self) -> None:
        to, reached = self._settings.to, False
        try:
            async with open_link(to) as link:
                reached = True
                while self._waiting:
                    await self._send_one(link, self._waiting.popleft())
        except NotAdmittedError as error:
            self._trouble = str(error)
        except OSError as error:
            if reached:
                self._trouble = self._lost(error)
            elif isinstance(error, protocol.ProtocolError):
                self._trouble = f"cannot send to {to.address}, because {error}"
            elif not self._trouble:
                self._trouble = (
                    f"no receiver at {to.address} ({cause_of(error)}): check the address, and that "
                    "`flowround receive` listens on it"
                )

    def _lost(self, error: OSError) -> str:
        return f"lost the receiver at {self._settings.to.address} ({cause_of(error)}): send again"

    async def _send_one(self, link: Link, source: Source) -> None:
        """Sends one file and records its outcome. It raises only if the link is lost."""
        outcome = Outcome(source.offer)
        self._busy += 1
        try:
            with Reading(source, link.check, with_sha256=self._settings.with_sha256) as reading:
                if reading.offer.size > SMALL_FILE_BYTES:
                    reading.find_holes()
                outcome.offer = reading.offer
                verdict, reason = await self._offer(link, reading, outcome)
            outcome.response_s = time.monotonic() - self._began_at
            outcome.sha256 = reading.sha256
            outcome.error = refusal(reason) if verdict == Kind.REFUSED else None
            outcome.already_there = verdict == Kind.ALREADY_THERE
            self._resuming |= outcome.already_there
        except UnreadableError as error:
            outcome.error = str(error)
        except OSError as error:
            outcome.error = self._lost(error)
            raise
        finally:
            self._busy -= 1
            self._outcomes.append(outcome)
            self._advance(0, 1)

    async def _offer(self, link: Link, reading: Reading, outcome: Outcome) -> tuple[int, bytes]:
        """Sends the file unless the receiver has it, and returns the verdict."""
        if reading.offer.size <= SMALL_FILE_BYTES and not self._resuming:
            link.queue(Kind.OFFER, reading.offer.encode())
        elif (answer := await enquire(link, reading))[0] != Kind.CONTINUE:
            self._advance(reading.offer.size, 0)
            return answer
        # It listens for the verdict while it writes, since a refusal may come early.
        async with AsyncExitStack() as stack:
            declared = await stack.enter_async_context(AsyncExitStack())
            flow = await self._declare(declared, link, reading)
            verdict = asyncio.create_task(link.answer(Kind.STORED, Kind.ALREADY_THERE))
            writing = asyncio.create_task(self._write(link, reading, flow, outcome))
            stack.push_async_callback(cancel, verdict, writing)
            await asyncio.wait([verdict, writing], return_when=asyncio.FIRST_COMPLETED)
            await cancel(writing)
            whole = not writing.cancelled() and writing.exception() is None
            if not whole:
                link.queue(Kind.WITHDRAW)
            if not link.closed:
                await link.flush()
            await declared.aclose()  # The port is not kept while the receiver waits for its disk.
            with link.expecting_progress(reading.offer.size / SLOW_DISK_BYTES_PER_S):
                kind, reason = await verdict
            if not writing.cancelled():
                writing.result()
            if kind != Kind.REFUSED and not whole:
                raise protocol.ProtocolError("it confirmed a file before it had all of it")
            return kind, reason

    async def _declare(self, stack: AsyncExitStack, link: Link, reading: Reading) -> AsyncFlow:
        offer, settings = reading.offer, self._settings
        left_s = time_left(settings.deadline_s, time.monotonic() - self._began_at)
        size = offer.size - offer.hole_bytes + reading.framing_bytes
        label = printable(offer.name)[-MAX_LABEL_LENGTH:]  # The end of a path tells most.
        try:
            declared = self._client.flow(
                link.sock, size, left_s, label=label, group=settings.group, weight=settings.weight
            )
            return await stack.enter_async_context(declared)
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

        unpaid = reading.framing_bytes
        while unpaid:
            unpaid -= await take(unpaid)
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
            self._advance(reading.offset - offset, 0)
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
    except UnreadableError:
        await ask(Kind.WITHDRAW, b"")
        raise
    reading.rewind()
    return await ask(Kind.CHECKSUM, checksum, Kind.CONTINUE, Kind.ALREADY_THERE)


async def cancel(*tasks: "asyncio.Task[object]") -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
