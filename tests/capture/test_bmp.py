import pytest

from bgpsrte.wire.family import Family
from tests.support.captures import (
    BMP_INITIATION,
    CONTROLLER,
    HEADEND,
    REFLECTOR,
    SHUTDOWN,
    Link,
    bmp_peer,
    bmp_peer_up,
    events_of,
    messages_of,
    open_message,
    pcap,
    route,
    routes,
    story,
    updates_of,
)

A, B, C = routes(3)
UP = ("up", CONTROLLER)
POST_POLICY, TWO_OCTET_AS, ADJ_RIB_OUT = 0x40, 0x20, 0x10


def station():
    return Link([], "203.0.113.1", "203.0.113.2", ports=(40000, 11019))


def feed(*messages):
    return pcap(station().connect().send(BMP_INITIATION, *messages).packets)


def loc_rib(update):
    return bmp_peer(0, update, "0.0.0.0", peer_type=3, flags=0x80, router_id=HEADEND)


def test_the_monitored_router_receives_from_each_of_its_peers():
    events, warnings = events_of(
        feed(
            bmp_peer_up(),
            bmp_peer_up(REFLECTOR),
            bmp_peer(0, A),
            bmp_peer(2, b"\x03" + SHUTDOWN),
            bmp_peer(0, B, REFLECTOR),
        )
    )
    assert story(events) == [UP, ("up", REFLECTOR), (A, CONTROLLER), ("down", CONTROLLER), (B, REFLECTOR)]
    assert str(events[0].session.local_id) == HEADEND
    assert events[3].notified
    assert not warnings


def test_views_are_never_mixed():
    capture = feed(
        bmp_peer_up(),
        bmp_peer(0, A),
        bmp_peer_up(flags=POST_POLICY),
        bmp_peer(0, B, flags=POST_POLICY),
        loc_rib(B),
        bmp_peer(0, C),
    )
    events, warnings = events_of(capture)
    assert story(events) == [UP, (A, CONTROLLER), (C, CONTROLLER)]
    assert warnings == [
        "the capture has several views: replaying pre-policy, leaving out post-policy and loc-rib"
    ]
    views = [str(message.view) for message in messages_of(capture)[0] if message.type == 2]
    assert views == ["pre-policy", "post-policy", "loc-rib", "pre-policy"]


def test_post_policy_serves_where_it_is_the_only_view():
    events, _ = events_of(feed(bmp_peer_up(), bmp_peer(0, B, flags=POST_POLICY)))
    assert story(events) == [UP, (B, CONTROLLER)]


def test_a_loc_rib_serves_where_it_is_the_only_view():
    events, warnings = events_of(feed(loc_rib(A)))
    assert story(events) == [("up", "0.0.0.0"), (A, "0.0.0.0")]
    assert str(events[0].session.local_id) == HEADEND
    assert not warnings


def test_what_the_router_sends_is_not_what_it_receives():
    sent = [bmp_peer(0, update, flags=ADJ_RIB_OUT) for update in (B, C)]
    assert story(events_of(feed(bmp_peer_up(), *sent, bmp_peer(0, A)))[0]) == [UP, (A, CONTROLLER)]


def test_a_vrf_peer_is_not_the_global_peer_of_the_same_address():
    vrf = {"peer_type": 1, "distinguisher": 7}
    capture = feed(
        bmp_peer_up(), bmp_peer_up(**vrf), bmp_peer(0, B, **vrf), bmp_peer(2, b"\x04", **vrf), bmp_peer(0, A)
    )
    events, warnings = events_of(capture)
    assert story(events) == [UP, (A, CONTROLLER)]
    assert "instance 0:0:7" in warnings[0]


def test_the_peer_header_gives_the_address_family_and_the_as_width():
    update = bmp_peer(0, A, "2001:db8::1", flags=0x80 | TWO_OCTET_AS, router_id="1.1.1.1")
    session = events_of(feed(update))[0][0].session
    assert (str(session.peer), str(session.peer_id), session.peer_as) == ("2001:db8::1", "1.1.1.1", 65000)
    assert not session.negotiated.four_octet_as


@pytest.mark.parametrize("path_id", [None, 5])
def test_a_router_may_drop_the_path_identifiers_that_it_negotiated(path_id):
    events, _ = events_of(
        feed(bmp_peer_up(add_path=True), bmp_peer(0, route("10.1.2.0/24", path_id=path_id)))
    )
    assert (Family.IPV4_UNICAST in events[0].session.negotiated.add_path) == bool(path_id)


@pytest.mark.parametrize("start", [1, 6, 30, 47, 48, 49, 70])
def test_a_feed_that_starts_in_mid_message_is_not_taken_for_bgp(start):
    stream = b"".join(bmp_peer(0, update) for update in (A, B, C))
    messages, _ = messages_of(pcap(station().send(stream[start:]).packets))
    assert [str(message.sender) for message in messages] == [CONTROLLER] * 2


def test_a_malformed_message_costs_only_itself():
    updates, warnings = updates_of(feed(bmp_peer_up(), bmp_peer(0, A[:-1]), bmp_peer(0, B)))
    assert updates == [B]
    assert warnings[0].startswith("frame 5: a BMP message from 203.0.113.1 is skipped")


@pytest.mark.parametrize(("flags", "external"), [(0, True), (POST_POLICY, False)])
def test_local_pref_from_an_external_peer_is_kept_only_after_policy(flags, external):
    opens = bytes(20) + open_message(HEADEND) + open_message(CONTROLLER, 64500)
    session = events_of(feed(bmp_peer(3, opens, flags=flags), bmp_peer(0, A, flags=flags)))[0][0].session
    assert (session.peer_as, session.local_as, session.negotiated.external) == (64500, 65000, external)
