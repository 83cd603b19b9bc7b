"""Hex as people paste it. The input is also taken as an UPDATE, which must survive every spelling."""

from bgpsrte.wire.hexdump import parse_hex
from bgpsrte.wire.message import MessageType, frame
from fuzz.oracles import check_printable
from tests.support.captures import KEEPALIVE, SHUTDOWN, route


def _rows(octets):
    return [(at, octets[at : at + 16]) for at in range(0, len(octets), 16)]


def _text(row):
    return "".join(chr(octet) if 32 <= octet < 127 else "." for octet in row)


def _spellings(octets):
    yield octets.hex()
    yield octets.hex(":").upper()
    yield "{" + ", ".join(map(hex, octets)) + "}"
    yield "".join(f"\\x{octet:02x}" for octet in octets)
    rows = _rows(octets)
    # xxd, tcpdump -X, Wireshark and hexdump -C.
    yield "\n".join(f"{at:08x}: {row.hex(' ', -2):39}  {_text(row)}" for at, row in rows)
    yield "\n".join(f"\t0x{at:04x}:  {row.hex(' ', -2):39}  {_text(row)}" for at, row in rows)
    yield "\n".join(f"{at:04x}   {row.hex(' '):47}   {_text(row)}" for at, row in rows)
    halves = (f"{at:08x}  {row[:8].hex(' '):23}  {row[8:].hex(' '):23}  |{_text(row)}|\n" for at, row in rows)
    yield f"{''.join(halves)}{len(octets):08x}\n"


def seeds():
    update = route("10.0.0.0/24")
    for octets in (KEEPALIVE + SHUTDOWN, update, update[16:], update[19:]):
        yield from (text.encode() for text in _spellings(octets))


def check(data):
    try:
        messages = parse_hex(data.decode(errors="surrogateescape"))
    except ValueError as error:
        # Ours, which say what is wrong, rather than one that escaped from `int` or `fromhex`.
        assert str(error).startswith(("line ", "message ", "there "))
        check_printable(str(error))
    else:
        assert parse_hex("".join(frame(*message).hex() for message in messages)) == messages
    body = data[:32]
    for text in _spellings(frame(MessageType.UPDATE, body)):
        assert parse_hex(text) == [(MessageType.UPDATE, body)], text
