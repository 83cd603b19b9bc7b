"""One TCP connection: the BGP session or BMP feed in it, and warnings about what was lost."""

from collections.abc import Iterator
from ipaddress import ip_address

from bgpsrte.capture.bmp import BmpFeed
from bgpsrte.capture.feed import Peering, Record, Speaker
from bgpsrte.capture.segments import Socket
from bgpsrte.capture.source import Report
from bgpsrte.capture.splitter import Protocol, Splitter
from bgpsrte.capture.stream import Piece, Stream
from bgpsrte.wire.message import HEADER_LENGTH, MARKER, MessageType

_MOST_WARNINGS = 20


class Connection:
    """A side, 0 or 1, is the index of the socket that sends."""

    def __init__(self, sockets: tuple[Socket, Socket], report: Report) -> None:
        self.streams = Stream(), Stream()
        self.closed = False
        self.last_frame = 0
        self.last_time = 0.0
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

    def read(self, side: int, piece: Piece) -> Iterator[Record]:
        self._drained = False
        final = bool(piece.missing_before or piece.cut_after or piece.last)
        yield from self._split(side, piece.frame, piece.time, piece.data, final)
        if piece.missing_before:
            self.warn(
                side, piece.frame, f"gap: {piece.missing_before} octets before this frame were not captured"
            )
        elif piece.cut_after:
            self.warn(side, piece.frame, f"the snap length cut {piece.cut_after} octets from this frame")
        if piece.last:
            self._report_unfinished(side, piece.frame)
            yield from self.end(side, piece.frame, piece.time, "connection closed")

    def drain(self) -> Iterator[Record]:
        """Nothing more is expected."""
        if self._drained:
            return
        self._drained = True
        for side, stream in enumerate(self.streams):
            yield from self._split(side, self.last_frame, self.last_time, b"", True)
            if stream.unseen:
                self.warn(side, self.last_frame, "gap: the last octets were acknowledged but not captured")
            self._report_unfinished(side, self.last_frame)

    def end(self, side: int, frame: int, time: float, how: str) -> Iterator[Record]:
        # A BMP collector sends nothing, so it may close its half at any time.
        if side in self._bmp or not self._bmp:
            yield from self.close(frame, time, f"{how} by {self._speaker(side).address}")

    def close(self, frame: int, time: float, reason: str) -> Iterator[Record]:
        self.closed = True
        if self._peering:
            yield from self._peering.close(frame, time, reason)
        for feed in self._bmp.values():
            yield from feed.close(frame, time, f"the BMP feed ended: {reason}")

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

    def _split(self, side: int, frame: int, time: float, data: bytes, final: bool) -> Iterator[Record]:
        splitter = self._splitters[side]
        for message in splitter.split(data, final=final):
            if splitter.skipped:
                self.warn(side, frame, f"skipped {splitter.skipped} octets to reach the start of a message")
                splitter.skipped = 0
            if splitter.protocol is Protocol.BMP:
                if side not in self._bmp:
                    self._bmp[side] = BmpFeed(self._speaker(side), self._report)
                yield from self._bmp[side].read(frame, time, message)
            else:
                self._spoken[side] = True
                self._peering = self._peering or Peering(self._speaker(0), self._speaker(1), self._report)
                yield from self._peering.read(side, frame, time, message[18], message[HEADER_LENGTH:])
        if self._unreported:
            self._release_warnings()

    def _speaker(self, side: int) -> Speaker:
        address, port = self._sockets[side]
        return Speaker(ip_address(address), port)
