from ipaddress import IPv4Address, IPv6Address

import pytest

from bgpsrte.wire.update import NO_ADVERTISE, Action, Cause, Color, PathAttributes, RouteTarget
from tests.support.octets import (
    AS_PATH,
    NEXT_HOP,
    ORIGIN,
    PREFIX,
    accepted,
    address,
    attribute,
    decode,
    reach,
    refused,
    route,
    update,
)


def attributes(*given, **negotiated):
    return accepted(route(*given), **negotiated).attributes


def test_attributes_of_best_path_selection_are_read():
    assert attributes(
        attribute(0x40, 1, "02"),
        attribute(0x40, 2, "0202 0000fde8 00010000  0101 00000007"),
        attribute(0x80, 4, "00000005"),
        attribute(0x40, 5, "000000c8"),
        attribute(0xC0, 8, "ffffff02 fde80001"),
        attribute(0x80, 9, "0a000009"),
        attribute(0x80, 10, "0a000001 0a000002"),
    ) == PathAttributes(
        origin=2,
        as_path=((2, (65000, 65536)), (1, (7,))),
        med=5,
        local_pref=200,
        originator_id=IPv4Address("10.0.0.9"),
        cluster_list=(IPv4Address("10.0.0.1"), IPv4Address("10.0.0.2")),
        communities=(NO_ADVERTISE, 0xFDE80001),
    )


def test_every_colour_is_kept_with_its_co_bits():
    found = attributes(
        attribute(0xC0, 16, "030b3fff00000001 030b400000000003 030b8000ffffffff 030bc00000000002")
    )
    assert found.colors == (Color(1, 0), Color(3, 1), Color(2**32 - 1, 2), Color(2, 3))


def test_route_targets_come_in_three_forms():
    found = attributes(
        attribute(0xC0, 16, "0002fde800010000 0102c00002010007 0202000100000009 4002fde800000001")
    )
    assert found.route_targets == (
        RouteTarget(65000, 65536),
        RouteTarget(IPv4Address("192.0.2.1"), 7),
        RouteTarget(65536, 9),
    )


def test_route_origin_is_the_first_that_holds_an_address():
    ipv4 = attribute(0xC0, 16, "0003fde800000001 01030a0000010000 01030a0000020000")
    ipv6 = attribute(0xC0, 25, "0003", address("2001:db8::1"), "0000")
    assert attributes(ipv6, ipv4).route_origin == IPv4Address("10.0.0.1")
    assert attributes(ipv6).route_origin == IPv6Address("2001:db8::1")


@pytest.mark.parametrize(
    ("flags", "code", "value", "name"),
    [
        (0x40, 1, "03", "ORIGIN"),
        (0x40, 1, "0000", "ORIGIN"),
        (0x40, 2, "0501 00000001", "AS_PATH"),
        (0x40, 2, "0202 00000001", "AS_PATH"),
        (0x40, 2, "0201 00000001 02", "AS_PATH"),
        (0x40, 2, "0200", "AS_PATH"),
        (0x40, 2, "0201 00000000", "AS_PATH"),
        (0x40, 3, "c00002", "NEXT_HOP"),
        (0x40, 3, "e0000001", "NEXT_HOP"),
        (0x40, 3, "00000000", "NEXT_HOP"),
        (0x80, 4, "0001", "MULTI_EXIT_DISC"),
        (0x40, 5, "0001", "LOCAL_PREF"),
        (0xC0, 8, "", "COMMUNITIES"),
        (0xC0, 8, "000102", "COMMUNITIES"),
        (0x80, 9, "0a0000", "ORIGINATOR_ID"),
        (0x80, 10, "", "CLUSTER_LIST"),
        (0x80, 10, "0a00000101", "CLUSTER_LIST"),
        (0xC0, 16, "", "EXTENDED_COMMUNITIES"),
        (0xC0, 16, "030b0000", "EXTENDED_COMMUNITIES"),
        (0xC0, 25, "0003", "IPV6_EXTENDED_COMMUNITIES"),
        (0xC0, 32, "00000001", "LARGE_COMMUNITIES"),
    ],
)
def test_malformed_attribute_withdraws_the_route(flags, code, value, name):
    body = route(attribute(flags, code, value))
    refusal = refused(body, Action.TREAT_AS_WITHDRAW)
    assert str(refusal).startswith(f"ipv4-unicast 198.51.100.0/24: {name}: ")
    assert [nlri for _, nlri in decode(body).withdrawn] == [[PREFIX]]


@pytest.mark.parametrize(
    ("flags", "code", "value"),
    [(0xC0, 1, "00"), (0x00, 2, ""), (0xC0, 4, "00000001"), (0x80, 8, "00000001"), (0x40, 16, "00" * 8)],
)
def test_wrong_optional_or_transitive_bit_withdraws_the_route(flags, code, value):
    assert "flags" in refused(route(attribute(flags, code, value)), Action.TREAT_AS_WITHDRAW).detail


def test_partial_and_extended_length_bits_are_no_fault():
    assert attributes(attribute(0xF0, 8, "00000001")).communities == (1,)


@pytest.mark.parametrize(
    ("present", "name"),
    [((AS_PATH, NEXT_HOP), "ORIGIN"), ((ORIGIN, NEXT_HOP), "AS_PATH"), ((ORIGIN, AS_PATH), "NEXT_HOP")],
)
def test_missing_mandatory_attribute_withdraws_the_route(present, name):
    refusal = refused(update(*present, nlri=PREFIX), Action.TREAT_AS_WITHDRAW)
    assert (refusal.cause, refusal.detail) == (Cause.MISSING_ATTRIBUTE, f"{name} is missing")


def test_next_hop_attribute_is_ignored_beside_mp_reach():
    body = update(reach("0001 01", "0a000001", PREFIX), ORIGIN, AS_PATH, attribute(0x40, 3, "00"))
    assert accepted(body).next_hop == IPv4Address("10.0.0.1")


@pytest.mark.parametrize("value", ["0a000001", "0a"])
@pytest.mark.parametrize(("flags", "code"), [(0x40, 5), (0x80, 9), (0x80, 10)])
def test_internal_attributes_from_an_external_peer_are_discarded(flags, code, value):
    result = decode(route(attribute(flags, code, value)), external=True)
    assert [refusal.action for refusal in result.refusals] == [Action.DISCARD_ATTRIBUTE]
    assert result.announced[0][0].attributes == PathAttributes()


@pytest.mark.parametrize(
    ("flags", "code", "value", "four_octet_as"),
    [
        (0x40, 6, "00", True),
        (0xC0, 7, "fde8 0a000001", True),
        (0xC0, 7, "0000fde8 0a000001", False),
        (0xC0, 17, "0202 00010000", False),
        (0xC0, 18, "00", False),
        (0xC0, 17, "0201 00010000", True),
    ],
)
def test_bad_aggregation_and_as4_attributes_cost_only_themselves(flags, code, value, four_octet_as):
    result = decode(route(attribute(flags, code, value)), four_octet_as=four_octet_as)
    assert [refusal.action for refusal in result.refusals] == [Action.DISCARD_ATTRIBUTE]
    assert result.announced[0][0].attributes == PathAttributes()


def test_first_of_a_repeated_attribute_wins():
    assert attributes(attribute(0x80, 4, "00000001"), attribute(0x80, 4, "02")).med == 1


def test_unknown_optional_attribute_is_ignored():
    assert attributes(attribute(0xC0, 200, "0102")) == PathAttributes()


def test_unknown_well_known_attribute_resets_the_session():
    assert "attribute 200" in refused(route(attribute(0x40, 200)), Action.RESET_SESSION).detail


@pytest.mark.parametrize(
    ("old", "new", "merged"),
    [
        ("0202 0001 5ba0", "0201 00010000", ((2, (1,)), (2, (65536,)))),
        ("0201 5ba0", "0202 00010000 00010001", ((2, (23456,)),)),
        ("0102 0001 0002 0201 5ba0", "0201 00010000", ((1, (1, 2)), (2, (65536,)))),
        ("0301 0009 0201 5ba0", "0301 00000008 0201 00010000", ((3, (9,)), (2, (65536,)))),
    ],
    ids=["prepended", "longer-is-ignored", "set-counts-one", "confederation"],
)
def test_as4_path_is_merged_on_a_two_octet_session(old, new, merged):
    assert (
        attributes(attribute(0x40, 2, old), attribute(0xC0, 17, new), four_octet_as=False).as_path == merged
    )


@pytest.mark.parametrize(("aggregator", "origin_as"), [("0007", 23456), ("5ba0", 65536)])
def test_as4_path_is_ignored_after_an_old_speaker_aggregated(aggregator, origin_as):
    found = attributes(
        attribute(0x40, 2, "0201 5ba0"),
        attribute(0xC0, 7, aggregator, "0a000001"),
        attribute(0xC0, 17, "0201 00010000"),
        attribute(0xC0, 18, "00010000 0a000001"),
        four_octet_as=False,
    )
    assert found.as_path == ((2, (origin_as,)),)
