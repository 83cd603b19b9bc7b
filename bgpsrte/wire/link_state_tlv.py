"""The framing that BGP-LS NLRI and attributes share (RFC 9552 5.1)."""

from collections.abc import Container, Iterator
from enum import IntEnum
from struct import Struct

_HEADER = Struct("!HH")


class MalformedLinkState(ValueError):
    """A syntax error in the sense of RFC 9552 8.2.2."""


class Protocol(IntEnum):
    """The IGPs among the protocol IDs of RFC 9552 5.2."""

    ISIS_L1 = 1
    ISIS_L2 = 2
    OSPFV2 = 3
    OSPFV3 = 6


ISIS = (Protocol.ISIS_L1, Protocol.ISIS_L2)
OSPF = (Protocol.OSPFV2, Protocol.OSPFV3)


def number(octets: bytes) -> int:
    return int.from_bytes(octets, "big")


def walk(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each TLV's type and value."""
    offset = 0
    while offset < len(data):
        if len(data) - offset < _HEADER.size:
            raise MalformedLinkState("a TLV header is cut short")
        code, length = _HEADER.unpack_from(data, offset)
        offset += _HEADER.size + length
        if offset > len(data):
            raise MalformedLinkState(f"TLV {code} of length {length} overruns its container")
        yield code, data[offset - length : offset]


def at_least(minimum: int, step: int = 1) -> range:
    return range(minimum, 2**16, step)


class Tlvs:
    """A run of TLVs, those of known types checked against the lengths that they may have."""

    def __init__(self, data: bytes, lengths: dict[int, Container[int]]) -> None:
        self._values: dict[int, list[bytes]] = {}
        for code, value in walk(data):
            if code in lengths and len(value) not in lengths[code]:
                raise MalformedLinkState(f"TLV {code} cannot have length {len(value)}")
            self._values.setdefault(code, []).append(value)

    def __contains__(self, code: int) -> bool:
        return code in self._values

    def all(self, *codes: int) -> list[bytes]:
        return [value for code in codes for value in self._values.get(code, ())]

    def first(self, code: int) -> bytes:
        """Empty when the TLV is absent."""
        return self._values[code][0] if code in self._values else b""

    def number(self, code: int) -> int | None:
        return number(self._values[code][0]) if code in self._values else None
