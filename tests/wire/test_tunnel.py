from ipaddress import IPv6Address

import pytest

from bgpsrte.wire.decoder import UpdateDecoder
from bgpsrte.wire.sr_policy import BindingSid, Enlp, SidStructure, SrPolicyTlv
from bgpsrte.wire.tunnel import encode_tunnel
from bgpsrte.wire.update import Action, Cause, Negotiated
from tests.support.octets import (
    AS_PATH,
    ORIGIN,
    POLICY_REACH,
    accepted,
    attribute,
    counted,
    decode,
    octets,
    policy,
    refused,
    route,
    segment_list,
    sub_tlv,
    tunnel,
    update,
)

SID = IPv6Address("2001:db8:1:2:3:4:5:6789")
PREFERENCE = sub_tlv(12, "0000 000000c8")


def content(*sub_tlvs):
    return accepted(policy(*sub_tlvs)).attributes.sr_policy


def test_every_sub_tlv_is_optional():
    assert content() == SrPolicyTlv()


def test_reserved_octets_and_unassigned_flags_are_not_checked():
    assert content(
        sub_tlv(12, "ffff 000000c8"),
        sub_tlv(13, "3fff"),
        sub_tlv(14, "ffff 02"),
        sub_tlv(15, "07 ff"),
        sub_tlv(129, "ff", b"a"),
    ) == SrPolicyTlv(200, BindingSid(None), enlp=Enlp.IPV6, priority=7, candidate_path_name=b"a")


@pytest.mark.parametrize(("flags", "only", "drop"), [("80", True, False), ("40", False, True)])
def test_both_binding_sid_sub_tlvs_have_the_s_and_i_flags(flags, only, drop):
    found = content(sub_tlv(13, flags, "00 05dc0000"), sub_tlv(20, flags, "00", SID.packed))
    assert found.binding_sid == BindingSid(24000, only, drop)
    assert found.srv6_binding_sids == (BindingSid(SID, only, drop),)


def test_low_twelve_bits_of_a_binding_label_are_ignored():
    assert content(sub_tlv(13, "0000 05dc0fff")).binding_sid.sid == 24000


def test_reserved_binding_label_is_left_for_selection_to_judge():
    assert content(sub_tlv(13, "0000 00000000")).binding_sid.sid == 0


def test_srv6_binding_sid_keeps_its_last_bytes_in_either_sub_tlv():
    found = content(sub_tlv(13, "0000", SID.packed), sub_tlv(20, "0000", SID.packed))
    assert found.binding_sid.sid == found.srv6_binding_sids[0].sid == SID


@pytest.mark.parametrize("flags", ["20", "00"])
def test_binding_sid_structure_is_read_from_the_length(flags):
    found = content(sub_tlv(20, flags, "00", SID.packed, "000e ffff 20 10 08 04"))
    assert found.srv6_binding_sids == (BindingSid(SID, structure=SidStructure(14, 32, 16, 8, 4)),)


def test_zero_srv6_binding_sid_conveys_only_flags():
    assert content(sub_tlv(20, "4000", bytes(16))).srv6_binding_sids == (BindingSid(None, False, True),)


def test_srv6_binding_sids_may_repeat():
    found = content(sub_tlv(20, "0000", SID.packed), sub_tlv(20, "0000", (SID + 1).packed))
    assert [binding.sid for binding in found.srv6_binding_sids] == [SID, SID + 1]


@pytest.mark.parametrize(("value", "enlp"), [(0, None), (1, 1), (2, 2), (3, 3), (4, 4), (5, None)])
def test_enlp_outside_one_to_four_is_ignored(value, enlp):
    assert content(sub_tlv(14, bytes([0, 0, value]))).enlp == enlp


def test_name_followed_by_another_sub_tlv_ends_at_its_length():
    found = content(sub_tlv(130, "00", b"gold"), sub_tlv(129, "00", b"primary"), PREFERENCE)
    assert found == SrPolicyTlv(200, policy_name=b"gold", candidate_path_name=b"primary")


def test_name_may_hold_any_bytes_and_pass_255_octets():
    assert content(sub_tlv(130, "00", bytes(range(256)) * 2)).policy_name == bytes(range(256)) * 2


@pytest.mark.parametrize(
    ("code", "first", "second"),
    [
        (12, "000000000001", "000000000002"),
        (13, "000005dc0000", "000005dc1000"),
        (14, "000001", "000002"),
        (14, "000009", "000002"),
        (15, "0100", "0200"),
        (129, "0061", "0062"),
        (130, "0061", "0062"),
        (12, "000000000001", "00"),
    ],
)
def test_first_of_a_single_use_sub_tlv_wins(code, first, second):
    assert content(sub_tlv(code, first), sub_tlv(code, second)) == content(sub_tlv(code, first))


@pytest.mark.parametrize("code", [1, 2, 4, 6, 7, 8, 9, 10, 11])
def test_sub_tlvs_of_rfc_9012_are_ignored(code):
    assert content(sub_tlv(code, "0000 00000064"), PREFERENCE) == SrPolicyTlv(200)


def test_unknown_sub_tlvs_are_stepped_over_and_reported():
    assert content(sub_tlv(127, "01"), sub_tlv(200, "0102"), PREFERENCE) == SrPolicyTlv(
        200, unknown=(127, 200)
    )


@pytest.mark.parametrize(
    ("code", "length"),
    [(12, 5), (12, 7), (13, 0), (13, 4), (13, 26), (14, 2), (15, 3), (20, 6), (20, 17), (128, 0), (129, 0)],
)
def test_sub_tlv_of_a_wrong_length_withdraws_the_policy(code, length):
    body = policy(sub_tlv(code, bytes(length)))
    refusal = refused(body, Action.TREAT_AS_WITHDRAW)
    assert refusal.cause is Cause.MALFORMED_TUNNEL
    assert f"length {length}" in refusal.detail
    assert refusal.nlri == "[distinguisher 1, color 100, endpoint 10.0.0.1]"
    [(_, [nlri])] = decode(body).withdrawn
    assert nlri.color == 100


@pytest.mark.parametrize("tail", ["0c", "0c06 0000", "80", "8000", "800005 00"])
def test_sub_tlvs_must_end_with_the_tlv(tail):
    assert "overruns" in refused(policy(PREFERENCE, tail), Action.TREAT_AS_WITHDRAW).detail


@pytest.mark.parametrize(
    "value", ["", "0008 0000", "000f 0000 000f 0000", "000f 0000 0008 0000", "000f 0001", "000f 0000 00"]
)
def test_attribute_must_hold_exactly_one_tlv_of_type_15(value):
    body = update(POLICY_REACH, ORIGIN, AS_PATH, attribute(0xC0, 23, value))
    assert refused(body, Action.TREAT_AS_WITHDRAW).cause is Cause.MALFORMED_TUNNEL


def test_policy_without_the_attribute_is_withdrawn():
    refusal = refused(update(POLICY_REACH, ORIGIN, AS_PATH), Action.TREAT_AS_WITHDRAW)
    assert (refusal.cause, refusal.detail) == (Cause.MISSING_ATTRIBUTE, "TUNNEL_ENCAPSULATION is missing")


def test_attribute_must_be_transitive():
    body = update(POLICY_REACH, ORIGIN, AS_PATH, attribute(0x80, 23, "000f 0000"))
    assert "flags" in refused(body, Action.TREAT_AS_WITHDRAW).detail


def test_attribute_is_not_interpreted_on_other_families():
    assert accepted(route(attribute(0xC0, 23, "ff"))).attributes.sr_policy is None


def test_encoder_writes_the_rfc_layout_with_names_last():
    found = content(
        sub_tlv(130, "00", b"p"),
        sub_tlv(129, "00", b"c"),
        segment_list("0906 0000 00000002"),
        sub_tlv(15, "0500"),
        sub_tlv(14, "000003"),
        sub_tlv(20, "6000", SID.packed, "000e 0000 20101000"),
        sub_tlv(13, "8000 05dc0000"),
        PREFERENCE,
    )
    assert encode_tunnel(found) == octets(
        "000f 004b  0c06 0000 000000c8  0d06 8000 05dc0000",
        "141a 6000",
        SID.packed,
        "000e 0000 20101000  0e03 000003  0f02 0500  800009 00 0906 0000 00000002  810002 0063  820002 0070",
    )


def test_a_sound_policy_in_an_attribute_that_overruns_the_area_is_withdrawn():
    """RFC 7606 4."""
    overrunning = octets("c0 17 0d 000f", counted(2, PREFERENCE))
    refusal = refused(update(POLICY_REACH, ORIGIN, AS_PATH, overrunning), Action.TREAT_AS_WITHDRAW)
    assert "overruns the attribute area" in refusal.detail


def test_the_first_tunnel_attribute_wins_wherever_the_update_before_had_its_own():
    """RFC 7606 3(g)."""
    decoder, first = UpdateDecoder(Negotiated()), tunnel(PREFERENCE)
    as_long = attribute(0xD0, 200, bytes(len(first) - 4))
    decoder.decode(update(POLICY_REACH, ORIGIN, AS_PATH, as_long, tunnel()))
    [(advertisement, _)] = decoder.decode(update(POLICY_REACH, ORIGIN, AS_PATH, first, tunnel())).announced
    assert advertisement.attributes.sr_policy.preference == 200
