from ipaddress import IPv4Address

import pytest

from bgpsrte.wire.rd import format_rd, parse_rd, parse_route_target
from bgpsrte.wire.update import RouteTarget


@pytest.mark.parametrize(
    ("text", "packed"),
    [
        ("0:65000:4294967295", "0000fde8ffffffff"),
        ("1:192.0.2.1:7", "0001c00002010007"),
        ("2:65000:7", "00020000fde80007"),
        ("1f:0102030405ff", "001f0102030405ff"),
    ],
)
def test_yang_form_keeps_the_type(text, packed):
    assert parse_rd(text).hex() == packed
    assert format_rd(bytes.fromhex(packed)) == text


@pytest.mark.parametrize(("text", "kind"), [("65535:1", 0), ("192.0.2.1:1", 1), ("65536:1", 2)])
def test_short_form_takes_the_type_that_fits(text, kind):
    assert format_rd(parse_rd(text)) == f"{kind}:{text}"


def test_route_target_is_the_same_in_either_form():
    assert parse_route_target("2:65000:1") == parse_route_target("65000:1") == RouteTarget(65000, 1)
    assert parse_route_target("192.0.2.1:0") == RouteTarget(IPv4Address("192.0.2.1"), 0)


@pytest.mark.parametrize("parse", [parse_rd, parse_route_target])
@pytest.mark.parametrize(
    "text",
    ["", "1", "a:1", "-1:1", "65536:65536", "0:65536:1", "1:5:1", "0:1.1.1.1:1", "1.1.1.256:1", "3:1:1"],
)
def test_bad_text_is_refused_by_name(parse, text):
    with pytest.raises(ValueError, match=r"route (target|distinguisher)") as error:
        parse(text)
    assert text in str(error.value)
