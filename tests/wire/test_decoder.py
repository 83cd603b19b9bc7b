import tracemalloc
from itertools import permutations

import pytest

from bgpsrte.wire.decoder import UpdateDecoder
from bgpsrte.wire.family import Family
from bgpsrte.wire.update import Action, Cause, Negotiated, Withdrawal
from tests.support.octets import (
    AS_PATH,
    NEXT_HOP,
    ORIGIN,
    POLICY_NLRI,
    POLICY_REACH,
    PREFIX,
    accepted,
    address,
    attribute,
    decode,
    octets,
    policy,
    reach,
    refused,
    route,
    tunnel,
    unreach,
    update,
)

BAD_MED = attribute(0x80, 4, "00")
BAD_AGGREGATE = attribute(0x40, 6, "00")
V6 = address("2001:db8::1")
REACH_6 = reach("0002 01", V6, "20 20010db8")


def test_attributes_may_come_in_any_order():
    orders = permutations([POLICY_REACH, ORIGIN, AS_PATH, tunnel()])
    assert {accepted(update(*order)) for order in orders} == {accepted(policy())}


def test_one_update_may_use_all_four_places_for_nlri():
    parts = unreach("0001 49", POLICY_NLRI), REACH_6, ORIGIN, AS_PATH, NEXT_HOP
    result = decode(update(*parts, nlri=PREFIX, withdrawn="08 0a"))
    assert [item.family for item, _ in result.withdrawn] == [Family.IPV4_UNICAST, Family.IPV4_SR_POLICY]
    assert [str(item.next_hop) for item, _ in result.announced] == ["2001:db8::1", "192.0.2.1"]


def test_withdrawal_after_mp_reach_is_not_lost():
    result = decode(update(REACH_6, ORIGIN, AS_PATH, unreach("0002 01", "10 2001")))
    assert (len(result.announced), len(result.withdrawn), len(result.refusals)) == (1, 1, 0)


@pytest.mark.parametrize("body", ["", "00", "0000", "000000", "0005 00 0000", "0000 0005 400101"])
def test_lengths_that_overrun_the_message_reset_the_session(body):
    assert refused(octets(body), Action.RESET_SESSION).cause is Cause.MALFORMED_MESSAGE


@pytest.mark.parametrize("twice", [REACH_6, unreach("0002 01")])
def test_repeated_multiprotocol_attribute_resets_the_session(twice):
    assert "twice" in refused(update(twice, ORIGIN, AS_PATH, twice), Action.RESET_SESSION).detail


@pytest.mark.parametrize("tail", ["80", "8004", "900400", "800405 00"])
def test_last_attribute_overrunning_the_area_withdraws_the_routes(tail):
    for body in (
        update(ORIGIN, AS_PATH, NEXT_HOP, tail, nlri=PREFIX),
        update(REACH_6, ORIGIN, AS_PATH, tail),
    ):
        assert "overruns" in refused(body, Action.TREAT_AS_WITHDRAW).detail
        assert len(decode(body).withdrawn) == 1


@pytest.mark.parametrize(
    "broken",
    [
        attribute(0x80, 14, "0002 01 00"),
        attribute(0x80, 14, "0002 01 10 2001"),
        attribute(0x80, 14, "0002 01 10", V6),
        reach("0002 01", V6, "10 2001", flags=0xC0),
        unreach("0002 01", flags=0x40),
        REACH_6[:-1],
    ],
)
def test_broken_multiprotocol_attribute_disables_its_family(broken):
    assert refused(update(ORIGIN, AS_PATH, broken), Action.DISABLE_FAMILY).family is Family.IPV6_UNICAST


@pytest.mark.parametrize("code", [14, 15])
def test_multiprotocol_attribute_too_short_to_name_a_family_resets_the_session(code):
    assert "family" in refused(update(attribute(0x80, code, "0002")), Action.RESET_SESSION).detail


@pytest.mark.parametrize(
    "body", [update(BAD_MED), update(BAD_MED, withdrawn=PREFIX), update(unreach("0002 01"), BAD_MED)]
)
def test_attribute_error_with_nothing_announced_resets_the_session(body):
    assert "nothing is announced" in refused(body, Action.RESET_SESSION).detail


def test_discarded_attribute_with_nothing_announced_resets_nothing():
    body = update(BAD_AGGREGATE, withdrawn=PREFIX)
    refused(body, Action.DISCARD_ATTRIBUTE)
    assert decode(body).withdrawn == [(Withdrawal(Family.IPV4_UNICAST), [PREFIX])]


@pytest.mark.parametrize(
    ("faults", "action"),
    [
        ([BAD_AGGREGATE, BAD_MED, REACH_6], Action.TREAT_AS_WITHDRAW),
        ([BAD_MED, reach("0002 01", "00", "10 2001")], Action.DISABLE_FAMILY),
        ([BAD_MED, reach("0002 01", "00", "10 2001"), attribute(0x40, 99)], Action.RESET_SESSION),
    ],
)
def test_harshest_action_wins(faults, action):
    for order in permutations(faults):
        assert refused(update(ORIGIN, AS_PATH, *order), action).family is Family.IPV6_UNICAST


def test_treat_as_withdraw_covers_the_whole_update_and_keeps_its_withdrawals():
    result = decode(update(POLICY_REACH, ORIGIN, AS_PATH, NEXT_HOP, nlri=PREFIX, withdrawn="08 0a"))
    assert not result.announced
    assert [len(nlri) for _, nlri in result.withdrawn] == [1, 1, 1]
    assert [refusal.family for refusal in result.refusals] == [Family.IPV4_SR_POLICY, Family.IPV4_UNICAST]


def test_family_that_was_not_negotiated_is_ignored_and_named():
    families = frozenset({Family.IPV4_UNICAST})
    refusal = refused(policy(), Action.IGNORE, families=families)
    assert (refusal.cause, refusal.family) == (Cause.FAMILY_NOT_NEGOTIATED, Family.IPV4_SR_POLICY)
    assert "color 100" in refusal.nlri
    assert not decode(policy(), families=families).withdrawn


def test_ipv4_unicast_needs_negotiating_too():
    assert refused(route(BAD_MED), Action.IGNORE, families=frozenset({Family.IPV6_UNICAST})).nlri


def test_unknown_family_is_ignored_and_the_rest_of_the_update_stands():
    result = decode(route(reach("0019 46", "00", "ffff")))
    assert [str(refusal) for refusal in result.refusals] == [
        "UPDATE: AFI 25 SAFI 70 is not supported: ignore"
    ]
    assert result.announced[0][1] == [PREFIX]


@pytest.mark.parametrize(
    ("body", "family"),
    [
        (update(), Family.IPV4_UNICAST),
        (update(unreach("0002 49")), Family.IPV6_SR_POLICY),
        (update(unreach("4004 47", flags=0x90)), Family.LINK_STATE),
        (update(ORIGIN), None),
        (update(unreach("0002 01"), withdrawn=PREFIX), None),
        (update(reach("0002 01", V6), ORIGIN, AS_PATH), None),
    ],
)
def test_end_of_rib_is_an_update_that_withdraws_nothing(body, family):
    result = decode(body)
    assert (result.end_of_rib, list(result.announced), list(result.refusals)) == (family, [], [])


def test_refusal_shortens_a_long_run_of_nlri():
    body = update(ORIGIN, AS_PATH, nlri="0801 0802 0803 0804 0805")
    assert refused(body, Action.TREAT_AS_WITHDRAW).nlri == "1.0.0.0/8, 2.0.0.0/8, 3.0.0.0/8 and 2 more"


def test_equal_attributes_give_one_advertisement_object():
    decoder = UpdateDecoder(Negotiated())
    first = decoder.decode(update(REACH_6, ORIGIN, AS_PATH))
    second = decoder.decode(update(reach("0002 01", V6, "10 2002"), ORIGIN, AS_PATH, withdrawn=PREFIX))
    assert first.announced[0][0] is second.announced[0][0]


def test_updates_that_differ_in_one_attribute_share_the_others():
    decoder = UpdateDecoder(Negotiated())
    colors = attribute(0xC0, 16, "030b000000000001")
    first, second = (
        decoder.decode(route(attribute(0x80, 4, med), colors)).announced[0][0].attributes
        for med in ("00000001", "00000002")
    )
    assert (first.med, second.med) == (1, 2)
    assert first.colors is second.colors


def test_peer_cannot_grow_the_caches_without_bound():
    decoder = UpdateDecoder(Negotiated())
    tracemalloc.start()
    for number in range(1000):
        assert decoder.decode(route(attribute(0xD0, 200, number.to_bytes(60000)))).announced
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 6_000_000
