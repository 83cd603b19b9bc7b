"""The reader that keeps attributes as bytes must never differ from the decoder that parses them all."""

from ipaddress import IPv4Address

import pytest

from bgpsrte.engine.view import StateView
from bgpsrte.wire.attributes import attribute_bounds
from bgpsrte.wire.decoder import UpdateDecoder
from bgpsrte.wire.encoder import encode_announcement
from bgpsrte.wire.family import Family
from bgpsrte.wire.routes import ROUTE_SAFIS, RouteReader
from bgpsrte.wire.update import Action, AsPathSegment, AsPathSegmentType, Negotiated
from tests.support.engine import LOCAL_AS, PEER, ROUTER_ID, Lab, route
from tests.support.octets import AS_PATH, ORIGIN, PREFIX, attribute, reach, update
from tests.wire.test_properties import Values

FAMILIES = [family for family in Family if family.safi in ROUTE_SAFIS]
OTHERS = [
    attribute(0x40, 6, ""),
    attribute(0xE0, 7, "0000fde8 c0000201"),
    attribute(0xD0, 32, "0000fde8 00000001 00000002"),
    attribute(0xC0, 35, "0000fde8"),
    attribute(0x80, 26, "01000b 0000000000000005"),
    attribute(0x80, 4, "00000007"),
    attribute(0x40, 5, "00000007"),
    attribute(0x50, 2, "0201 00000009"),
]


def routes_after(bodies, *, parse_all, at_once=False, **session):
    """Every route with all its attributes, the forwarding, and the refusals."""
    lab = Lab()
    lab.up(**session)
    if parse_all:
        # The reader takes no UPDATE of a session with two-octet AS numbers.
        lab.peer().reader = RouteReader(
            Negotiated(four_octet_as=False), LOCAL_AS, ROUTER_ID, IPv4Address(PEER)
        )
    for batch in [bodies] if at_once else zip(bodies):
        lab.send(*batch)
    view = StateView(lab.headend)
    routes = {
        (family, rd, prefix): [
            (each.path, each.action, each.step) for each in view.routes(family, rd, prefix)
        ]
        for family in FAMILIES
        for rd in view.route_distinguishers(family)
        for prefix in view.prefixes(family, rd)
    }
    ranks = {(item, path.sender): path.rank(item) for path in lab.peer().every_path() for item in path.nlri}
    return routes, ranks, lab.peer().held, list(lab.peer().latest_refusals)


def rearranged(values, body):
    """With the attributes in ascending or any order, and some more, which may repeat one."""
    end, at, parts = 4 + int.from_bytes(body[2:4]), 4, values.sample(OTHERS, values.randint(0, 2))
    while at < end:
        parts.append(body[at : (at := attribute_bounds(body, at)[1])])
    values.shuffle(parts)
    area = b"".join(sorted(parts, key=lambda part: part[1]) if values.flag() else parts)
    return bytes(2) + len(area).to_bytes(2) + area + body[end:]


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_whole_or_damaged_an_update_leads_to_the_same_routes_either_way(family):
    values, read_fast = Values(str(family)), 0
    for _ in range(60):
        advertisement, nlri, negotiated = values.announcement(family)
        negotiated = negotiated._replace(four_octet_as=True)
        numbers = values.some(lambda: values.choice([1, 256, 65536, 70000, 4_200_000_000]))
        as_path = (AsPathSegment(AsPathSegmentType.SEQUENCE, numbers),) if numbers else ()
        plain = advertisement.attributes._replace(as_path=as_path, route_origin=None)
        intact = encode_announcement(advertisement._replace(attributes=plain), nlri, negotiated)
        session = {"add_path": negotiated.add_path, "multiple_labels": negotiated.multiple_labels}
        session["peer_as"] = values.choice([LOCAL_AS, LOCAL_AS, LOCAL_AS, 64512])
        lab = Lab()
        lab.up(**session)
        for _ in range(8):
            second = rearranged(values, intact)
            second = values.damaged(second) if values.flag() else second
            section = lab.peer().decoder.only_section(second)
            read_fast += bool(section and lab.peer().reader.read(section))
            for bodies in [second], [intact, second]:  # Its key is new, then mostly known.
                fast = routes_after(bodies, parse_all=False, **session)
                assert fast == routes_after(bodies, parse_all=True, **session), second.hex()
    assert read_fast > 60


@pytest.mark.parametrize(
    "faulty", [{"as_path": [1, LOCAL_AS]}, {"as_path": [1, 0]}, {"originator_id": ROUTER_ID}, {"origin": 3}]
)
def test_a_loop_or_a_bad_value_withdraws_a_route_whose_next_hop_is_known(faulty):
    lab = Lab()
    lab.announce(route("10.0.0.0/24", "10.1.0.0/24", as_path=[1]))
    lab.send(encode_announcement(*route("10.0.0.0/24", **faulty), Negotiated()), peer=PEER)
    assert (lab.pushed("10.0.0.0/24"), lab.pushed("10.1.0.0/24")) == (None, [[]])


def test_a_route_without_a_next_hop_is_withdrawn():
    """RFC 7606 3(d)."""
    lab = Lab()
    lab.send(update(ORIGIN, AS_PATH, nlri=PREFIX))
    [(_, refusal)] = lab.peer().latest_refusals
    assert (refusal.detail, lab.peer().paths) == ("NEXT_HOP is missing", {})


def test_a_monitored_routers_own_routes_share_a_path():
    lab = Lab()
    lab.up(monitored=True)
    lab.send(
        *(update(ORIGIN, AS_PATH, attribute(0x80, 4, n.to_bytes(4)), nlri=bytes([8, n])) for n in (1, 2))
    )
    assert [len(path.nlri) for path in lab.peer().every_path()] == [2]


def test_routes_share_a_path_in_the_batch_that_warns_of_ambiguous_labels():
    lab = Lab()
    ambiguous, two_labels = "38 000640 0a00010a", "30 000c81 0a0100 30 000c91 0a0101"
    lab.send(*(update(reach("0001 04", "c0000204", it), ORIGIN, AS_PATH) for it in (ambiguous, two_labels)))
    assert [refusal.action for _, refusal in lab.peer().latest_refusals] == [Action.WARN]
    assert [len(path.nlri) for path in lab.peer().every_path()] == [1, 2]


def test_routes_that_share_a_next_hop_keep_attributes_of_their_own():
    lab = Lab()
    lab.announce(route("10.0.0.0/24", as_path=[1, 2], med=5), route("10.1.0.0/24", as_path=[3], local_pref=7))
    first, second = (
        lab.explain(prefix).route.paths[0].path.advertisement.attributes
        for prefix in ("10.0.0.0/24", "10.1.0.0/24")
    )
    assert (first.as_path[0].numbers, first.med, first.local_pref) == ((1, 2), 5, 100)
    assert (second.as_path[0].numbers, second.med, second.local_pref) == ((3,), None, 7)
    assert len(lab.peer().paths) == 1


def test_attributes_that_repeat_are_stored_once_even_after_many_that_did_not():
    lab = Lab()
    lab.announce(*(route(f"10.0.{n}.0/24", med=n) for n in range(200)))
    lab.announce(*(route(f"10.1.{n}.0/24", med=1000 + n // 4) for n in range(200)))
    [path] = lab.peer().every_path()
    assert len({id(packed) for packed in list(path.nlri.values())[-100:]}) == 25


def test_a_batch_of_updates_leads_to_the_same_as_one_at_a_time():
    """Also where one of them disables a family, resets the session, or has labels that read in two ways."""
    values, negotiated, refusals = Values(0), Negotiated(), set()
    for _ in range(40):
        bodies = []
        for family in values.choices([*FAMILIES, Family.IPV4_SR_POLICY], k=6):
            advertisement, nlri, _ = values.announcement(family)
            plain = advertisement.attributes._replace(as_path=(), route_origin=None)
            body = encode_announcement(advertisement._replace(attributes=plain, path_id=0), nlri, negotiated)
            bodies += [body, values.damaged(body), rearranged(values, body)]
        values.shuffle(bodies)
        together = routes_after(bodies, parse_all=False, at_once=True)
        assert together == routes_after(bodies, parse_all=True)
        refusals.update(refusal.action for _, refusal in together[-1])
    assert refusals >= {Action.WARN, Action.TREAT_AS_WITHDRAW, Action.DISABLE_FAMILY, Action.RESET_SESSION}


def test_a_candidate_path_takes_nothing_from_the_one_before():
    values, decoder, sound = Values(0), UpdateDecoder(negotiated := Negotiated()), 0
    for _ in range(100):
        advertisement, nlri, _ = values.announcement(Family.IPV6_SR_POLICY)
        for _ in range(6):
            attributes = advertisement.attributes._replace(sr_policy=values.policy())
            body = encode_announcement(
                advertisement._replace(attributes=attributes, path_id=0), nlri, negotiated
            )
            body = values.choice([body, body, rearranged(values, body), values.damaged(body)])
            result, reading = decoder.decode(body), UpdateDecoder(negotiated).read(body)
            assert result.refusals if reading.refusals else result == reading, body.hex()
            sound += not reading.refusals
    assert sound > 300
