"""What the launcher and the plugin say to each other, and the plugin's end of that.

Toward the plugin go binary records, since a JSON line per UPDATE is too slow. Back go ASCII lines, so that
a stray print does no harm. Both name a session by a serial number that is never reused, so nothing meant for
one session can reach its successor. Both ends are the same release: this is not a public format.

A session older than this process is relearned by route refresh. An End-of-RIB that the peer meant
for our predecessor would end that too soon, so it is dropped; the end of an enhanced refresh
(RFC 7313) is reported as End-of-RIB instead. A plain refresh has no end that can be seen.
"""

import asyncio
import pickle
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from itertools import count
from struct import Struct
from typing import Any

from bgpsrte import __version__
from bgpsrte.engine.events import Event, RefreshMarker, SessionUp
from bgpsrte.errors import Failure
from bgpsrte.speaker.link import (
    ADMINISTRATIVE_RESET,
    Checkpoint,
    Outbound,
    Reloaded,
    SpeakerLink,
    StandardStreams,
    add_updates,
)
from bgpsrte.wire.encoder import encode_end_of_rib
from bgpsrte.wire.family import Family, IPAddress, pack_family
from bgpsrte.wire.message import HEADER_LENGTH, MessageType, decode_route_refresh, frame

LAUNCHED, FORMAT = "BGPSRTE_LAUNCHED", f"4 {__version__}"
"""A variable and its value, in the environment of a plugin that will get records rather than JSON lines."""

HEADER = Struct("!BII")
"""Kind, session serial, length of what follows."""

REFRESH_REQUEST, REFRESH_BEGIN, REFRESH_END = 0, 1, 2

_HEARTBEAT_SECONDS = 1
_ANSWER_SECONDS = 10
_REQUEST_SECONDS = 100
# An empty MP_UNREACH_NLRI may have a length field of one octet or two.
_END_OF_RIB = {
    marker: family
    for family in Family
    for marker in (
        encode_end_of_rib(family),
        bytes.fromhex("0000 0006 800f 03") + pack_family(family),
        bytes.fromhex("0000 0007 900f 0003") + pack_family(family),
    )
}


class Record(IntEnum):
    """Values are pickled. They pass only from the launcher to the plugin, which trusts it."""

    CHECKPOINTS = 0
    """Always first: the value of `SpeakerLink.checkpoints`."""
    EVENT = 1
    """A `Neighbors`, `StateChanged` or `SessionFailed`."""
    UP = 2
    """An `Outbound`, and whether the session is older than this plugin."""
    DOWN = 3
    """A `SessionDown`."""
    UPDATES = 4
    """Whole UPDATE messages, their headers checked."""
    REFRESH = 5
    """The body of a ROUTE-REFRESH message."""
    SHUTDOWN = 6
    """The launcher was asked to stop."""
    LEAVE = 7
    """Answers TERMINATED: the launcher goes on, and will start another plugin."""
    RELOAD = 8
    """The serial numbers the request."""
    ANSWER = 9
    """To the command with this number: its result, or a `Failure`."""


class Command(StrEnum):
    """A line is the command, a number, which is usually a session's serial, and octets in hex."""

    READY = "ready"
    """The number is 1 if a stop will leave forwarding as it is."""
    ALIVE = "alive"
    SEND = "send"
    """A whole BGP message."""
    RESET = "reset"
    """The body of the NOTIFICATION that ends the session."""
    SENT = "sent"
    """The plugin has announced all it has: to a new session, or for this ROUTE-REFRESH request."""
    BEGIN = "begin"
    """What follows waits for COMMIT."""
    COMMIT = "commit"
    """A checkpoint's number and content."""
    RELOADED = "reloaded"
    """The request's serial, and the error if there is one."""
    TERMINATED = "terminated"
    """The plugin got SIGTERM."""
    SHUT = "shut"
    ENABLE = "enable"
    """These two have a number for their answer, and a peer's address."""
    RELOAD = "reload"
    """Read the ExaBGP file again. The number is for the answer, a `Reloaded`."""
    LOG_LEVEL = "log-level"
    """The number is a level of the `logging` module."""


def parse_command(line: str) -> tuple[Command, int, bytes]:
    command, serial, *octets = line.split()
    return Command(command), int(serial), bytes.fromhex("".join(octets))


@dataclass
class _RecordSession:
    peer: IPAddress
    being_reset: bool = False
    relearning: set[Family] = field(default_factory=set)
    refreshing: set[Family] = field(default_factory=set)


class RecordLink(SpeakerLink):
    can_send = True

    def __init__(self, streams: StandardStreams) -> None:
        super().__init__(streams)
        self._unread = b""
        self._sessions: dict[int, _RecordSession] = {}
        self._serials: dict[IPAddress, int] = {}
        self._to_answer: list[tuple[int, bytes]] = []
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._request_numbers = count(1)

    async def read_checkpoints(self) -> None:
        *_, length = HEADER.unpack(await self._read_exactly(HEADER.size))
        self.checkpoints = pickle.loads(await self._read_exactly(length))
        if level := self.checkpoints.get(Checkpoint.LOG_LEVEL):
            super().set_log_level(level[0])

    def ready(self, *, stop_keeps_forwarding: bool = False) -> None:
        self._command(Command.READY, stop_keeps_forwarding)
        self._heartbeat()

    def terminate(self) -> None:
        # A service manager may signal both processes at once, so only the launcher knows what is meant.
        self._command(Command.TERMINATED)
        asyncio.get_running_loop().call_later(_ANSWER_SECONDS, super().terminate)

    def feed(self, data: bytes) -> list[Event]:
        events: list[Event] = []
        data, at = self._unread + data, 0
        while at + HEADER.size <= len(data):
            kind, serial, length = HEADER.unpack_from(data, at)
            if (end := at + HEADER.size + length) > len(data):
                break
            self._take(Record(kind), serial, data[end - length : end], events)
            at = end
        self._unread = data[at:]
        return events

    def send(self, peer: IPAddress, bodies: Iterable[bytes]) -> None:
        if serial := self._serials.get(peer):
            for body in bodies:
                self._command(Command.SEND, serial, frame(MessageType.UPDATE, body))

    async def set_enabled(self, peer: IPAddress, enabled: bool) -> None:
        await self._request(Command.ENABLE if enabled else Command.SHUT, peer.packed)

    async def reload_neighbors(self) -> Reloaded:
        reloaded: Reloaded = await self._request(Command.RELOAD)
        return reloaded

    def set_log_level(self, level: int) -> None:
        super().set_log_level(level)
        with self.checkpoint(Checkpoint.LOG_LEVEL, bytes([level])):
            self._command(Command.LOG_LEVEL, level)

    @contextmanager
    def checkpoint(self, name: Checkpoint, content: bytes) -> Iterator[None]:
        self._command(Command.BEGIN)
        try:
            yield
        finally:
            self._command(Command.COMMIT, name, content)

    async def _read_exactly(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if not (more := await self._streams.read(size - len(data))):
                raise Failure("the launcher has gone")
            data += more
        return bytes(data)

    def _command(self, command: Command, number: int = 0, octets: bytes = b"") -> None:
        self._streams.write(f"{command} {number:d} {octets.hex()}\n".encode())

    async def _request(self, command: Command, octets: bytes = b"") -> Any:
        """The events that the command causes come before its answer, so the engine has them by then."""
        number = next(self._request_numbers)
        answer = self._answers[number] = asyncio.get_running_loop().create_future()
        self._command(command, number, octets)
        try:
            result = await asyncio.wait_for(answer, _REQUEST_SECONDS)
        except TimeoutError:
            raise Failure(f"the BGP speaker has not answered in {_REQUEST_SECONDS} s") from None
        finally:
            del self._answers[number]
        if isinstance(result, Failure):
            raise result
        return result

    def _heartbeat(self) -> None:
        self._command(Command.ALIVE)
        asyncio.get_running_loop().call_later(_HEARTBEAT_SECONDS, self._heartbeat)

    def _batch_handled(self) -> None:
        waiting, self._to_answer = self._to_answer, []
        for serial, request in waiting:
            if serial in self._sessions and (asked := decode_route_refresh(request)):
                self.on_refresh_request(self._sessions[serial].peer, asked[0])
            self._command(Command.SENT, serial, request)

    def _reset(self, peer: IPAddress, notification: bytes) -> None:
        if serial := self._serials.get(peer):
            self._sessions[serial].being_reset = True
            self._command(Command.RESET, serial, notification)

    def _request_refresh(self, peer: IPAddress) -> bool:
        if not (to := self.outbound.get(peer)) or not to.session.route_refresh:
            return False
        for family in Family:
            if family in to.negotiated.families:
                request = family.afi.to_bytes(2) + bytes([REFRESH_REQUEST, family.safi])
                self._command(Command.SEND, self._serials[peer], frame(MessageType.ROUTE_REFRESH, request))
        return True

    def _take(self, kind: Record, serial: int, payload: bytes, events: list[Event]) -> None:
        if kind is Record.ANSWER:
            if (answer := self._answers.get(serial)) and not answer.done():
                answer.set_result(pickle.loads(payload))
        elif session := self._sessions.get(serial if kind is not Record.RELOAD else 0):
            self._take_for_session(kind, serial, session, payload, events)
        elif kind is Record.SHUTDOWN:
            self.orderly = True
        elif kind is Record.LEAVE:
            self._leaving = True
        elif kind is Record.RELOAD:
            self.on_reload(
                lambda error: self._command(Command.RELOADED, serial, error.encode(errors="replace"))
            )
        elif kind is Record.EVENT:
            events.append(pickle.loads(payload))
        elif kind is Record.UP:
            outbound, resumed = pickle.loads(payload)
            self._up(serial, outbound, resumed, events)

    def _take_for_session(
        self, kind: Record, serial: int, session: _RecordSession, payload: bytes, events: list[Event]
    ) -> None:
        if kind is Record.DOWN:
            del self._sessions[serial], self._serials[session.peer], self.outbound[session.peer]
            events.append(pickle.loads(payload))
        elif session.being_reset:
            return
        elif kind is Record.UPDATES:
            bodies = _bodies(payload)
            if session.relearning:
                bodies = [body for body in bodies if _END_OF_RIB.get(body) not in session.relearning]
            add_updates(events, session.peer, bodies)
        elif payload[2] == REFRESH_REQUEST:
            self._to_answer.append((serial, payload))
        elif marker := decode_route_refresh(payload):
            _mark(session, marker[0], marker[1] == REFRESH_BEGIN, events)

    def _up(self, serial: int, outbound: Outbound, resumed: bool, events: list[Event]) -> None:
        peer = outbound.session.peer
        if resumed and not outbound.session.route_refresh:
            self._command(Command.RESET, serial, bytes(ADMINISTRATIVE_RESET))
            return
        self._sessions[serial], self._serials[peer], self.outbound[peer] = (
            _RecordSession(peer),
            serial,
            outbound,
        )
        self._to_answer.append((serial, b""))
        events.append(SessionUp(outbound.session))
        if resumed:
            self._sessions[serial].relearning = set(outbound.session.negotiated.families)
            self._request_refresh(peer)


def _mark(session: _RecordSession, family: Family, begins: bool, events: list[Event]) -> None:
    if begins:
        session.refreshing.add(family)
    elif family in session.refreshing:
        session.refreshing.remove(family)
    else:
        return  # RFC 7313 4: an end without a beginning may be ignored.
    relearned = not begins and family in session.relearning
    if relearned:
        session.relearning.remove(family)
    events.append(RefreshMarker(session.peer, family, begins, relearned))


def _bodies(messages: bytes) -> list[bytes]:
    bodies = []
    at, size = 0, len(messages)
    while at < size:
        end = at + (messages[at + 16] << 8 | messages[at + 17])
        bodies.append(messages[at + HEADER_LENGTH : end])
        at = end
    return bodies
