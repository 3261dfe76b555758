"""One TCP connection. asyncua's own would buffer a chunk of any size, keep the connection after
garbage or an error, and queue replies without end for a client that has stopped reading."""

import asyncio
import logging
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.ua.ua_binary import header_from_binary, uatcp_to_binary

from bridge.model import clock
from bridge.opcua import limits
from bridge.opcua.stack.core import Core
from bridge.opcua.stack.processor import Processor

log = logging.getLogger(__name__)

_MESSAGE_TYPES = (b"HEL", b"OPN", b"MSG", b"CLO")
_SMALLEST_CHUNK = 16


class Channel(asyncio.Protocol):
    def __init__(
        self, core: Core, channels: set["Channel"], tasks: set[asyncio.Task[None]]
    ) -> None:
        self._core = core
        self._channels = channels
        self._tasks = tasks
        self._received = b""
        self._chunks: asyncio.Queue[bytes | None] = asyncio.Queue()
        self.since = clock.wall()
        self.active_at = self.had_session_at = clock.monotonic()

    @property
    def has_session(self) -> bool:
        return self.processor.session is not None and bool(self.processor.session.is_activated())

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        transport.set_write_buffer_limits(limits.UNREAD_BYTES)
        self.processor = Processor(self._core, transport)
        if len(self._channels) >= limits.CONNECTIONS:
            min(self._channels, key=lambda each: (each.has_session, each.active_at)).drop()
        self._channels.add(self)
        task = asyncio.create_task(self._serve())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def connection_lost(self, exc: Exception | None) -> None:
        self._channels.discard(self)
        self._chunks.put_nowait(None)

    def pause_writing(self) -> None:
        self.drop()

    def drop(self, status: int | None = None) -> None:
        self._channels.discard(self)
        if status is not None and not self._transport.is_closing():
            code = ua.StatusCode(status)
            error = ua.ErrorMessage(code, code.name)
            self._transport.write(uatcp_to_binary(ua.MessageType.Error, error))
        if self._transport.get_write_buffer_size():
            self._transport.abort()
        else:
            self._transport.close()

    def data_received(self, data: bytes) -> None:
        self._received += data
        while len(self._received) >= 8 and not self._transport.is_closing():
            size = int.from_bytes(self._received[4:8], "little")
            if self._received[:3] not in _MESSAGE_TYPES or size < _SMALLEST_CHUNK:
                self.drop(ua.StatusCodes.BadTcpMessageTypeInvalid)
            elif size > limits.CHUNK_BYTES:
                self.drop(ua.StatusCodes.BadTcpMessageTooLarge)
            elif len(self._received) < size:
                break
            else:
                self._chunks.put_nowait(self._received[:size])
                self._received = self._received[size:]
                self.active_at = clock.monotonic()
        if self._chunks.qsize() > limits.WAITING_CHUNKS and not self._transport.is_closing():
            self._transport.pause_reading()

    async def _serve(self) -> None:
        while (chunk := await self._chunks.get()) is not None:
            if not self._transport.is_closing():
                await self._process(Buffer(chunk))
                await asyncio.sleep(0)  # one client's backlog must not hold up the others
            if self._chunks.empty() and not self._transport.is_closing():
                self._transport.resume_reading()
        await self.processor.close()

    async def _process(self, chunk: Buffer) -> None:
        try:
            if not await self.processor.process(header_from_binary(chunk), chunk):
                self.drop()
        except ServiceError as error:
            self.drop(error.code)
        except Exception as error:
            log.debug("OPC UA client %s sent a bad message: %r", self.processor.host, error)
            self.drop(ua.StatusCodes.BadSecurityChecksFailed)
