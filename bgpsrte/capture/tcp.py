"""Follows every TCP connection of a capture, and decides when to stop waiting for a missing segment.

A hole is given up soon after the receiver acknowledges octets beyond it (the capture lost them), after a long
wait otherwise, when the connection is reset or replaced, when the buffers are full, and at the end of the
file. Waiting for the end alone would put one session's UPDATEs after those of the session that replaced it.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator

from bgpsrte.capture.connection import Connection
from bgpsrte.capture.feed import Record
from bgpsrte.capture.frames import Frame
from bgpsrte.capture.segments import ACK, RST, SYN, Segment, Socket
from bgpsrte.capture.source import Report
from bgpsrte.capture.stream import Piece, Stream

LIMIT_VARIABLE = "BGPSRTE_MAX_REASSEMBLY_BYTES"
MOST_CONNECTIONS = 16384
# Seconds. Capture points may record an acknowledgement before the segment that it answers.
_AFTER_ACKNOWLEDGEMENT = 1.0
_UNACKNOWLEDGED = 120.0
_LATE_SYN_REACH = 2**16

_Key = tuple[Socket, Socket]


class Reassembler:
    def __init__(self, report: Report, buffer_limit: int) -> None:
        self._report = report
        self._limit = buffer_limit
        self._held = 0
        # Least recently used first. Connections that carry BGP or BMP are forgotten last.
        self._others: OrderedDict[_Key, Connection] = OrderedDict()
        self._known: OrderedDict[_Key, Connection] = OrderedDict()
        # Streams with a hole, oldest first, and the time at which each is given up.
        self._waiting: OrderedDict[Stream, tuple[float, Connection, int]] = OrderedDict()
        self._last_sweep = 0.0

    def add(self, frame: Frame, segment: Segment) -> Iterator[Record]:
        if self._waiting and abs(frame.time - self._last_sweep) > _AFTER_ACKNOWLEDGEMENT:
            yield from self._expire(frame.time)
        side = int(segment.source > segment.destination)
        key = (segment.destination, segment.source) if side else (segment.source, segment.destination)
        connection = self._known.pop(key, None) or self._others.pop(key, None)
        if connection and _begins_another(connection, side, segment):
            yield from self._flush(connection)
            yield from connection.close(frame.number, frame.time, "a new connection took the same ports")
            connection = None
        connection = connection or Connection(key, self._report)
        yield from self._accept(connection, side, frame, segment)
        (self._known if connection.recognised else self._others)[key] = connection
        yield from self._keep_limits(frame.number)

    def finish(self) -> Iterator[Record]:
        for connection in (*self._known.values(), *self._others.values()):
            yield from self._flush(connection)

    def _accept(self, connection: Connection, side: int, frame: Frame, segment: Segment) -> Iterator[Record]:
        stream = connection.streams[side]
        connection.last_frame, connection.last_time = frame.number, frame.time
        if segment.flags & RST:
            yield from self._flush(connection)
            yield from connection.end(side, frame.number, frame.time, "TCP reset")
            return
        if segment.flags & ACK:
            connection.streams[1 - side].acknowledge(segment.acknowledged)
            self._schedule(connection, 1 - side, frame.time)
        if (
            segment.length > 1
            and not segment.flags & SYN
            and stream.syn is None
            and stream.position(segment.sequence) < 0
        ):
            connection.warn(side, frame.number, "octets older than the first captured segment are ignored")
        before = stream.delivered
        yield from self._deliver(connection, side, stream.add(frame.number, frame.time, segment))
        if stream.delivered > before:
            self._waiting.pop(stream, None)
        self._schedule(connection, side, frame.time)

    def _deliver(self, connection: Connection, side: int, pieces: Iterable[Piece]) -> Iterator[Record]:
        stream = connection.streams[side]
        self._held -= stream.held_octets
        for piece in pieces:
            yield from connection.read(side, piece)
        self._held += stream.held_octets
        if not stream.held_octets:
            self._waiting.pop(stream, None)

    def _schedule(self, connection: Connection, side: int, now: float) -> None:
        stream = connection.streams[side]
        if stream.held_octets:
            deadline = now + (_AFTER_ACKNOWLEDGEMENT if stream.unseen else _UNACKNOWLEDGED)
            if stream not in self._waiting or deadline < self._waiting[stream][0]:
                self._waiting[stream] = deadline, connection, side

    def _expire(self, now: float) -> Iterator[Record]:
        self._last_sweep = now
        for stream, (deadline, connection, side) in list(self._waiting.items()):
            if deadline < now:
                yield from self._deliver(connection, side, stream.skip_hole())
                while stream.held_octets and stream.unseen:
                    yield from self._deliver(connection, side, stream.skip_hole())
                self._waiting.pop(stream, None)
                self._schedule(connection, side, now)

    def _keep_limits(self, frame: int) -> Iterator[Record]:
        while self._held > self._limit:
            _, connection, side = next(iter(self._waiting.values()))
            connection.warn(
                side,
                frame,
                f"more than {self._limit} bytes wait for a missing segment, which is given up; "
                f"{LIMIT_VARIABLE} raises the limit",
            )
            yield from self._deliver(connection, side, connection.streams[side].skip_hole())
        if len(self._known) + len(self._others) > MOST_CONNECTIONS:
            _, connection = (self._others if len(self._others) > 1 else self._known).popitem(last=False)
            yield from self._flush(connection)
            if not connection.closed:
                connection.warn(
                    0, frame, f"forgotten, as the quietest of more than {MOST_CONNECTIONS} connections"
                )

    def _flush(self, connection: Connection) -> Iterator[Record]:
        for side, stream in enumerate(connection.streams):
            while stream.held_octets:
                yield from self._deliver(connection, side, stream.skip_hole())
        yield from connection.drain()


def _begins_another(connection: Connection, side: int, segment: Segment) -> bool:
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
