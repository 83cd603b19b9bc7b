"""The frames of pcap and pcapng files, numbered as Wireshark numbers them.

dpkt's file readers are not used: they drop a frame's original length, and take the link type and the clock
of every frame in a pcapng file from its first interface.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from bgpsrte.capture.source import Damaged, Source

# Magic number: ticks in a second, and the octets that follow each record's usual header.
_PCAP_KINDS = {0xA1B2C3D4: (10**6, 0), 0xA1B23C4D: (10**9, 0), 0xA1B2CD34: (10**6, 8)}
_PCAP = {
    struct.pack(order + "I", magic): (order, *kind) for magic, kind in _PCAP_KINDS.items() for order in "<>"
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _SIMPLE_PACKET = 1, 3
_PACKET_HEADERS = {2: "H2xIIII", 6: "IIIII"}
# Journal entries and custom blocks, which Wireshark lists as frames.
_NUMBERED_BLOCKS = {9, 0xBAD, 0x40000BAD}
_RESOLUTION, _OFFSET = 9, 14


class Frame(NamedTuple):
    number: int
    time: float
    link_type: int
    data: bytes
    cut: int
    """How many octets the snap length left out."""


class _Interface(NamedTuple):
    link_type: int
    snap_length: int
    ticks: int
    offset: int


def holds_frames(source: Source) -> bool:
    start = source.peek(12)
    return start[:4] in _PCAP or (start[:4] == _SECTION and start[8:] in _BYTE_ORDERS)


def read_frames(source: Source) -> Iterator[Frame]:
    if source.peek(4) != _SECTION:
        yield from _pcap(source)
        return
    try:
        yield from _pcapng(source)
    except (struct.error, LookupError) as error:
        raise Damaged("the file is damaged: a pcapng block is malformed") from error


def _pcap(source: Source) -> Iterator[Frame]:
    header = source.take(24)
    order, ticks, extra = _PCAP[header[:4]]
    # The upper bits describe the frame check sequence.
    link_type = struct.unpack_from(order + "I", header, 20)[0] & 0xFFFF
    record = struct.Struct(f"{order}IIII{extra}x")
    number = 0
    while source.peek(1):
        number += 1
        seconds, fraction, captured, length = record.unpack(source.take(record.size))
        data = source.take(captured)
        yield Frame(number, seconds + fraction / ticks, link_type, data, max(0, length - captured))


def _pcapng(source: Source) -> Iterator[Frame]:
    order, number, time = "<", 0, 0.0
    interfaces: list[_Interface] = []
    while source.peek(1):
        header = source.take(8)
        if header.startswith(_SECTION):
            order, interfaces = _BYTE_ORDERS[source.peek(4)], []
        kind, size = struct.unpack(order + "II", header)
        body = source.take(size - 12)
        if source.take(4) != header[4:]:
            raise Damaged("the file is damaged: the two lengths of a pcapng block differ")
        if kind == _INTERFACE:
            interfaces.append(_interface(body, order))
        elif kind in _PACKET_HEADERS:
            index, high, low, captured, length = struct.unpack_from(order + _PACKET_HEADERS[kind], body)
            link = interfaces[index]
            number, time = number + 1, link.offset + (high << 32 | low) / link.ticks
            yield Frame(number, time, link.link_type, body[20 : 20 + captured], max(0, length - captured))
        elif kind == _SIMPLE_PACKET:
            (length,) = struct.unpack_from(order + "I", body)
            data = body[4 : 4 + min(length, interfaces[0].snap_length or length)]
            number += 1
            yield Frame(number, time, interfaces[0].link_type, data, length - len(data))
        elif kind in _NUMBERED_BLOCKS:
            number += 1


def _interface(body: bytes, order: str) -> _Interface:
    link_type, snap_length = struct.unpack_from(order + "H2xI", body)
    ticks, offset, at = 10**6, 0, 8
    while at < len(body):
        code, length = struct.unpack_from(order + "HH", body, at)
        if code == _RESOLUTION:
            ticks = (2 if body[at + 4] & 0x80 else 10) ** (body[at + 4] & 0x7F)
        elif code == _OFFSET:
            (offset,) = struct.unpack_from(order + "q", body, at + 4)
        at += 4 + length + -length % 4
    return _Interface(link_type, snap_length, ticks, offset)
