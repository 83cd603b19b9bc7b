"""AS_PATH with two- and four-octet numbers (RFC 4271 4.3, RFC 6793, RFC 7606 7.2)."""

from struct import unpack_from

from bgpsrte.wire.reader import Malformed, pack_number
from bgpsrte.wire.update import AsPathSegment, AsPathSegmentType

AsPath = tuple[AsPathSegment, ...]

AS_TRANS = 23456
_TYPES = {kind.value: kind for kind in AsPathSegmentType}
_CONFEDERATION = (AsPathSegmentType.CONFED_SEQUENCE, AsPathSegmentType.CONFED_SET)


def decode_as_path(value: bytes, size: int) -> AsPath:
    segments = []
    at, end = 0, len(value)
    while at < end:
        if at + 2 > end or (stop := at + 2 + size * value[at + 1]) > end:
            raise Malformed("a segment overruns the attribute")
        if value[at] not in _TYPES:
            raise Malformed(f"segment type {value[at]} is unknown")
        numbers = unpack_from(f"!{value[at + 1]}{'I' if size == 4 else 'H'}", value, at + 2)
        if not numbers:
            raise Malformed("a segment is empty")
        if 0 in numbers:
            raise Malformed("AS 0 is reserved")  # RFC 7607 2
        segments.append(AsPathSegment(_TYPES[value[at]], numbers))
        at = stop
    return tuple(segments)


def encode_as_path(path: AsPath, size: int) -> bytes:
    value = b""
    for kind, numbers in path:
        if not 1 <= len(numbers) <= 255:
            raise ValueError(f"an AS_PATH segment holds 1 to 255 numbers, not {len(numbers)}")
        value += bytes([kind, len(numbers)])
        for number in numbers:
            wide = pack_number(number, 4, "AS number")
            value += wide if size == 4 else two_octet(number).to_bytes(2)
    return value


def two_octet(number: int) -> int:
    return number if number <= 0xFFFF else AS_TRANS


def without_confederation(path: AsPath) -> AsPath:
    return tuple(segment for segment in path if segment.type not in _CONFEDERATION)


def _length(path: AsPath) -> int:
    """RFC 4271 9.1.2.2, RFC 5065 5.3."""
    return sum(
        1 if kind is AsPathSegmentType.SET else len(numbers) for kind, numbers in without_confederation(path)
    )


def merge_as4_path(path: AsPath, as4_path: AsPath) -> AsPath:
    """RFC 6793 4.2.3: what old speakers prepended, then AS4_PATH."""
    missing = _length(path) - _length(as4_path)
    if missing < 0:
        return path
    head = []
    for segment in path:
        if segment.type not in _CONFEDERATION:
            if not missing:
                break
            if segment.type is AsPathSegmentType.SEQUENCE:
                segment = segment._replace(numbers=segment.numbers[:missing])
            missing -= _length((segment,))
        head.append(segment)
    return (*head, *without_confederation(as4_path))
