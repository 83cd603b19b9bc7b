import pytest

from bgpsrte.wire.family import Family
from bgpsrte.wire.message import MessageType, decode_route_refresh, describe_notification, frame
from tests.support.octets import counted, octets


def test_header_counts_itself():
    assert frame(MessageType.UPDATE, bytes(4)) == octets("ff" * 16, "0017 02 00000000")


def test_message_ends_at_65535_octets():
    assert len(frame(MessageType.UPDATE, bytes(65516))) == 65535
    with pytest.raises(ValueError, match="65536 octets"):
        frame(MessageType.UPDATE, bytes(65517))


@pytest.mark.parametrize(
    ("body", "text"),
    [
        (octets("0400"), "hold timer expired (4/0)"),
        (octets("0202 fde8"), "OPEN message error, bad peer AS (2/2): 0xfde8"),
        (octets("0300", b"too long"), 'UPDATE message error (3/0): "too long"'),
        (
            octets("0602", counted(1, b"bye\x1b[2J\n")),
            'cease, administrative shutdown (6/2): "bye\\x1b[2J\\n"',
        ),
        (octets("6301"), "unknown error (99/1)"),
        (octets("06"), "NOTIFICATION without an error code"),
    ],
)
def test_notification_becomes_one_printable_line(body, text):
    assert describe_notification(body) == text


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("0001 00 01", (Family.IPV4_UNICAST, 0)),
        ("0002 02 49", (Family.IPV6_SR_POLICY, 2)),
        ("0019 00 46", None),
        ("0001 01", None),
        ("0001 01 01 00", None),
    ],
)
def test_route_refresh_gives_family_and_subtype(body, expected):
    assert decode_route_refresh(octets(body)) == expected
