"""Every BGP message of a capture, as soon as it is read."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple
from weakref import WeakKeyDictionary

from bgpsrte.capture.feed import Feed, Message, Speaker, View
from bgpsrte.capture.records import read_records
from bgpsrte.capture.source import Source, opened
from bgpsrte.wire.update import Negotiated


class Captured(NamedTuple):
    frame: int
    time: float
    sender: Speaker
    receiver: Speaker
    view: View
    instance: str
    """The distinguisher of a BMP peer outside the global table."""
    type: int
    body: bytes
    """Without the 19-octet header."""
    negotiated: Negotiated


def read_messages(
    source: Path | BinaryIO,
    *,
    warn: Callable[[str], None],
    progress: Callable[[int], None] | None = None,
    buffer_limit: int | None = None,
) -> Iterator[Captured]:
    """`progress` gets the octets of the source read so far. `buffer_limit` overrides the environment's."""
    with opened(source, progress) as octets:
        yield from messages_in(octets, warn, buffer_limit)


def messages_in(
    source: Source, warn: Callable[[str], None], buffer_limit: int | None = None
) -> Iterator[Captured]:
    def report(frame: int, text: str) -> None:
        warn(f"frame {frame}: {text}")

    assumed: WeakKeyDictionary[Feed, Negotiated] = WeakKeyDictionary()
    for record in read_records(source, report, buffer_limit):
        if isinstance(record, Message):
            frame, time, feed, kind, body, outline = record
            negotiated = feed.negotiated
            if outline and outline.nlri and not feed.has_opens and assumed.get(feed) != negotiated:
                assumed[feed] = negotiated
                if text := feed.assumptions():
                    report(frame, text)
            yield Captured(
                frame, time, feed.sender, feed.receiver, feed.view, feed.instance, kind, body, negotiated
            )
