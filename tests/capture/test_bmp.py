import io
import json
import re

import pytest
from click.testing import CliRunner

from bgpsrte.cli.main import main
from bgpsrte.engine.reasons import ReasonCode
from bgpsrte.errors import Failure
from bgpsrte.wire.family import Family
from tests.support.captures import (
    BMP_INITIATION,
    CONTROLLER,
    HEADEND,
    REFLECTOR,
    SHUTDOWN,
    Link,
    bgp,
    bmp,
    bmp_4,
    bmp_peer,
    bmp_peer_up,
    events_of,
    messages_of,
    open_message,
    pcap,
    read_messages,
    route,
    routes,
    routes_of,
    story,
    updates_of,
)
from tests.support.octets import AS_PATH, ORIGIN, address, reach, update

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
    assert events[3].reason.code is ReasonCode.NOTIFICATION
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


@pytest.mark.parametrize("flags", [0, POST_POLICY])
def test_route_with_the_routers_own_as_is_not_taken_for_a_loop(flags):
    capture = feed(bmp_peer_up(), bmp_peer(0, route("10.0.0.0/8", as_path=[65000, 64512]), flags=flags))
    assert routes_of(capture) == [(CONTROLLER, "10.0.0.0/8", 0, "198.51.100.1")]


def test_route_of_a_family_that_the_session_lacks_is_kept():
    reported = bgp(2, update(reach("0002 01", address("2001:db8::9"), "20 20010db8"), ORIGIN, AS_PATH))
    assert routes_of(feed(bmp_peer_up(), bmp_peer(0, reported))) == [
        (CONTROLLER, "2001:db8::/32", 0, "2001:db8::9")
    ]


@pytest.mark.parametrize("start", [[BMP_INITIATION, bmp_peer_up()], []])
def test_version_4_has_its_update_in_a_tlv_and_may_say_add_path_in_another(start):
    # Without path identifiers, these NLRI would be 10.0.0.0/24 and 11.0.0.0/8.
    monitoring = bmp_peer(0, route("11.0.0.0/8", path_id=0x180A0000))
    messages = [b"\4" + each[1:] for each in start]
    messages.append(bmp_4(monitoring, (1, bytes.fromhex("4504 00010101")), (3, b"global")))
    assert routes_of(pcap(station().send(*messages).packets)) == [
        (CONTROLLER, "11.0.0.0/8", 0x180A0000, "198.51.100.1")
    ]


def test_later_version_is_refused_by_name():
    capture = pcap(station().send(*(b"\5" + each[1:] for each in (BMP_INITIATION, bmp_peer(0, A)))).packets)
    warnings = []
    with pytest.raises(Failure, match="holds no BGP messages"):
        list(read_messages(io.BytesIO(capture), warn=warnings.append))
    assert warnings == ["frame 1: BMP version 5 from 203.0.113.1 is not supported and is skipped"]


def two_routers():
    blue = {"peer_type": 1, "distinguisher": 65000 << 32 | 7}
    first = station().send(BMP_INITIATION, bmp_peer_up(), bmp_peer(0, A))
    first.send(bmp_peer_up(REFLECTOR, vrf=b"blue", **blue), bmp_peer(0, B, REFLECTOR, **blue))
    second = Link(first.packets, "203.0.113.9", "203.0.113.2", ports=(40000, 11019))
    return pcap(second.send(bmp(4, b"\0\2\0\3r\x1b2"), bmp_peer(0, C)).packets)


def test_routers_and_vrfs_of_a_feed_are_listed():
    done = CliRunner().invoke(main, ["replay", "-", "--list", "--format", "json"], input=two_routers())
    one, first = (
        {"views": ["pre-policy"], "peers": 1, "updates": 1},
        {"router-id": HEADEND, "address": "203.0.113.1", "name": "r1"},
    )
    assert json.loads(done.stdout)["receivers"] == [
        first | one,
        first | {"instance": "0:65000:7", "vrf": "blue"} | one,
        {"address": "203.0.113.9", "name": "r\\x1b2"} | one,
    ]


@pytest.mark.parametrize(
    ("options", "prefix"),
    [
        (["--router", "r1"], "10.0.0.0/24"),
        (["--instance", "blue"], "10.0.1.0/24"),
        (["--router", HEADEND, "--instance", "65000:7"], "10.0.1.0/24"),
        (["--router", "203.0.113.9"], "10.0.2.0/24"),
    ],
)
def test_router_and_vrf_are_picked_by_any_of_their_names(options, prefix):
    done = CliRunner().invoke(main, ["replay", "-", *options], input=two_routers())
    assert re.findall(r"10\.0\.\d\.0/24", done.stdout) == [prefix]


def test_vrf_that_is_not_there_is_an_error():
    with pytest.raises(Failure, match="nothing in this capture matches instance red"):
        events_of(two_routers(), instance="red")


@pytest.mark.parametrize("first", [bmp_peer(1, bytes(4)), bmp_peer(2, b"\4")])
def test_capture_may_begin_with_statistics_or_a_peer_down(first):
    assert updates_of(pcap(station().send(first, bmp_peer_up(), bmp_peer(0, A)).packets)) == ([A], [])


def test_one_route_with_short_as_numbers_among_long_ones_is_read():
    paths = {"10.0.0.0/8": 4, "11.0.0.0/8": 4, "12.0.0.0/8": 2}
    reported = (bmp_peer(0, route(prefix, as_path=[64512], width=width)) for prefix, width in paths.items())
    assert [found[1] for found in routes_of(feed(bmp_peer_up(), *reported))] == list(paths)
