"""A WebSocket straight on an asyncio transport, for both ends of the stream.

The `websockets` package does the protocol. Its own asyncio layer, like ASGI's, passes each frame
through a queue and a task, which costs more than all that the controller does with the frame.
"""

import asyncio
from typing import cast

from websockets.frames import DATA_OPCODES, Frame, Opcode
from websockets.http11 import Request, Response
from websockets.protocol import Protocol, State


class FrameSocket(asyncio.Protocol):
    """One end of a WebSocket. A subclass is told of the handshake, and of each whole message."""

    def __init__(self, websocket: Protocol) -> None:
        self.websocket = websocket
        self._pieces = bytearray()

    def handshake_received(self, event: Request | Response) -> None:
        raise NotImplementedError

    def text_received(self, text: bytes) -> None:
        raise NotImplementedError

    def pong_received(self) -> None:
        """Only an end that pings has a use for it."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.websocket.receive_data(data)
        for event in self.websocket.events_received():
            if not isinstance(event, Frame):
                self.handshake_received(event)
            elif event.opcode is Opcode.PONG:
                self.pong_received()
            elif event.opcode in DATA_OPCODES:
                self._pieces += event.data
                if event.fin:
                    text, self._pieces = bytes(self._pieces), bytearray()
                    self.text_received(text)
        self.write_out()

    def send_text(self, text: bytes) -> None:
        if self.websocket.state is State.OPEN:
            self.websocket.send_text(text)
            self.write_out()

    def write_out(self) -> None:
        """Sends what the protocol has queued, and closes the transport if it asks for that."""
        for data in self.websocket.data_to_send():
            if not data:
                self.transport.close()
            elif not self.transport.is_closing():
                self.transport.write(data)
