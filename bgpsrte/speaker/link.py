"""The plugin's side of the BGP speaker: events in; resets, refreshes and UPDATEs out.

There are two kinds of link: records.py under `bgpsrte run`, and json_lines.py under plain ExaBGP.
"""

import asyncio
import fcntl
import logging
import os
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import NamedTuple

from bgpsrte.engine.events import Event, Session, Updates
from bgpsrte.errors import Failure
from bgpsrte.wire.family import Family, IPAddress
from bgpsrte.wire.update import Negotiated

ADMINISTRATIVE_RESET = (6, 4)

_LONGEST_COMMUNICATION = 128
_PIPE_SIZE = 2**20
_READ_SIZE = 2**14
"""One read, and all that the input pipe holds: a controller's UPDATE waits behind both."""


class StandardStreams:
    """The plugin's input and output. It reads only when asked, so only the pipe holds unread input."""

    def __init__(self, source: int, sink: int) -> None:
        self._source = source
        self._sink = sink
        self._unwritten = bytearray()
        self._readable = asyncio.Event()
        self._finishing = False
        self._loop = asyncio.get_running_loop()
        for end, size in ((source, _READ_SIZE), (sink, _PIPE_SIZE)):
            os.set_blocking(end, False)
            with suppress(OSError):  # Not a pipe, or over this user's allowance: only slower.
                fcntl.fcntl(end, fcntl.F_SETPIPE_SZ, size)

    @classmethod
    def take(cls) -> "StandardStreams":
        """Whatever is printed afterwards goes to stderr: ExaBGP would obey it as a command."""
        if os.isatty(0):
            raise Failure("the plugin is started by ExaBGP, not by hand; try: bgpsrte run EXABGP_CONF")
        sink = os.dup(1)
        os.dup2(2, 1)
        return cls(0, sink)

    async def read(self, size: int = _READ_SIZE) -> bytes:
        """Empty at the end of input. Other tasks always get a turn first."""
        await asyncio.sleep(0)
        while True:
            if (data := self.read_now(size)) is not None:
                return data
            if self._finishing:
                return b""
            self._readable.clear()
            self._loop.add_reader(self._source, self._readable.set)
            try:
                await self._readable.wait()
            finally:
                self._loop.remove_reader(self._source)

    def read_now(self, size: int = _READ_SIZE) -> bytes | None:
        """None if it would have to wait."""
        try:
            return os.read(self._source, min(size, _READ_SIZE))
        except BlockingIOError:
            return None

    def finish(self) -> None:
        """Makes the input end with what the pipe holds now."""
        self._finishing = True
        self._readable.set()

    def write(self, data: bytes) -> None:
        waiting = bool(self._unwritten)
        self._unwritten += data
        if not waiting:
            self._flush()

    def _flush(self) -> None:
        try:
            del self._unwritten[: os.write(self._sink, self._unwritten)]
        except BlockingIOError:
            pass
        except BrokenPipeError:
            self._unwritten.clear()
        if self._unwritten:
            self._loop.add_writer(self._sink, self._flush)
        else:
            self._loop.remove_writer(self._sink)


class Outbound(NamedTuple):
    """All that the UPDATEs we send on a session depend on."""

    session: Session
    negotiated: Negotiated
    """In the sending direction: add-path may differ from the session's."""
    local_address: IPAddress


class Reloaded(NamedTuple):
    """What became of one file at a reload."""

    file: str
    outcome: str
    """What changed, or why the file is refused."""
    refused: bool = False
    warnings: tuple[str, ...] = ()


class Checkpoint(IntEnum):
    """State that the launcher keeps in memory for the next plugin process."""

    CONFIG = 1
    ANNOUNCEMENTS = 2
    ORIGINATED = 3
    LOG_LEVEL = 4


class SpeakerLink(ABC):
    can_send: bool
    """Plain ExaBGP has no command that sends a raw UPDATE."""

    def __init__(self, streams: StandardStreams) -> None:
        self._streams = streams
        self.orderly = False
        """Once the batches have ended: the speaker was asked to stop, so this is no crash or restart."""
        self.outbound: dict[IPAddress, Outbound] = {}
        """The established sessions that can be sent to."""
        self.checkpoints: dict[Checkpoint, bytes] = {}
        """What earlier plugin processes of this run left."""
        self.on_refresh_request: Callable[[IPAddress, Family], None] = lambda peer, family: None
        """Called when a peer asks for a family again; it must send before it returns."""
        self.on_reload: Callable[[Callable[[str], None]], None] = lambda answer: answer("")
        """Called to reload the configuration. It calls its argument with the error, or with nothing."""
        self._leaving = False

    @abstractmethod
    def ready(self, *, stop_keeps_forwarding: bool = False) -> None:
        """Start-up has succeeded: sessions may open, and from now on an exit is a crash."""

    async def batches(self) -> AsyncIterator[list[Event]]:
        """Nothing is read until the caller asks for more, which in the end slows the peers."""
        while not (self.orderly or self._leaving) and (data := await self._streams.read()):
            if events := self.feed(data):
                yield events
            self._batch_handled()

    def rest_of_batch(self) -> list[Event]:
        """Lengthens the batch in hand by what has arrived meanwhile, if anything."""
        data = None if self.orderly or self._leaving else self._streams.read_now()
        return self.feed(data) if data else []

    @abstractmethod
    def feed(self, data: bytes) -> list[Event]:
        """The events that these octets complete."""

    def terminate(self) -> None:
        """On SIGTERM: ends the batches, once `orderly` says whether the speaker is stopping too."""
        self._streams.finish()

    def reset(self, peer: IPAddress, reason: str, error: tuple[int, int] = ADMINISTRATIVE_RESET) -> None:
        """Ends the session with this NOTIFICATION. No later batch holds an UPDATE from it."""
        data = shutdown_communication(reason) if error == ADMINISTRATIVE_RESET else b""
        self._reset(peer, bytes(error) + data)

    def refresh(self, peer: IPAddress) -> None:
        """Has the peer send all its routes again: by route refresh, or else by a reset."""
        if not self._request_refresh(peer):
            self.reset(peer, "relearning routes")

    async def set_enabled(self, peer: IPAddress, enabled: bool) -> None:
        """A peer that is not enabled loses its session, and gets no other."""
        raise Failure("shutting or enabling a peer needs ExaBGP to be started by: bgpsrte run")

    async def reload_neighbors(self) -> Reloaded | None:
        """Has the ExaBGP file read again. None where its outcome could not be known."""
        return None

    def set_log_level(self, level: int) -> None:
        logging.getLogger("bgpsrte").setLevel(level)

    @abstractmethod
    def send(self, peer: IPAddress, bodies: Iterable[bytes]) -> None:
        """Queues UPDATE bodies for the peer's present session; without one they are dropped."""

    @contextmanager
    def checkpoint(self, name: Checkpoint, content: bytes) -> Iterator[None]:
        """Keeps `content` and sends what the block sends. If this process dies meanwhile, neither happens."""
        yield

    @abstractmethod
    def _batch_handled(self) -> None: ...

    @abstractmethod
    def _reset(self, peer: IPAddress, notification: bytes) -> None: ...

    @abstractmethod
    def _request_refresh(self, peer: IPAddress) -> bool:
        """False if the peer lacks route refresh."""


def shutdown_communication(text: str) -> bytes:
    """The data of a Cease for an administrative shutdown or reset (RFC 9003)."""
    encoded = text.encode("ascii", "replace")[:_LONGEST_COMMUNICATION]
    return bytes([len(encoded)]) + encoded


def add_updates(events: list[Event], peer: IPAddress, bodies: list[bytes]) -> None:
    """Joins the peer's UPDATEs to those just before them."""
    last = events[-1] if events else None
    if isinstance(last, Updates) and last.peer == peer and isinstance(last.bodies, list):
        last.bodies.extend(bodies)
    elif bodies:
        events.append(Updates(peer, bodies))
