"""The events that one speaker of a capture would have given the engine.

Whose view to take, how a session without OPENs lays out its UPDATEs, which connection wins a collision and
which UPDATE is the last are known only at the end. So the capture is read once into a temporary file of
messages, while each feed's summary is noted, and the events are made from that file.
"""

import os
import struct
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from ipaddress import IPv4Address
from pathlib import Path
from typing import IO, BinaryIO, NamedTuple

from bgpsrte.capture.feed import Closed, Feed, FeedMessage, FeedRecord
from bgpsrte.capture.receiver import FeedSummary, Receiver, ReceiverListing, choose_receiver, list_receivers
from bgpsrte.capture.records import read_records
from bgpsrte.capture.source import Report, opened
from bgpsrte.engine.events import Event, SessionDown, SessionUp, Updates, refresh_marker, why_closed
from bgpsrte.engine.reasons import Reason
from bgpsrte.errors import Failure
from bgpsrte.wire.family import IPAddress
from bgpsrte.wire.message import MessageType

# Cease, connection collision resolution (RFC 4486).
_COLLISION = b"\x06\x07"
_CLOSED = 0
"""Stands in for a message type at the end of a session."""
_FIRST_ALIAS = IPv4Address("240.0.0.1")


class Sessions:
    """Turns the feeds of one receiver into sessions that come up, carry UPDATEs and go down."""

    def __init__(self, receiver: Receiver, report: Report) -> None:
        self._router_id = receiver.router_id
        self._report = report
        self._last_update = max((summary.last_update for summary in receiver.summaries), default=0)
        self._not_yet_up = {summary for summary in receiver.summaries if not _lost_collision(summary)}
        self._ended: set[FeedSummary] = set()
        # The address by which the engine knows each live session.
        self._peers: dict[FeedSummary, IPAddress] = {}
        self._live: dict[IPAddress, list[FeedSummary]] = defaultdict(list)
        self._taken = {summary.feed.sender.address for summary in receiver.summaries}
        self._aliases: dict[tuple[IPAddress, IPv4Address | None], IPAddress] = {}
        self._next_alias = _FIRST_ALIAS

    def receive(self, summary: FeedSummary, frame: int, kind: int, body: bytes) -> Iterator[Event]:
        if kind == _CLOSED:
            yield from self._close(summary)
            return
        if summary in self._not_yet_up:
            yield from self._begin(summary, frame, kind)
        peer = self._peers.get(summary)
        if peer is None:
            if kind == MessageType.UPDATE and summary in self._ended:
                self._ended.remove(summary)
                self._report(frame, f"UPDATEs from {summary.feed.sender} after its session ended are ignored")
        elif kind == MessageType.UPDATE:
            yield Updates(peer, (body,))
        elif kind == MessageType.ROUTE_REFRESH and (marker := refresh_marker(peer, body)):
            yield marker

    def _close(self, summary: FeedSummary) -> Iterator[Event]:
        self._not_yet_up.discard(summary)
        closed = summary.closed
        if closed and summary in self._peers:
            if closed.when.frame < self._last_update:
                yield self._end(summary, closed.reason)
            else:
                self._report(
                    closed.when.frame,
                    f"the session with {self._peers[summary]} ends after the last UPDATE ({closed.reason}); "
                    "this is not applied",
                )

    def _begin(self, summary: FeedSummary, frame: int, kind: int) -> Iterator[Event]:
        sender = summary.feed.sender
        for older in [other for other in self._live[sender.address] if _same_speaker(summary, other)]:
            if kind != MessageType.UPDATE:
                # A KEEPALIVE does not prove that this connection is the one that stays (RFC 4271 6.8).
                fails = summary.closed and not summary.last_update
                if fails or older.last_frame > frame or frame > self._last_update:
                    return
            if older.last_update <= frame:
                yield self._end(older, why_closed("a new session with the peer replaced it"))
        self._not_yet_up.remove(summary)
        peer = self._peers[summary] = self._address(summary, frame)
        self._live[sender.address].append(summary)
        if summary.routes and (assumptions := summary.feed.assumptions()):
            self._report(frame, assumptions)
        yield SessionUp(summary.feed.session(peer, self._router_id))

    def _end(self, summary: FeedSummary, reason: Reason) -> SessionDown:
        self._live[summary.feed.sender.address].remove(summary)
        self._ended.add(summary)
        return SessionDown(self._peers.pop(summary), reason)

    def _address(self, summary: FeedSummary, frame: int) -> IPAddress:
        """The engine knows peers by address, so one that shares its address with another needs an alias."""
        sender = summary.feed.sender
        used = {self._peers[other] for other in self._live[sender.address]}
        key = sender.address, sender.router_id
        alias = self._aliases.get(key, sender.address)
        if alias not in used:
            return alias
        alias = sender.router_id or sender.address
        while alias in self._taken:
            alias, self._next_alias = self._next_alias, self._next_alias + 1
        self._taken.add(alias)
        self._aliases[key] = alias
        self._report(frame, f"{sender} shares its address with another session and is shown as {alias}")
        return alias


def _lost_collision(summary: FeedSummary) -> bool:
    notification = summary.closed.notification if summary.closed else None
    return not summary.last_update and (notification or b"").startswith(_COLLISION)


def _same_speaker(one: FeedSummary, other: FeedSummary) -> bool:
    ids = one.feed.sender.router_id, other.feed.sender.router_id
    return None in ids or ids[0] == ids[1]


# Frame, time, the feed's number, the message type and the length of the body that follows.
_ENTRY = struct.Struct("=QdIBH")
_STEPS = frozenset({MessageType.UPDATE, MessageType.KEEPALIVE, MessageType.ROUTE_REFRESH})


class Timed(NamedTuple):
    """An event with the frame that caused it."""

    frame: int
    time: float
    event: Event


def read_events(
    source: Path | BinaryIO,
    *,
    router_id: IPv4Address | None = None,
    router: str | None = None,
    instance: str | None = None,
    until: int | None = None,
    warn: Callable[[str], None],
    progress: Callable[[int], None] | None = None,
) -> Iterator[Timed]:
    """`until` is the last frame to apply. `progress` rises to the size of the source, half in each pass."""
    size = 0

    def report(frame: int, text: str) -> None:
        if until is None or frame <= until:
            warn(f"frame {frame}: {text}")

    def first_half(octets: int) -> None:
        nonlocal size
        size = octets
        if progress:
            progress(octets // 2)

    try:
        with tempfile.TemporaryFile() as spool:
            with opened(source, first_half) as octets:
                summaries = _summarise(read_records(octets, report), spool)
            if not summaries:
                warn("no BGP session is established in this capture")
                return
            sessions = Sessions(choose_receiver(summaries, router_id, warn, router, instance), report)
            spooled = spool.tell()
            spool.seek(0)
            for count, (frame, time, number, kind, body) in enumerate(_entries(spool)):
                if progress and not count % 256:
                    progress((size + size * spool.tell() // spooled) // 2)
                if until is None or frame <= until:
                    for event in sessions.receive(summaries[number], frame, kind, body):
                        yield Timed(frame, time, event)
    except OSError as error:
        raise Failure(f"cannot keep the capture's messages in a temporary file: {error.strerror}") from error
    if progress:
        progress(size)


def read_receivers(source: Path | BinaryIO, warn: Callable[[str], None]) -> list[ReceiverListing]:
    """The routers and instances that `read_events` can choose from."""
    with opened(source) as octets, open(os.devnull, "wb") as nowhere:
        records = read_records(octets, lambda frame, text: warn(f"frame {frame}: {text}"))
        return list_receivers(_summarise(records, nowhere))


def _summarise(records: Iterator[FeedRecord], spool: IO[bytes]) -> list[FeedSummary]:
    summaries: dict[Feed, FeedSummary] = {}
    for record in records:
        kind, body = int(MessageType.KEEPALIVE), b""
        if isinstance(record, Closed):
            if record.feed not in summaries:
                continue
            kind = _CLOSED
        elif isinstance(record, FeedMessage):
            if record.type not in _STEPS:
                continue
            kind, body = record.type, record.body
        summary = summaries.get(record.feed)
        if summary is None:
            summary = summaries[record.feed] = FeedSummary(record.feed, len(summaries))
        summary.note(record)
        spool.write(_ENTRY.pack(*record.when, summary.number, kind, len(body)) + body)
    return list(summaries.values())


def _entries(spool: IO[bytes]) -> Iterator[tuple[int, float, int, int, bytes]]:
    while header := spool.read(_ENTRY.size):
        frame, time, number, kind, length = _ENTRY.unpack(header)
        yield frame, time, number, kind, spool.read(length)
