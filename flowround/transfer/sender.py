"""Sends files, each as a declared flow, several at once over connections that are used again."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass

from flowround.addresses import Address, cause_of
from flowround.client import AsyncClient, AsyncFlow, RefusedError
from flowround.client.sockets import tuned_for_grants
from flowround.printable import printable
from flowround.transfer import protocol
from flowround.transfer.link import Link, open_link
from flowround.transfer.pacing import PIECE_BYTES, Refusals, label_for, time_left
from flowround.transfer.protocol import Kind, Offer
from flowround.transfer.reading import Reading, UnreadableError
from flowround.transfer.sources import Source

# Before it confirms a file, the receiver may wait for its disk, which can be this slow.
SLOW_DISK_BYTES_PER_S = 10**7


@dataclass(frozen=True)
class Settings:
    to: Address
    deadline_s: float | None
    parallel: int
    timeout_s: float


@dataclass
class Outcome:
    """What became of one file. It arrived if it has no `error`."""

    offer: Offer
    response_s: float = 0.0
    error: str | None = None
    sha256: str | None = None
    scheduled: bool = False


class Sender:
    """`advance` is told of the bytes and the files that are done, as they are done."""

    def __init__(
        self, client: AsyncClient, settings: Settings, advance: Callable[[int, int], None]
    ) -> None:
        self._client = client
        self._settings = settings
        self._advance = advance
        self._refusals = Refusals()
        self._waiting: deque[Source] = deque()
        self._outcomes: list[Outcome] = []
        self._busy = 0
        self._began_at = 0.0
        self._trouble = ""

    async def send(self, sources: Sequence[Source]) -> list[Outcome]:
        """The outcomes, in the order in which the files ended."""
        self._began_at = time.monotonic()
        # Smallest first, or large files would hold every connection while small ones wait unseen.
        self._waiting.extend(sorted(sources, key=lambda source: source.offer.size))
        async with self._client:
            await self._run_carriers(min(self._settings.parallel, len(sources)))
        return self._outcomes + [Outcome(left.offer, error=self._trouble) for left in self._waiting]

    async def _run_carriers(self, count: int) -> None:
        carriers = {asyncio.create_task(self._carry()) for _ in range(count)}
        try:
            # A carrier that a busy receiver has not let in yet is not waited for.
            while carriers and (self._waiting or self._busy):
                done, carriers = await asyncio.wait(carriers, return_when=asyncio.FIRST_COMPLETED)
                await asyncio.gather(*done)
        finally:
            await cancel(*carriers)

    async def _carry(self) -> None:
        to, reached = self._settings.to, False
        try:
            async with open_link(to, self._settings.timeout_s) as link:
                reached = True
                while self._waiting:
                    await self._settle(link, self._waiting.popleft())
        except OSError as error:
            if reached:
                self._trouble = self._lost(error)
            elif not self._trouble:
                self._trouble = (
                    f"no receiver at {to} ({cause_of(error)}): check the address, and that "
                    "`flowround receive` listens on it"
                )

    def _lost(self, error: OSError) -> str:
        return f"lost the receiver at {self._settings.to} ({cause_of(error)}): send again"

    async def _settle(self, link: Link, source: Source) -> None:
        outcome = Outcome(source.offer)
        self._busy += 1
        try:
            with Reading(source) as reading:
                outcome.offer = reading.offer
                await self._exchange(link, reading, outcome)
        except UnreadableError as error:
            outcome.error = str(error)
        except OSError as error:
            outcome.error = self._lost(error)
            raise
        finally:
            self._busy -= 1
            self._outcomes.append(outcome)
            self._advance(0, 1)

    async def _exchange(self, link: Link, reading: Reading, outcome: Outcome) -> None:
        """Writes the file while listening for the verdict, since a refusal may come early."""
        link.queue(Kind.OFFER, reading.offer.encode())
        if reading.offer.size > PIECE_BYTES:
            await link.flush()
        async with AsyncExitStack() as stack:
            flow = await self._declare(stack, link, reading.offer)
            verdict = asyncio.create_task(link.verdict())
            writing = asyncio.create_task(self._write(link, reading, flow, outcome))
            stack.push_async_callback(cancel, verdict, writing)
            await asyncio.wait([verdict, writing], return_when=asyncio.FIRST_COMPLETED)
            await cancel(writing)
            if outcome.sha256 is None and not link.closed:
                link.queue(Kind.WITHDRAW)
                await link.flush()
            with link.expecting_progress(reading.offer.size / SLOW_DISK_BYTES_PER_S):
                refusal = await verdict
            if not writing.cancelled():
                writing.result()
            if refusal is not None:
                outcome.error = f"the receiver refused: {refusal}"
            elif outcome.sha256 is None:
                raise protocol.ProtocolError("it confirmed a file before it had all of it")
            outcome.response_s = time.monotonic() - self._began_at

    async def _declare(self, stack: AsyncExitStack, link: Link, offer: Offer) -> AsyncFlow | None:
        if offer.is_folder:
            return None
        deadline_s = time_left(self._settings.deadline_s, time.monotonic() - self._began_at)
        size, label = offer.size + framing_bytes(offer), label_for(printable(offer.name))
        try:
            declared = self._client.flow(link.sock, size, deadline_s, label=label)
        except ValueError:  # The socket is no longer connected.
            raise ConnectionError("it hung up") from None
        try:
            return await stack.enter_async_context(declared)
        except RefusedError as refusal:
            self._refusals.tolerate(refusal)
        stack.enter_context(tuned_for_grants(link.sock))
        return None

    async def _write(
        self, link: Link, reading: Reading, flow: AsyncFlow | None, outcome: Outcome
    ) -> None:
        outcome.scheduled = flow is not None

        async def take(wanted: int) -> int:
            if flow is None:
                return wanted
            allowed = await flow.take(wanted)
            outcome.scheduled &= flow.scheduled
            return allowed

        unpaid = framing_bytes(reading.offer)
        while unpaid:
            unpaid -= await take(unpaid)
        while reading.left:
            piece = reading.read(await take(min(reading.left, PIECE_BYTES)))
            link.queue(Kind.DATA, piece)
            self._advance(len(piece), 0)
            if reading.left:
                await link.flush()
                await asyncio.sleep(0)  # On a fast wire nothing else here waits.
        checksum = reading.checksum()
        link.queue(Kind.CHECKSUM, checksum)
        outcome.sha256 = checksum.hex()
        await link.flush()


def framing_bytes(offer: Offer) -> int:
    """What a file costs beyond its content. For a tiny file, that is most of its flow."""
    return len(offer.encode()) + protocol.CHECKSUM_BYTES + 3 * protocol.HEADER.size


async def cancel(*tasks: "asyncio.Task[object]") -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
