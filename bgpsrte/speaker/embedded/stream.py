"""Bulk reads and queued writes on the socket of an established session.

ExaBGP makes two system calls and a reactor turn per message. Here runs of UPDATEs are taken whole;
any other message, or a bad header, is left for ExaBGP's own reader, which is fed from this buffer.
All writes, ExaBGP's too, pass through one queue, so two messages never interleave.
"""

import socket
from collections.abc import Iterator
from struct import Struct
from typing import Any

from exabgp.reactor.network.error import LostConnection

from bgpsrte.wire.message import MARKER, MessageType

_HEADER = Struct("!16sHB")
_SHORTEST_UPDATE = 23
_READ_SIZE = 2**16


class Stream:
    def __init__(self, connection: Any, longest: int) -> None:
        self._socket: socket.socket = connection.io
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._longest = connection.msg_size = longest
        self._inbox = b""
        self._outbox = bytearray()
        self.local_address: str = self._socket.getsockname()[0]
        connection._reader = self._reader
        connection.writer = self._writer

    @property
    def unsent(self) -> int:
        return len(self._outbox)

    def next_message(self) -> tuple[int, bytes] | None:
        """The type and body of the first message, left unread; type 0 if its header is bad."""
        if not (found := self._peek()):
            self._receive()
        return found or self._peek()

    def take_updates(self) -> tuple[bytes, int]:
        """The run of whole, well-framed UPDATEs that comes first, and their number."""
        data, longest, unpack, update = (
            self._inbox,
            self._longest,
            _HEADER.unpack_from,
            MessageType.UPDATE.value,
        )
        size = len(data)
        end = count = 0
        while end + _SHORTEST_UPDATE <= size:
            marker, length, kind = unpack(data, end)
            if kind != update or marker != MARKER or not _SHORTEST_UPDATE <= length <= longest:
                break
            if end + length > size:
                break
            end += length
            count += 1
        return self.take(end), count

    def take(self, number: int) -> bytes:
        taken, self._inbox = self._inbox[:number], self._inbox[number:]
        return taken

    def send(self, messages: bytes) -> None:
        self._outbox += messages
        self.flush()

    def flush(self) -> None:
        try:
            if self._outbox:
                del self._outbox[: self._socket.send(self._outbox)]
        except BlockingIOError:
            pass
        except OSError:
            # Reading finds the loss too, after any UPDATE or NOTIFICATION that came before it.
            self._outbox.clear()

    def _peek(self) -> tuple[int, bytes] | None:
        if len(self._inbox) < _HEADER.size:
            return None
        marker, length, kind = _HEADER.unpack_from(self._inbox)
        shortest = _SHORTEST_UPDATE if kind == MessageType.UPDATE else _HEADER.size
        if marker != MARKER or not shortest <= length <= self._longest:
            return 0, b""
        return (kind, self._inbox[_HEADER.size : length]) if length <= len(self._inbox) else None

    def _receive(self) -> None:
        try:
            data = self._socket.recv(_READ_SIZE)
        except BlockingIOError:
            return
        except OSError as error:
            raise LostConnection(f"connection lost: {error.strerror}") from error
        if not data:
            raise LostConnection("the peer closed the connection")
        self._inbox += data

    def _reader(self, number: int) -> Iterator[bytes]:
        yield self.take(number)

    def _writer(self, data: bytes) -> Iterator[bool]:
        self.send(data)
        yield True
