from ipaddress import ip_address

import pytest

from bgpsrte.engine.rib.peer import Refused
from bgpsrte.engine.settings import BgpConfig, Config, Limits
from bgpsrte.wire.encoder import encode_announcement
from bgpsrte.wire.family import Family
from bgpsrte.wire.update import NO_ADVERTISE, Cause, Negotiated
from tests.support.engine import LOCAL_AS, PEER, ROUTER_ID, Lab, policy, route
from tests.support.octets import AS_PATH, ORIGIN, reach, update

US, OTHER, AS_FORM = f"{ROUTER_ID}:0", "192.0.2.99:0", "65000:1"


def bgp(**settings):
    return Config(bgp=BgpConfig(**settings))


@pytest.mark.parametrize(
    ("targets", "no_advertise", "valid", "usable"),
    [
        ([], False, False, False),
        ([], True, True, True),
        ([US], False, True, True),
        ([OTHER, f"{ROUTER_ID}:7"], True, True, True),
        ([OTHER], False, True, False),
        ([OTHER], True, True, False),
        ([AS_FORM], False, False, False),
        ([AS_FORM], True, True, False),
    ],
)
def test_route_targets_and_no_advertise_decide_validity_and_usability(targets, no_advertise, valid, usable):
    """RFC 9830 4.2."""
    lab = Lab()
    lab.announce(policy([16004], bgp={"targets": targets, "communities": (NO_ADVERTISE,) * no_advertise}))
    assert lab.peer().held[Family.IPV4_SR_POLICY] == valid
    assert lab.peer().refused.total() == (not valid)
    assert (lab.policy() is not None) == usable


def test_a_refusal_names_the_peer_the_nlri_and_the_cause_and_withdraws_the_earlier_path():
    lab = Lab()
    lab.announce(policy([16004]), policy([16005], bgp={"communities": ()}))
    assert lab.policy() is None
    (line,) = map(str, lab.told(Refused))
    for part in (PEER, "color 100", "192.0.2.4", "neither a route target nor NO_ADVERTISE"):
        assert part in line


def test_lenient_accepts_a_policy_addressed_to_nobody_until_it_is_turned_off():
    lab = Lab(bgp(lenient=True))
    lab.announce(policy([16004], bgp={"communities": ()}))
    assert lab.policy().up
    lab.configure(Config())
    assert lab.policy() is None


def test_a_path_that_turns_unusable_loses_its_candidate_path():
    lab = Lab()
    lab.announce(policy([16004], bgp={"targets": [US]}))
    lab.announce(policy([16004], bgp={"targets": [OTHER]}))
    assert lab.policy() is None


def test_color_zero_is_unusable():
    lab = Lab()
    lab.announce(policy([16004], color=0), route(colors=[0]))
    assert (lab.policy(0), lab.group().policy) == (None, None)


def test_an_unknown_sub_tlv_makes_a_path_unusable_unless_told_to_ignore_it():
    priority, unknown = bytes.fromhex("0f020500"), bytes.fromhex("63020500")
    body = encode_announcement(*policy([16004], priority=5), Negotiated())
    lab = Lab()
    lab.send(body.replace(priority, unknown))
    assert lab.policy() is None
    lab.configure(bgp(ignore_unknown_sub_tlvs=True))
    assert lab.policy().up


@pytest.mark.parametrize(
    ("looping", "cause"),
    [({"as_path": [1, LOCAL_AS, 2]}, Cause.AS_LOOP), ({"originator_id": ROUTER_ID}, Cause.ORIGINATOR_LOOP)],
)
def test_a_looped_route_or_policy_is_treated_as_withdrawn(looping, cause):
    lab = Lab()
    lab.announce(route(), policy([16004]))
    lab.announce(route(**looping), policy([16004], bgp=looping))
    assert (lab.group(), lab.policy()) == (None, None)
    assert lab.peer().refused == {cause: 2}


def test_past_the_route_limit_new_routes_are_refused_and_held_ones_still_change():
    lab = Lab(bgp(limits=Limits(routes_per_peer=2)))
    lab.announce(policy([16004]), route("10.0.1.0/24", "10.0.2.0/24", "10.0.3.0/24", colors=()))
    assert lab.group("10.0.3.0/24") is None
    lab.announce(route("10.0.1.0/24", "10.0.4.0/24"))
    assert (lab.pushed("10.0.1.0/24"), lab.pushed("10.0.2.0/24")) == ([[16004]], [[]])
    assert lab.peer().refused == {Cause.LIMIT: 2}
    assert "limit of 2 routes-per-peer" in str(lab.told(Refused)[0])


@pytest.mark.parametrize(
    ("limits", "lists"),
    [
        (Limits(candidate_paths_per_peer=1), [[16005]]),
        (Limits(lists_per_path=1), [[16005], [16006]]),
        (Limits(sids_per_list=1), [[16005, 16006]]),
    ],
)
def test_a_path_past_a_limit_is_refused_and_forwarding_stands(limits, lists):
    lab = Lab(bgp(limits=limits))
    lab.announce(policy([16004]), route(), policy(*lists, distinguisher=2, preference=200))
    assert lab.pushed() == [[16004]]
    assert lab.peer().refused == {Cause.LIMIT: 1}


def test_a_deprecated_segment_type_is_never_ignored():
    body = encode_announcement(*policy(["2001:db8:2::1", "2001:db8:4::1"]), Negotiated())
    lab = Lab(bgp(ignore_unknown_sub_tlvs=True))
    lab.send(body.replace(bytes.fromhex("0d120000"), bytes.fromhex("02120000"), 1))
    assert (lab.policy(), lab.peer().held[Family.IPV4_SR_POLICY]) == (None, 1)


@pytest.mark.parametrize(("stacks", "length"), [(set(), 56), ({ip_address(PEER)}, 32)])
def test_label_stacks_are_read_from_the_neighbours_that_the_setting_names(stacks, length):
    lab = Lab(bgp(label_stacks=frozenset(stacks)))
    lab.send(update(reach("0002 04", "20010db8" * 4, "50 000640 000c81 20010db8"), ORIGIN, AS_PATH))
    assert [prefix[0] for path in lab.peer().every_path() for prefix in path.nlri] == [length]
    assert (len(lab.told(Refused)), lab.peer().refused) == (0 if stacks else 1, {})
