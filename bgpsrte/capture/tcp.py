"""TCP reassembly: from segments to the BGP sessions and BMP feeds that they carry.

Positions count from the stream's first octet and do not wrap. Segments beyond a hole wait in a heap until the
hole is filled, or until the caller gives up on it. Where segments overlap, the first to be delivered wins.

A hole is given up soon after the receiver acknowledges octets beyond it (the capture lost them), after a long
wait otherwise, when the connection is reset or replaced, when the buffers are full, and at the end of the
file. Waiting for the end alone would put one session's UPDATEs after those of the session that replaced it.
"""

import heapq
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from ipaddress import ip_address
from typing import NamedTuple

from bgpsrte.capture.bmp import BmpFeed
from bgpsrte.capture.feed import BgpSpeaker, FeedRecord, Peering
from bgpsrte.capture.packets import ACK, FIN, RST, SYN, Socket, TcpSegment
from bgpsrte.capture.source import Moment, Report
from bgpsrte.capture.splitter import Splitter, StreamProtocol
from bgpsrte.documents import limit_from_environment
from bgpsrte.wire.message import HEADER_LENGTH, MARKER, MessageType

# No TCP window is larger (RFC 7323 2.3).
_WINDOW = 2**30
# What it costs to hold a segment, besides its data.
_OVERHEAD = 200


class StreamData(NamedTuple):
    """The next octets of the stream, and the frame that made them readable."""

    when: Moment
    data: bytes
    missing_before: int = 0
    cut_after: int = 0
    last: bool = False


class _Held(NamedTuple):
    position: int
    when: Moment
    data: bytes
    length: int
    last: bool


class TcpStream:
    """Puts one direction of a connection back in order."""

    def __init__(self) -> None:
        self.syn: int | None = None
        self.delivered = 0
        self.held_octets = 0
        self._origin: int | None = None
        self._held: list[_Held] = []
        self._acknowledged = 0
        self._syn_data = 0

    @property
    def started(self) -> bool:
        return self._origin is not None

    def position(self, sequence: int) -> int:
        """The position nearest to what is delivered that has this sequence number."""
        if self._origin is None:
            return 0
        return self.delivered + (sequence - self._origin - self.delivered + 2**31) % 2**32 - 2**31

    def acknowledge(self, sequence: int) -> None:
        position = self.position(sequence)
        if position - self.delivered < _WINDOW:
            self._acknowledged = max(self._acknowledged, position)

    @property
    def unseen(self) -> int:
        """Octets that the receiver has acknowledged beyond those delivered, less one that may be a FIN."""
        return max(0, self._acknowledged - self.delivered - 1)

    def add(self, when: Moment, segment: TcpSegment) -> Iterator[StreamData]:
        sequence, last = segment.sequence, bool(segment.flags & FIN)
        if segment.flags & SYN:
            self.syn, self._syn_data = sequence, segment.length
            sequence += 1
        elif not segment.length and not last:
            return
        elif self._origin is not None and self._syn_data:
            # Tools that rebuild captures put data in the SYN and give the flag no sequence number.
            if segment.length > 1 and self.position(sequence) == self._syn_data - 1:
                self._origin -= 1
            self._syn_data = 0
        if self._origin is None:
            self._origin = sequence
        position = self.position(sequence)
        if position == self.delivered and segment.length and not self._held:  # In order, as nearly all are.
            self.delivered += segment.length
            yield StreamData(when, segment.data, 0, segment.length - len(segment.data), last)
            return
        heapq.heappush(self._held, _Held(position, when, segment.data, segment.length, last))
        self.held_octets += len(segment.data) + _OVERHEAD
        yield from self._deliver(when)

    def skip_hole(self) -> Iterator[StreamData]:
        """Gives up on the first hole."""
        first = self._held[0]
        missing, self.delivered = first.position - self.delivered, first.position
        yield StreamData(first.when, b"", missing_before=missing)
        yield from self._deliver(first.when)

    def _deliver(self, when: Moment) -> Iterator[StreamData]:
        while self._held and self._held[0].position <= self.delivered:
            held = heapq.heappop(self._held)
            self.held_octets -= len(held.data) + _OVERHEAD
            fresh = held.position + held.length - self.delivered
            if fresh > 0 or (held.last and fresh == 0):
                when = max(when, held.when)
                data = held.data[self.delivered - held.position :]
                self.delivered += fresh
                yield StreamData(when, data, 0, fresh - len(data), held.last)


_MOST_WARNINGS = 20


class TcpConnection:
    """A side, 0 or 1, is the index of the socket that sends."""

    def __init__(self, sockets: tuple[Socket, Socket], report: Report) -> None:
        self.streams = TcpStream(), TcpStream()
        self.closed = False
        self.last_seen = Moment(0, 0.0)
        self._sockets = sockets
        self._report = report
        self._splitters = Splitter(), Splitter()
        self._peering: Peering | None = None
        self._bmp: dict[int, BmpFeed] = {}
        self._spoken = [False, False]
        self._drained = False
        self._warnings = 0
        self._unreported: list[tuple[int, int, str]] = []

    @property
    def recognised(self) -> bool:
        return bool(self._splitters[0].protocol or self._splitters[1].protocol)

    def is_reopened_by(self, side: int, data: bytes) -> bool:
        return self._spoken[side] and data.startswith(MARKER) and data[18:19] == bytes([MessageType.OPEN])

    def read(self, side: int, piece: StreamData) -> Iterator[FeedRecord]:
        self._drained, frame = False, piece.when.frame
        final = bool(piece.missing_before or piece.cut_after or piece.last)
        yield from self._split(side, piece.when, piece.data, final)
        if piece.missing_before:
            self.warn(side, frame, f"gap: {piece.missing_before} octets before this frame were not captured")
        elif piece.cut_after:
            self.warn(side, frame, f"the snap length cut {piece.cut_after} octets from this frame")
        if piece.last:
            self._report_unfinished(side, frame)
            yield from self.end(side, piece.when, "connection closed")

    def drain(self) -> Iterator[FeedRecord]:
        """Nothing more is expected."""
        if self._drained:
            return
        self._drained = True
        for side, stream in enumerate(self.streams):
            yield from self._split(side, self.last_seen, b"", True)
            if stream.unseen:
                self.warn(
                    side, self.last_seen.frame, "gap: the last octets were acknowledged but not captured"
                )
            self._report_unfinished(side, self.last_seen.frame)

    def end(self, side: int, when: Moment, how: str) -> Iterator[FeedRecord]:
        # A BMP collector sends nothing, so it may close its half at any time.
        if side in self._bmp or not self._bmp:
            yield from self.close(when, f"{how} by {self._speaker(side).address}")

    def close(self, when: Moment, text: str) -> Iterator[FeedRecord]:
        self.closed = True
        if self._peering:
            yield from self._peering.close(when, text)
        for feed in self._bmp.values():
            yield from feed.close(when, f"the BMP feed ended: {text}")

    def warn(self, side: int, frame: int, text: str) -> None:
        """Kept back until the connection proves to be one of ours."""
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            self._unreported.append((side, frame, text))
        elif self._warnings == _MOST_WARNINGS + 1:
            self._unreported.append((side, frame, "further faults of this connection are not reported"))
        self._release_warnings()

    def _release_warnings(self) -> None:
        if self.recognised:
            for side, frame, text in self._unreported:
                self._report(frame, f"{self._speaker(side)} > {self._speaker(1 - side)}: {text}")
            self._unreported.clear()

    def _report_unfinished(self, side: int, frame: int) -> None:
        splitter = self._splitters[side]
        if splitter.skipped:
            self.warn(side, frame, f"the last {splitter.skipped} octets are not a whole message")
            splitter.skipped = 0

    def _split(self, side: int, when: Moment, data: bytes, final: bool) -> Iterator[FeedRecord]:
        splitter = self._splitters[side]
        for message in splitter.split(data, final=final):
            if splitter.skipped:
                self.warn(
                    side, when.frame, f"skipped {splitter.skipped} octets to reach the start of a message"
                )
                splitter.skipped = 0
            if splitter.protocol is StreamProtocol.BMP:
                if side not in self._bmp:
                    self._bmp[side] = BmpFeed(self._speaker(side), self._report)
                yield from self._bmp[side].read(when, message)
            else:
                self._spoken[side] = True
                self._peering = self._peering or Peering(self._speaker(0), self._speaker(1), self._report)
                yield from self._peering.read(side, when, message[18], message[HEADER_LENGTH:])
        if self._unreported:
            self._release_warnings()

    def _speaker(self, side: int) -> BgpSpeaker:
        address, port = self._sockets[side]
        return BgpSpeaker(ip_address(address), port)


_LIMIT_VARIABLE = "BGPSRTE_MAX_REASSEMBLY_BYTES"
MOST_CONNECTIONS = 16384
# Seconds. Capture points may record an acknowledgement before the segment that it answers.
_AFTER_ACKNOWLEDGEMENT = 1.0
_UNACKNOWLEDGED = 120.0
_LATE_SYN_REACH = 2**16

_Key = tuple[Socket, Socket]


class Reassembler:
    """Follows every connection of a capture, and decides when to stop waiting for a missing segment."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._limit = limit_from_environment(_LIMIT_VARIABLE, 64 * 2**20)
        self._held = 0
        # Least recently used first. Connections that carry BGP or BMP are forgotten last.
        self._others: OrderedDict[_Key, TcpConnection] = OrderedDict()
        self._known: OrderedDict[_Key, TcpConnection] = OrderedDict()
        # Streams with a hole, oldest first, and the time at which each is given up.
        self._waiting: OrderedDict[TcpStream, tuple[float, TcpConnection, int]] = OrderedDict()
        self._last_sweep = 0.0

    def add(self, when: Moment, segment: TcpSegment) -> Iterator[FeedRecord]:
        if self._waiting and abs(when.time - self._last_sweep) > _AFTER_ACKNOWLEDGEMENT:
            yield from self._expire(when.time)
        side = int(segment.source > segment.destination)
        key = (segment.destination, segment.source) if side else (segment.source, segment.destination)
        connection = self._known.pop(key, None) or self._others.pop(key, None)
        if connection and _begins_another(connection, side, segment):
            yield from self._flush(connection)
            yield from connection.close(when, "a new connection took the same ports")
            connection = None
        connection = connection or TcpConnection(key, self._report)
        yield from self._accept(connection, side, when, segment)
        (self._known if connection.recognised else self._others)[key] = connection
        yield from self._keep_limits(when.frame)

    def finish(self) -> Iterator[FeedRecord]:
        for connection in (*self._known.values(), *self._others.values()):
            yield from self._flush(connection)

    def _accept(
        self, connection: TcpConnection, side: int, when: Moment, segment: TcpSegment
    ) -> Iterator[FeedRecord]:
        stream = connection.streams[side]
        connection.last_seen = when
        if segment.flags & RST:
            yield from self._flush(connection)
            yield from connection.end(side, when, "TCP reset")
            return
        if segment.flags & ACK:
            connection.streams[1 - side].acknowledge(segment.acknowledged)
            self._schedule(connection, 1 - side, when.time)
        mid_stream = stream.syn is None and not segment.flags & SYN
        if mid_stream and segment.length > 1 and stream.position(segment.sequence) < 0:
            connection.warn(side, when.frame, "octets older than the first captured segment are ignored")
        before = stream.delivered
        yield from self._deliver(connection, side, stream.add(when, segment))
        if stream.delivered > before:
            self._waiting.pop(stream, None)
        self._schedule(connection, side, when.time)

    def _deliver(
        self, connection: TcpConnection, side: int, pieces: Iterable[StreamData]
    ) -> Iterator[FeedRecord]:
        stream = connection.streams[side]
        self._held -= stream.held_octets
        for piece in pieces:
            yield from connection.read(side, piece)
        self._held += stream.held_octets
        if not stream.held_octets:
            self._waiting.pop(stream, None)

    def _schedule(self, connection: TcpConnection, side: int, now: float) -> None:
        stream = connection.streams[side]
        if stream.held_octets:
            deadline = now + (_AFTER_ACKNOWLEDGEMENT if stream.unseen else _UNACKNOWLEDGED)
            if stream not in self._waiting or deadline < self._waiting[stream][0]:
                self._waiting[stream] = deadline, connection, side

    def _expire(self, now: float) -> Iterator[FeedRecord]:
        self._last_sweep = now
        for stream, (deadline, connection, side) in list(self._waiting.items()):
            if deadline < now:
                yield from self._deliver(connection, side, stream.skip_hole())
                while stream.held_octets and stream.unseen:
                    yield from self._deliver(connection, side, stream.skip_hole())
                self._waiting.pop(stream, None)
                self._schedule(connection, side, now)

    def _keep_limits(self, frame: int) -> Iterator[FeedRecord]:
        while self._held > self._limit:
            _, connection, side = next(iter(self._waiting.values()))
            connection.warn(
                side,
                frame,
                f"more than {self._limit} bytes wait for a missing segment, which is given up; "
                f"{_LIMIT_VARIABLE} raises the limit",
            )
            yield from self._deliver(connection, side, connection.streams[side].skip_hole())
        if len(self._known) + len(self._others) > MOST_CONNECTIONS:
            _, connection = (self._others if len(self._others) > 1 else self._known).popitem(last=False)
            yield from self._flush(connection)
            if not connection.closed:
                connection.warn(
                    0, frame, f"forgotten, as the quietest of more than {MOST_CONNECTIONS} connections"
                )

    def _flush(self, connection: TcpConnection) -> Iterator[FeedRecord]:
        for side, stream in enumerate(connection.streams):
            while stream.held_octets:
                yield from self._deliver(connection, side, stream.skip_hole())
        yield from connection.drain()


def _begins_another(connection: TcpConnection, side: int, segment: TcpSegment) -> bool:
    stream = connection.streams[side]
    if not segment.flags & SYN:
        # The handshake may be missing from the capture.
        return (
            connection.is_reopened_by(side, segment.data)
            and not -_LATE_SYN_REACH < stream.position(segment.sequence) < stream.delivered
        )
    if connection.closed:
        return True
    if stream.syn is not None:
        return stream.syn != segment.sequence
    return stream.started and not -_LATE_SYN_REACH < stream.position(segment.sequence) < 0
