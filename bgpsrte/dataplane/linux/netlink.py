"""The two ways to the kernel: pyroute2's `IPRoute`, and a socket that sends and receives packed bytes.

`IPRoute` serves links, addresses, neighbours and rules. It is a hundred times too slow for a full table, and
knows no nexthop objects, so `route` and `nexthop` pack their own messages for the socket.

The kernel handles those inside `send`, so every refusal is waiting when that returns. No message asks for
an acknowledgement, and none needs a sequence number: a refusal quotes the request.
"""

import asyncio
import contextlib
import errno
import os
import socket
import struct
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from pyroute2 import IPRoute, NetlinkDumpInterrupted
from pyroute2.netlink import NETLINK_ROUTE
from pyroute2.netlink.nlsocket import AsyncNetlinkSocket

from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.text import printable

_Answer = TypeVar("_Answer")
_Rest = ParamSpec("_Rest")

# linux/netlink.h
REQUEST, REPLACE, EXCLUSIVE, CREATE, APPEND = 0x1, 0x100, 0x200, 0x400, 0x800
NESTED = 0x8000
_DUMP, _ERROR, _DONE = 0x300, 2, 3
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33

HEADER = struct.Struct("=IHHII")
U16, U32 = struct.Struct("=H"), struct.Struct("=I")
_ATTRIBUTE = struct.Struct("=HH")
_BUFFER = 1 << 26
_REFUSAL_GROWTH = 40
"""A queued refusal takes up to this many times the size of the smallest request."""


class NetlinkMessage(NamedTuple):
    kind: int
    flags: int
    body: bytes
    port: int
    """Whose request caused a notification; 0 for the kernel itself."""


class KernelError(NamedTuple):
    code: int
    detail: str

    @property
    def reason(self) -> Reason:
        text = f"the kernel refused it: {self.detail or os.strerror(self.code)}"
        return Reason(ReasonCode.KERNEL_REFUSED, text)


def message(kind: int, flags: int, body: bytes) -> bytes:
    return HEADER.pack(HEADER.size + len(body), kind, REQUEST | flags, 0, 0) + body


def decode(message_class: Any, body: bytes) -> Any:
    """A message from the socket, as an instance of this class of pyroute2."""
    decoded = message_class(message(0, 0, body))
    decoded.decode()
    return decoded


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(4 + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(data: bytes, start: int = 0) -> dict[int, bytes]:
    found, end, unpack = {}, len(data) - 4, _ATTRIBUTE.unpack_from
    while start <= end:
        length, kind = unpack(data, start)
        found[kind & 0x3FFF] = data[start + 4 : start + length]
        start += (length + 3) & ~3 or 4
    return found


def number(value: bytes | None) -> int:
    """An integer attribute of any width; 0 if it is absent."""
    return int.from_bytes(value, sys.byteorder) if value else 0


def split(data: bytes) -> Iterator[NetlinkMessage]:
    start, end = 0, len(data)
    while start < end:
        length, kind, flags, _, port = HEADER.unpack_from(data, start)
        yield NetlinkMessage(kind, flags, data[start + HEADER.size : start + length], port)
        start += (length + 3) & ~3


def _refusal(body: bytes) -> tuple[bytes, KernelError]:
    code, length = struct.unpack_from("=iI", body)
    detail = attributes(body, 4 + length).get(1, b"").rstrip(b"\0")
    return body[4 : 4 + length], KernelError(-code, printable(detail.decode(errors="replace")))


class Netlink:
    """Blocking, and for one thread at a time. It belongs to the namespace that it was opened in."""

    def __init__(self, family: int = NETLINK_ROUTE) -> None:
        opener = AsyncNetlinkSocket(family, ext_ack=True, strict_check=True, sndbuf=_BUFFER, rcvbuf=_BUFFER)
        self.socket: socket.socket = opener.setup_socket()
        self.socket.setblocking(True)
        self.socket.bind((0, 0))
        self.port: int = self.socket.getsockname()[0]
        # In a user namespace the buffers stay at the system's limit, and batches are smaller.
        with contextlib.suppress(PermissionError):
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER)
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
        self._most_sent = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) - 64
        answerable = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _REFUSAL_GROWTH
        self._most_answered = min(self._most_sent, answerable)
        self.writes = 0
        self.abandoned = False
        """Set from any thread to end a long write or dump with `InterruptedError`."""

    def close(self) -> None:
        self.socket.close()

    def write(self, requests: Sequence[bytes]) -> dict[bytes, KernelError]:
        """Sends in order, in batches so small that no refusal can be lost, and returns the refused."""
        return self._send(_batches(requests, self._most_answered), len(requests))

    def write_joined(self, requests: bytearray, size: int) -> dict[bytes, KernelError]:
        """As `write`, for requests that all have this size."""
        step = max(1, self._most_answered // size) * size
        batches = (requests[start : start + step] for start in range(0, len(requests), step))
        return self._send(batches, len(requests) // size)

    def _send(self, batches: Iterable[bytes | bytearray], count: int) -> dict[bytes, KernelError]:
        refused: dict[bytes, KernelError] = {}
        for batch in batches:
            self._go_on()
            self.socket.send(batch)
            refused.update(_refusal(it.body) for it in self._waiting() if it.kind == _ERROR)
        self.writes += count
        return refused

    def write_unchecked(self, requests: Iterable[bytes]) -> None:
        """Ignores refusals and so needs only one system call, which not even SIGKILL cuts short."""
        batch = bytearray()
        for request in requests:
            if len(batch) + len(request) > self._most_sent:
                self.socket.send(batch)
                batch.clear()
            batch += request
        if batch:
            self.socket.send(batch)
        self.discard()

    def discard(self) -> None:
        """Drops whatever waits to be read."""
        while True:
            try:
                self.socket.recv(1, socket.MSG_DONTWAIT)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    return

    def get(self, kind: int, body: bytes) -> bytes | KernelError:
        self.socket.send(message(kind, 0, body))
        answer = next(split(self.socket.recv(1 << 16)))
        return _refusal(answer.body)[1] if answer.kind == _ERROR else answer.body

    def dump(self, kind: int, body: bytes) -> Iterator[bytes]:
        """The bodies of all the answers. Read them to the end before any other request."""
        self.socket.send(message(kind, _DUMP, body))
        unpack = HEADER.unpack_from
        while True:
            self._go_on()
            data = self.socket.recv(1 << 16)
            start, end = 0, len(data)
            while start < end:
                length, answer, _, _, _ = unpack(data, start)
                if answer in (_DONE, _ERROR):
                    (code,) = struct.unpack_from("=i", data, start + 16)
                    # The kernel lacks this kind of object, or the table asked for.
                    if code < 0 and -code not in (errno.EOPNOTSUPP, errno.EAFNOSUPPORT, errno.ENOENT):
                        raise OSError(-code, os.strerror(-code))
                    return
                yield data[start + 16 : start + length]
                start += (length + 3) & ~3

    def _go_on(self) -> None:
        if self.abandoned:
            raise InterruptedError

    def _waiting(self) -> Iterator[NetlinkMessage]:
        with contextlib.suppress(BlockingIOError):
            while True:
                yield from split(self.socket.recv(1 << 16, socket.MSG_DONTWAIT))


async def in_thread(read: Callable[[Netlink], _Answer], family: int = NETLINK_ROUTE) -> _Answer:
    """Reads beside the event loop, on a new socket. The thread is new, and so in the caller's namespace."""
    netlink, thread = Netlink(family), ThreadPoolExecutor(1)

    def run() -> _Answer:
        with contextlib.closing(netlink):
            return read(netlink)

    try:
        return await asyncio.wrap_future(thread.submit(run))
    finally:
        netlink.abandoned = True
        thread.shutdown(wait=False)


def with_iproute(function: Callable[Concatenate[IPRoute, _Rest], _Answer]) -> Callable[_Rest, _Answer]:
    """Supplies the first argument. The function is run again if a change in the kernel disturbs its dump.

    `IPRoute` runs an event loop of its own, so the caller waits for a new thread.
    """

    def run(*args: _Rest.args, **kwargs: _Rest.kwargs) -> _Answer:
        while True:
            with contextlib.suppress(NetlinkDumpInterrupted), IPRoute(ext_ack=True) as ip:
                return function(ip, *args, **kwargs)

    def call(*args: _Rest.args, **kwargs: _Rest.kwargs) -> _Answer:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(run, *args, **kwargs).result()

    return call


def _batches(requests: Sequence[bytes], most_octets: int) -> Iterator[bytes]:
    if requests:
        count = max(1, most_octets // max(map(len, requests)))
        for start in range(0, len(requests), count):
            yield b"".join(requests[start : start + count])
