import pickle
from ipaddress import ip_address, ip_network

import pytest

from bgpsrte.wire.decoder import UpdateDecoder
from bgpsrte.wire.family import Family, pack_prefix, unpack_address
from bgpsrte.wire.sr_policy import PolicyNlri
from bgpsrte.wire.update import Action, Cause, IneligibleCause, Negotiated, Withdrawal
from tests.support.octets import (
    AS_PATH,
    NEXT_HOP,
    ORIGIN,
    POLICY_NLRI,
    PREFIX,
    accepted,
    address,
    attribute,
    decode,
    octets,
    reach,
    refused,
    tunnel,
    unreach,
    update,
)

V4, V6, LINK_LOCAL = address("192.0.2.1"), address("2001:db8::1"), address("fe80::1")
RD, ZERO_RD = octets("0000 fde8 00000001"), bytes(8)
POLICY = PolicyNlri(1, 100, ip_address("10.0.0.1"))
POLICY_6 = octets("c0 00000002 000000c8", V6)
VPN_NLRI = octets("70 000641", RD, "c63364")
NODE = octets("0001 0003 aabbcc")


def announcing(family, next_hop, *nlri):
    return update(reach(family, next_hop, *nlri), ORIGIN, AS_PATH, tunnel())


def routes(body, **negotiated):
    result = decode(body, **negotiated)
    assert not result.refusals
    return [(route.path_id, route.rd, route.labels, list(nlri)) for route, nlri in result.announced]


def test_update_may_hold_several_policies():
    body = announcing("0001 49", V4, POLICY_NLRI, "60 ffffffff 00000000 00000000")
    assert routes(body) == [(0, None, (), [POLICY, PolicyNlri(2**32 - 1, 0, ip_address("0.0.0.0"))])]


def test_ipv6_policy_has_192_bits():
    assert routes(announcing("0002 49", V6, POLICY_6))[0][3] == [PolicyNlri(2, 200, ip_address(V6))]


def test_withdrawal_names_the_policy_that_was_announced():
    result = decode(update(unreach("0001 49", POLICY_NLRI)))
    assert result.withdrawn == [(Withdrawal(Family.IPV4_SR_POLICY), [POLICY])]
    assert (result.end_of_rib, list(result.refusals)) == (None, [])


@pytest.mark.parametrize("bad", [POLICY_6, "40 00000001 00000064"])
def test_policy_of_a_wrong_length_is_stepped_over_and_its_neighbours_are_withdrawn(bad):
    body = announcing("0001 49", V4, bad, POLICY_NLRI)
    assert refused(body, Action.TREAT_AS_WITHDRAW).cause is Cause.MALFORMED_NLRI
    assert decode(body).withdrawn == [(Withdrawal(Family.IPV4_SR_POLICY), [POLICY])]


def test_bad_policy_in_a_withdrawal_does_not_save_the_others():
    body = update(unreach("0001 49", POLICY_6, POLICY_NLRI))
    refused(body, Action.TREAT_AS_WITHDRAW)
    assert decode(body).withdrawn == [(Withdrawal(Family.IPV4_SR_POLICY), [POLICY])]


@pytest.mark.parametrize(
    ("family", "body"),
    [
        (Family.IPV4_SR_POLICY, announcing("0001 49", V4, POLICY_NLRI[:-1])),
        (Family.IPV4_UNICAST, update(ORIGIN, AS_PATH, NEXT_HOP, nlri="21 0a00000100")),
        (Family.IPV4_UNICAST, update(ORIGIN, AS_PATH, NEXT_HOP, nlri="18 c63364 18 0a00")),
        (Family.IPV4_UNICAST, update(withdrawn="18 0a")),
        (Family.IPV6_UNICAST, announcing("0002 01", V6, "81", bytes(17))),
        (Family.IPV4_LABELED, announcing("0001 04", V4, "10 0006")),
        (Family.IPV4_VPN, announcing("0001 80", ZERO_RD + V4, "50 000641", bytes(7))),
        (Family.LINK_STATE, announcing("4004 47", V4, NODE, "0002 0009 00")),
    ],
)
def test_unparsable_nlri_disables_the_family_or_resets_a_session_with_no_other(family, body):
    refusal = refused(body, Action.DISABLE_FAMILY)
    assert (refusal.family, refusal.cause) == (family, Cause.MALFORMED_NLRI)
    refused(body, Action.RESET_SESSION, families=frozenset({family}))


@pytest.mark.parametrize(("family", "longest"), [("0001 01", 32), ("0002 01", 128)])
def test_host_bits_are_cleared_at_every_prefix_length(family, longest):
    ones = b"\xff" * (longest // 8)
    for bits in range(longest + 1):
        clean = pack_prefix(ip_network((ones, bits), strict=False))
        dirty = bytes([bits]) + ones[: (bits + 7) // 8]
        for sent in (clean, dirty):
            assert routes(announcing(family, V6, sent, PREFIX))[0][3] == [clean, PREFIX]


def test_add_path_groups_neighbours_by_identifier():
    body = update(ORIGIN, AS_PATH, NEXT_HOP, nlri="00000001 080a  00000001 080b  00000002 080a")
    assert routes(body, add_path=frozenset(Family)) == [
        (1, None, (), [b"\x08\x0a", b"\x08\x0b"]),
        (2, None, (), [b"\x08\x0a"]),
    ]


def test_add_path_applies_to_policies_and_only_to_its_own_family():
    add_path = frozenset({Family.IPV4_SR_POLICY})
    body = update(unreach("0001 49", "00000009", POLICY_NLRI), withdrawn=PREFIX)
    assert decode(body, add_path=add_path).withdrawn == [
        (Withdrawal(Family.IPV4_UNICAST), [PREFIX]),
        (Withdrawal(Family.IPV4_SR_POLICY, 9), [POLICY]),
    ]


def test_vpn_routes_share_an_advertisement_while_label_and_rd_stay():
    body = announcing("0001 80", ZERO_RD + V4, VPN_NLRI, "58 000641", RD, "60 000651", RD, "0a")
    assert routes(body) == [(0, RD, (100,), [PREFIX, b"\0"]), (0, RD, (101,), [b"\x08\x0a"])]


def test_label_stack_runs_to_the_bottom_of_stack_bit():
    assert routes(announcing("0001 04", V4, "48 000640 000c81 c63364")) == [(0, None, (100, 200), [PREFIX])]


def test_lone_label_needs_no_bottom_of_stack_bit():
    assert routes(announcing("0001 04", V4, "30 000640 c63364")) == [(0, None, (100,), [PREFIX])]


# Label 100 and 198.51.101.0/25, or labels 100 and 811830 and 0.0.0.0/1.
EITHER = "31 000640 c63365 00"
ONE_LABEL, STACK = ((100,), [octets("19 c6336500")]), ((100, 0xC6336), [octets("01 00")])
MULTIPLE_LABELS = {"multiple_labels": frozenset({Family.IPV4_LABELED})}


def test_one_label_goes_before_a_stack_with_one_warning_that_names_the_setting():
    decoder = UpdateDecoder(Negotiated())
    first, second = (decoder.decode(announcing("0001 04", V4, EITHER)) for _ in range(2))
    for result in (first, second):
        assert [(route.labels, nlri) for route, nlri in result.announced] == [ONE_LABEL]
    [warning] = first.refusals
    assert (warning.action, warning.cause) == (Action.WARN, Cause.AMBIGUOUS_LABELS)
    assert "label-stacks" in warning.detail
    assert not second.refusals


@pytest.mark.parametrize("asked", [{"label_stacks": True}, MULTIPLE_LABELS])
def test_capability_or_setting_makes_it_a_stack(asked):
    assert routes(announcing("0001 04", V4, EITHER), **asked) == [(0, None, *STACK)]


@pytest.mark.parametrize(
    ("asked", "read"),
    [
        ({}, ONE_LABEL),
        (MULTIPLE_LABELS, ONE_LABEL),
        ({"label_stacks": True}, STACK),
    ],
)
def test_withdrawal_has_one_label_field_unless_the_setting_says_otherwise(asked, read):
    assert decode(update(unreach("0001 04", EITHER)), **asked).withdrawn[0][1] == read[1]


def test_vpn_stack_is_read_where_one_label_would_leave_no_known_rd():
    body = announcing("0002 80", ZERO_RD + V6, "88 000640 000c81", RD, "c63364")
    assert routes(body) == [(0, RD, (100, 200), [PREFIX])]


@pytest.mark.parametrize(
    "next_hop", ["0.0.0.0", "224.0.0.5", "255.255.255.255", "::", "ff02::1", "::ffff:0.0.0.0"]
)
@pytest.mark.parametrize(("safi", "nlri"), [("01", PREFIX), ("04", "30 000641 c63364"), ("80", VPN_NLRI)])
def test_route_whose_next_hop_is_no_host_is_withdrawn(safi, nlri, next_hop):
    body = announcing(f"0001 {safi}", ZERO_RD * (safi == "80") + address(next_hop), nlri)
    assert refused(body, Action.TREAT_AS_WITHDRAW).cause is Cause.MALFORMED_NEXT_HOP
    assert decode(body).withdrawn[0][1] == [PREFIX]
    assert accepted(body, monitored=True).ineligible.cause is IneligibleCause.NO_NEXT_HOP


def test_policy_needs_no_usable_next_hop():
    assert routes(announcing("0001 49", bytes(4), POLICY_NLRI)) == [(0, None, (), [POLICY])]


@pytest.mark.parametrize("field", ["70 800000", "70 000000", "70 000641", "88 000640 000c81"])
def test_label_field_of_a_withdrawal_is_ignored(field):
    result = decode(update(unreach("0001 80", field, RD, "c63364")))
    assert result.withdrawn == [(Withdrawal(Family.IPV4_VPN, 0, RD), [PREFIX])]


def test_link_state_nlri_are_split_and_their_attribute_is_passed_raw():
    body = update(reach("4004 47", V4, NODE, "0063 0000"), ORIGIN, AS_PATH, attribute(0x80, 29, "ff"))
    assert routes(body) == [(0, None, (), [NODE, octets("0063 0000")])]
    assert accepted(body).attributes.link_state == b"\xff"


@pytest.mark.parametrize(
    ("family", "nlri", "next_hop", "expected"),
    [
        ("0001 49", POLICY_NLRI, V6, V6),
        ("0001 49", POLICY_NLRI, V6 + LINK_LOCAL, V6),
        ("0002 49", POLICY_6, V4, V4),
        ("0001 01", PREFIX, V6, V6),
        ("0002 01", PREFIX, V6 + LINK_LOCAL, V6),
        ("0002 01", PREFIX, bytes(16) + LINK_LOCAL, LINK_LOCAL),
        ("0002 04", "30 000641 c63364", address("::ffff:192.0.2.1"), V4),
        ("0001 80", VPN_NLRI, ZERO_RD + V6, V6),
        ("0001 80", VPN_NLRI, V6, V6),
        ("0001 80", VPN_NLRI, V6 + LINK_LOCAL, V6),
        ("0002 80", VPN_NLRI, ZERO_RD + V6 + ZERO_RD + LINK_LOCAL, V6),
        ("0002 80", VPN_NLRI, ZERO_RD + address("::ffff:192.0.2.1"), V4),
    ],
)
def test_next_hop_is_read_by_its_length(family, nlri, next_hop, expected):
    assert accepted(announcing(family, next_hop, nlri)).next_hop == ip_address(expected)


@pytest.mark.parametrize(
    ("family", "nlri", "length"),
    [
        ("0001 49", POLICY_NLRI, 0),
        ("0001 49", POLICY_NLRI, 12),
        ("0002 01", PREFIX, 4),
        ("0001 80", VPN_NLRI, 4),
    ],
)
def test_unexpected_next_hop_length_disables_the_family(family, nlri, length):
    refusal = refused(announcing(family, bytes(length), nlri), Action.DISABLE_FAMILY)
    assert refusal.cause is Cause.MALFORMED_NEXT_HOP
    assert refusal.nlri


@pytest.mark.parametrize("text", ["192.0.2.1", "2001:db8::1"])
def test_a_decoded_address_stands_in_for_the_standard_one(text):
    standard = ip_address(text)
    decoded = unpack_address(standard.packed)
    for each in (decoded, decoded + 1 - 1, pickle.loads(pickle.dumps(decoded))):
        assert isinstance(each, type(standard)) and repr(each) == repr(standard)
        assert {standard: "found"}[each] == "found" and standard - 1 < each < standard + 1
