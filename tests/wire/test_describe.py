import pytest

from bgpsrte.wire.describe import describe_message
from bgpsrte.wire.message import MessageType
from bgpsrte.wire.update import Negotiated
from tests.support import link_state
from tests.support.octets import (
    AS_PATH,
    ORIGIN,
    POLICY_REACH,
    PREFIX,
    attribute,
    octets,
    policy,
    route,
    segment_list,
    sub_tlv,
    tunnel,
    unreach,
    update,
)


def described(body, kind=MessageType.UPDATE):
    return describe_message(kind, body, Negotiated())


def test_policy_is_shown_in_the_rfcs_names_with_its_name_escaped():
    sub_tlvs = sub_tlv(14, "000003"), segment_list("0106 8000 03e810ff"), sub_tlv(130, "00", b"a\x1b\xff")
    body = update(POLICY_REACH, ORIGIN, AS_PATH, attribute(0xC0, 8, "ffffff02"), tunnel(*sub_tlvs))
    assert described(body) == {
        "type": "update",
        "announced": [
            {
                "family": "ipv4-sr-policy",
                "nlri": [{"distinguisher": 1, "color": 100, "endpoint": "10.0.0.1"}],
                "next-hop": "192.0.2.1",
                "attributes": {
                    "origin": "igp",
                    "communities": ["no-advertise"],
                    "sr-policy": {
                        "enlp": "both",
                        "segment-lists": [{"segments": [{"type": "A", "sid": 16001, "verify": True}]}],
                        "policy-name": "a\\x1b\\xff",
                    },
                },
            }
        ],
    }


def test_route_is_shown_with_its_communities():
    body = route(
        attribute(0xC0, 8, "ffffff02 fde80001"), attribute(0xC0, 16, "030b400000000007 0002fde800000001")
    )
    [announced] = described(body)["announced"]
    assert announced["nlri"] == ["198.51.100.0/24"]
    assert announced["attributes"] == {
        "origin": "igp",
        "communities": ["no-advertise", "65000:1"],
        "colors": [{"value": 7, "color-only": 1}],
        "route-targets": ["65000:1"],
    }


def test_refused_policy_still_shows_what_is_readable():
    shown = described(policy(sub_tlv(15, "00"), sub_tlv(12, "0000 00000000")))
    [announced], [refusal] = shown["announced"], shown["refusals"]
    assert announced["treated-as-withdrawn"]
    assert announced["attributes"]["sr-policy"] == {"preference": 0}
    assert (refusal["action"], refusal["cause"]) == ("treat-as-withdraw", "malformed-tunnel-encapsulation")


@pytest.mark.parametrize(
    ("community", "actions"),
    [
        (b"", ["treat-as-withdraw"]),
        (attribute(0xC0, 16, "0002 fde8 00000001"), ["treat-as-withdraw"]),
        (attribute(0xC0, 16, "0102 c0000201 0000"), []),
    ],
    ids=["neither", "AS-format target", "IPv4-format target"],
)
def test_policy_needs_an_ipv4_route_target_or_no_advertise(community, actions):  # RFC 9830 4.2.1
    shown = described(update(POLICY_REACH, ORIGIN, AS_PATH, community, tunnel()))
    assert [refusal["action"] for refusal in shown.get("refusals", [])] == actions
    assert ("treated-as-withdrawn" in shown["announced"][0]) == bool(actions)


def test_no_next_hop_is_invented_for_a_route_that_lacks_one():
    assert "next-hop" not in described(update(ORIGIN, AS_PATH, nlri=PREFIX))["announced"][0]


def test_withdrawal_and_end_of_rib_are_shown():
    assert described(update(unreach("0001 80", "70 800000 0000fde800000001 c63364")))["withdrawn"] == [
        {"family": "ipv4-vpn", "rd": "0:65000:1", "nlri": ["198.51.100.0/24"]}
    ]
    assert described(update()) == {"type": "update", "end-of-rib": "ipv4-unicast"}


def test_other_messages_are_shown_or_say_why_not():
    assert described(octets("04 fde8 005a 0a000001 00"), MessageType.OPEN) == {
        "type": "open",
        "asn": 65000,
        "hold-time": 90,
        "router-id": "10.0.0.1",
        "families": ["ipv4-unicast"],
    }
    assert "version" in described(b"\x03", MessageType.OPEN)["error"]
    assert described(b"", MessageType.KEEPALIVE) == {"type": "keepalive"}
    assert described(octets("0400"), MessageType.NOTIFICATION)["notification"] == "hold timer expired (4/0)"
    assert described(octets("0001 01 49"), MessageType.ROUTE_REFRESH)["subtype"] == "begin"


def test_an_empty_link_state_attribute_is_left_out():
    [announced] = described(link_state.announcement(link_state.nlri(1), b""))["announced"]
    assert announced["attributes"] == {"origin": "igp", "local-pref": 100}
