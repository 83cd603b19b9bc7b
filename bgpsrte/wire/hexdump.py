"""BGP messages from hex as people paste it."""

import re
from contextlib import suppress

from bgpsrte.wire.message import HEADER_LENGTH, MARKER, MAX_EXTENDED_LENGTH, MessageType

_WORD = re.compile(r"[^\s:,;\-\"'`\[\](){}\ufeff]+")
_PIECE = re.compile(r"(?:0x|\\x)?((?:(?!0x)[0-9a-f])+)", re.IGNORECASE)
# A comment, a backslash that continues the line, and the b of Python's b'\xff'.
_NOISE = re.compile(r"(?<!\S)(?:#|//).*|\\\s*$|^\s*b(?=['\"]\\x)")
# A line of tcpdump -X, xxd, hexdump -C, od or Wireshark: an offset, up to 16 octets, perhaps also as text.
_DUMP_LINE = re.compile(r"\s*(?:0x)?([0-9a-f]{4,8})(?::\s+|\s{2,}|\s(?=[0-9a-f]{2}\b))(.*)", re.IGNORECASE)
_DUMP_OCTETS = re.compile(
    r"(?:[0-9a-f]{2} ){8} (?:[0-9a-f]{2} ?){1,8}|(?:[0-9a-f]{2} ?){1,16}", re.IGNORECASE
)
_TYPES = frozenset(MessageType)
_IP_AND_TCP = 40
"""The fewest octets that a packet has before its messages."""


def parse_hex(text: str) -> list[tuple[MessageType, bytes]]:
    """Each message's type and body. Without a header, the hex is the body of one UPDATE.

    It may also be a whole packet that ends with whole messages.
    """
    lines = text.splitlines()
    data = _dump(lines) or _octets(lines)
    if not data:
        raise ValueError("there are no hex digits")
    if data.startswith(MARKER[:4]):
        return _messages(data)
    # Some logs print the header without its marker. An UPDATE's withdrawn routes are never that long.
    if len(data) >= 3 and int.from_bytes(data[:2]) == len(MARKER) + len(data) and data[2] in _TYPES:
        return _messages(MARKER + data)
    # Counted from its end, since a TCP option may also end in ff.
    if marker := re.compile(b"\xff{16,}").search(data, _IP_AND_TCP):
        with suppress(ValueError):
            return _messages(data[marker.end() - len(MARKER) :])
    if HEADER_LENGTH + len(data) > MAX_EXTENDED_LENGTH:
        raise ValueError(f"there is no header, and {len(data)} octets are too many for one UPDATE")
    return [(MessageType.UPDATE, data)]


def _dump(lines: list[str]) -> bytes | None:
    """The octets, if each line opens with an offset that counts those before it."""
    data = bytearray()
    start = None
    rows = [line for line in lines if line.strip()]
    if len(rows) > 2 and re.fullmatch(r"[0-9a-f]{6,8}", rows[-1]):
        rows.pop()  # hexdump and od end with the length.
    for row in rows:
        line = _DUMP_LINE.fullmatch(row)
        octets = line and _DUMP_OCTETS.match(line[2])
        if not line or not octets:
            return None
        offset = int(line[1], 16)
        if start is None or offset == 0:  # Part of a dump, or one dump after another.
            start = offset - len(data)
        if offset != start + len(data):
            return None
        data += bytes.fromhex(octets[0])
    return bytes(data) if len(rows) > 1 else None


def _octets(lines: list[str]) -> bytes:
    digits = []
    first_odd = ""
    lines = [_NOISE.sub(lambda noise: " " * len(noise[0]), line) for line in lines]
    unpadded = _lacks_leading_zeros(lines)
    for number, line in enumerate(lines, 1):
        for word in _WORD.finditer(line):
            at = word.start()
            while at < word.end():
                piece = _PIECE.match(line, at, word.end())
                if not piece:
                    at += line[at] == "0"  # The x of a 0x that no digit follows.
                    raise ValueError(f"line {number}, column {at + 1}: {line[at]!a} is not a hex digit")
                # 0x5 is one octet, as C and Go print them.
                digits.append(piece[1].zfill(2) if unpadded or piece.start(1) > at else piece[1])
                if len(digits[-1]) % 2 and not first_odd:
                    first_odd = f"line {number}, column {at + 1}"
                at = piece.end()
    joined = "".join(digits)
    if len(joined) % 2:
        raise ValueError(f"{first_odd}: an odd number of hex digits starts here ({len(joined)} in all)")
    return bytes.fromhex(joined)


def _lacks_leading_zeros(lines: list[str]) -> bool:
    """As in ff:0:13:4. A lone digit at the edge of a line may just be half of an octet."""
    rows = [_WORD.findall(line) for line in lines]
    octets = all(len(word) <= 2 for row in rows for word in row)
    return octets and any(len(word) == 1 for row in rows for word in row[1:-1])


def _messages(data: bytes) -> list[tuple[MessageType, bytes]]:
    messages: list[tuple[MessageType, bytes]] = []
    at = 0
    while at < len(data):
        where = f"message {len(messages) + 1}, at octet {at}"
        header = data[at : at + HEADER_LENGTH]
        if not MARKER.startswith(header[: len(MARKER)]):
            raise ValueError(f"{where}: the marker is not 16 octets of ff")
        if len(header) < HEADER_LENGTH:
            raise ValueError(f"{where}: the header is cut short after {len(header)} octets")
        length, kind = int.from_bytes(header[-3:-1]), header[-1]
        if length < HEADER_LENGTH:
            raise ValueError(f"{where}: length {length} is less than the header's {HEADER_LENGTH}")
        if at + length > len(data):
            raise ValueError(f"{where}: the header says {length} octets, {len(data) - at} are there")
        if kind not in _TYPES:
            raise ValueError(f"{where}: message type {kind} is unknown")
        messages.append((MessageType(kind), data[at + HEADER_LENGTH : at + length]))
        at += length
    return messages
