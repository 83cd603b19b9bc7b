"""Puts one direction of a TCP connection back in order.

Positions count from the stream's first octet and do not wrap. Segments beyond a hole wait in a heap until the
hole is filled, or until the caller gives up on it. Where segments overlap, the first to be delivered wins.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

from bgpsrte.capture.segments import FIN, SYN, Segment

# No TCP window is larger (RFC 7323 2.3).
_WINDOW = 2**30
# What it costs to hold a segment, besides its data.
_OVERHEAD = 200


class Piece(NamedTuple):
    """The next octets of the stream, and the frame that made them readable."""

    frame: int
    time: float
    data: bytes
    missing_before: int = 0
    cut_after: int = 0
    last: bool = False


class _Held(NamedTuple):
    position: int
    frame: int
    time: float
    data: bytes
    length: int
    last: bool


class Stream:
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

    def add(self, frame: int, time: float, segment: Segment) -> Iterator[Piece]:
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
        heapq.heappush(
            self._held, _Held(self.position(sequence), frame, time, segment.data, segment.length, last)
        )
        self.held_octets += len(segment.data) + _OVERHEAD
        yield from self._deliver(frame, time)

    def skip_hole(self) -> Iterator[Piece]:
        """Gives up on the first hole."""
        first = self._held[0]
        missing, self.delivered = first.position - self.delivered, first.position
        yield Piece(first.frame, first.time, b"", missing_before=missing)
        yield from self._deliver(first.frame, first.time)

    def _deliver(self, frame: int, time: float) -> Iterator[Piece]:
        while self._held and self._held[0].position <= self.delivered:
            held = heapq.heappop(self._held)
            self.held_octets -= len(held.data) + _OVERHEAD
            fresh = held.position + held.length - self.delivered
            if fresh > 0 or (held.last and fresh == 0):
                if held.frame > frame:
                    frame, time = held.frame, held.time
                data = held.data[self.delivered - held.position :]
                self.delivered += fresh
                yield Piece(frame, time, data, 0, fresh - len(data), held.last)
