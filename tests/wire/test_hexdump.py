import pytest

from bgpsrte.wire.hexdump import parse_hex
from bgpsrte.wire.message import MessageType

BODY = bytes.fromhex("00000007900f0003000149")
MESSAGE = b"\xff" * 16 + b"\x00\x1e\x02" + BODY
KEEPALIVE = "ff" * 16 + "001304"


@pytest.mark.parametrize(
    "text",
    [
        MESSAGE.hex(),
        MESSAGE.hex(" ").upper(),
        MESSAGE.hex(":"),
        f"\ufeff0X{MESSAGE.hex()}\r\n",
        ", ".join(hex(octet) for octet in MESSAGE),
        "".join(f"\\x{octet:02x}" for octet in MESSAGE),
        f"{MESSAGE.hex()[:33]}\n  {MESSAGE.hex()[33:]}\n",
        BODY.hex(" ", 2),
        MESSAGE[16:].hex(),
        "00000000: ffff ffff ffff ffff ffff ffff ffff ffff  ................\n"
        "00000010: 001e 0200 0000 0790 0f00 0300 0149       .............I\n",
        "00000000  ff ff ff ff ff ff ff ff  ff ff ff ff ff ff ff ff  |................|\n"
        "00000010  00 1e 02 00 00 00 07 90  0f 00 03 00 01 49        |.............I|\n0000001e\n",
        "0000   ff ff ff ff ff ff ff ff ff ff ff ff ff ff ff ff\n"
        "0010   00 1e 02 00 00 00 07 90 0f 00 03 00 01 49",
        "0042   ff ff ff ff ff ff ff ff ff ff ff ff ff ff ff ff\n"
        "0052   00 1e 02 00 00 00 07 90 0f 00 03 00 01 49",
        "000000 ff ff ff ff ff ff ff ff ff ff ff ff ff ff ff ff\n"
        "000010 00 1e 02 00 00 00 07 90 0f 00 03 00 01 49\n00001e\n",
        "\t0x0000:  4500 0046 0001 4000 4006 b64a c000 0264  E..F..@.@..J...d\n"
        "\t0x0010:  c000 0201 abb3 00b3 0000 0001 0000 0001  ................\n"
        "\t0x0020:  5018 ffff 0000 0000 ffff ffff ffff ffff  P...............\n"
        "\t0x0030:  ffff ffff ffff ffff 001e 0200 0000 0790  ................\n"
        "\t0x0040:  0f00 0300 0149                           .....I\n",
        "0:0:0:7:90:f:0:3:0:1:49",
        f"# End-of-RIB\n{MESSAGE[:16].hex()} \\\n{MESSAGE[16:].hex()}  // 30 octets",
        "b'" + "".join(f"\\x{octet:02x}" for octet in MESSAGE) + "'",
    ],
)
def test_hex_is_read_as_people_paste_it(text):
    assert parse_hex(text) == [(MessageType.UPDATE, BODY)]


def test_several_messages_are_told_apart_by_their_headers():
    assert parse_hex(f"{KEEPALIVE}\n{MESSAGE.hex()}") == [
        (MessageType.KEEPALIVE, b""),
        (MessageType.UPDATE, BODY),
    ]


def test_one_dump_may_follow_another():
    dump = "0000   ff ff ff ff ff ff ff ff ff ff ff ff ff ff ff ff\n0010   00 13 04\n"
    assert parse_hex(dump * 2) == [(MessageType.KEEPALIVE, b"")] * 2


def test_hex_without_a_header_is_no_longer_than_an_update_can_be():
    assert parse_hex("00" * 65516) == [(MessageType.UPDATE, bytes(65516))]
    with pytest.raises(ValueError, match="65517 octets are too many"):
        parse_hex("00" * 65517)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "no hex digits"),
        ("00 00\n00 0g", "line 2, column 5: 'g' is not a hex digit"),
        ("0x", "column 2: 'x'"),
        ("00\x1b", r"column 3: '\\x1b'"),
        ("00 000 00", "line 1, column 4: an odd number"),
        (MESSAGE[:-1].hex(), "message 1, at octet 0: the header says 30 octets, 29 are there"),
        (MESSAGE[1:].hex(), "the marker is not 16 octets"),
        (KEEPALIVE + "ffff", "message 2, at octet 19: the header is cut short"),
        ("ff" * 16 + "000004", "length 0"),
        ("ff" * 16 + "001309", "type 9"),
    ],
)
def test_bad_hex_is_refused_with_its_position(text, message):
    with pytest.raises(ValueError, match=message):
        parse_hex(text)
