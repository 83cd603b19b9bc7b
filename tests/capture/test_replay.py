from ipaddress import IPv4Address

import pytest

from bgpsrte.capture.replay import read_events
from bgpsrte.engine.events import RefreshMarker
from bgpsrte.engine.reasons import ReasonCode
from bgpsrte.wire.family import Family
from tests.support.captures import (
    ACK,
    COLLISION,
    CONTROLLER,
    END_OF_RIB,
    FIN,
    HEADEND,
    KEEPALIVE,
    REFLECTOR,
    RST,
    SHUTDOWN,
    Link,
    bgp,
    events_of,
    open_message,
    pcap,
    policy,
    route,
    routes,
    story,
)

A, B, C = routes(3)
UP, DOWN = ("up", CONTROLLER), ("down", CONTROLLER)
TEARDOWNS = {"fin": (b"", FIN | ACK), "reset": (b"", RST), "notification": (SHUTDOWN, ACK)}


def reflected():
    packets = []
    Link(packets, CONTROLLER, REFLECTOR).establish().send(policy(1), policy(2), A)
    Link(packets, REFLECTOR, HEADEND).establish().send(policy(1)).send(B, side=1)
    return pcap(packets)


@pytest.mark.parametrize("side", [0, 1])
def test_the_view_is_that_of_the_receiver_of_updates(side):
    link = (
        Link([])
        .establish(("1.1.1.1", "2.2.2.2"))
        .send(END_OF_RIB, END_OF_RIB, side=1 - side)
        .send(A, side=side)
    )
    events, warnings = events_of(pcap(link.packets))
    session = events[0].session
    assert (str(session.peer_id), str(session.local_id)) == [("1.1.1.1", "2.2.2.2"), ("2.2.2.2", "1.1.1.1")][
        side
    ]
    assert story(events)[1:] == [(A, link.ends[side][0])]
    assert not warnings


def test_the_final_receiver_of_policies_beats_the_reflector():
    events, warnings = events_of(reflected())
    assert story(events) == [("up", REFLECTOR), (policy(1), REFLECTOR)]
    assert warnings == [
        f"taking the view of {HEADEND}; UPDATEs also go to {REFLECTOR}; "
        "--router-id chooses, or --router and --instance from `replay --list`"
    ]


def test_a_router_id_picks_its_speaker():
    events, warnings = events_of(reflected(), router_id=IPv4Address(REFLECTOR))
    assert [update for update, _ in story(events)] == ["up", policy(1), policy(2), A, "up", B]
    assert not warnings


def test_another_router_id_overrides_that_of_the_default_speaker():
    events, warnings = events_of(reflected(), router_id=IPv4Address("9.9.9.9"))
    assert (str(events[0].session.peer), str(events[0].session.local_id)) == (REFLECTOR, "9.9.9.9")
    assert "no receiver has router ID 9.9.9.9" in warnings[-1]


def test_an_unknown_router_id_is_zero_with_a_warning_unless_supplied():
    capture = pcap(Link([]).send(A).packets)
    events, warnings = events_of(capture)
    assert str(events[0].session.local_id) == "0.0.0.0"
    assert "--router-id supplies it" in warnings[0]
    events, warnings = events_of(capture, router_id=IPv4Address("9.9.9.9"))
    assert str(events[0].session.local_id) == "9.9.9.9"
    assert not any("--router-id" in warning for warning in warnings)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("how", TEARDOWNS)
def test_a_teardown_applies_only_before_the_last_update(how, side):
    data, flags = TEARDOWNS[how]
    packets = Link([]).establish().send(A).send(data, side=side, flags=flags).packets
    events, warnings = events_of(pcap(packets))
    assert story(events) == [UP, (A, CONTROLLER)]
    assert len(warnings) == 1
    assert warnings[0].startswith(f"frame 8: the session with {CONTROLLER} ends after the last UPDATE")

    Link(packets, REFLECTOR).establish().send(B)
    events, warnings = events_of(pcap(packets))
    assert story(events) == [UP, (A, CONTROLLER), DOWN, ("up", REFLECTOR), (B, REFLECTOR)]
    assert (events[2].reason.code is ReasonCode.NOTIFICATION) == (how == "notification")
    assert not warnings


def test_updates_in_flight_do_not_make_the_final_teardown_apply():
    packets = Link([]).establish().send(A).send(SHUTDOWN, side=1).send(B).packets
    assert DOWN not in story(events_of(pcap(packets))[0])


def test_updates_behind_a_gap_survive_the_final_teardown():
    packets = Link([]).establish().send(A, B, C).send(b"", side=1, flags=FIN | ACK).packets
    del packets[7]
    assert story(events_of(pcap(packets))[0]) == [UP, (A, CONTROLLER), (C, CONTROLLER)]


def test_a_reconnect_after_the_last_update_leaves_the_state():
    packets = Link([]).establish().send(A, SHUTDOWN).packets
    Link(packets, ports=(40001, 179)).establish()
    assert story(events_of(pcap(packets))[0]) == [UP, (A, CONTROLLER)]


def test_a_new_session_replaces_one_whose_end_was_not_captured():
    packets = Link([]).establish().send(A).packets
    Link(packets, ports=(40001, 179)).establish().send(B)
    assert story(events_of(pcap(packets))[0]) == [UP, (A, CONTROLLER), DOWN, UP, (B, CONTROLLER)]


@pytest.mark.parametrize("ending", [(COLLISION, ACK), *TEARDOWNS.values()], ids=["collision", *TEARDOWNS])
def test_the_loser_of_a_collision_leaves_the_live_session_up(ending):
    winner = Link([]).establish().send(A)
    Link(winner.packets, HEADEND, CONTROLLER).establish().send(ending[0], flags=ending[1])
    events, warnings = events_of(pcap(winner.send(B).packets))
    assert story(events) == [UP, (A, CONTROLLER), (B, CONTROLLER)]
    assert not warnings


def test_a_loser_that_came_first_is_no_session():
    loser = Link([], HEADEND, CONTROLLER).establish()
    winner = Link(loser.packets).establish()
    loser.send(COLLISION)
    assert story(events_of(pcap(winner.send(A).packets))[0]) == [UP, (A, CONTROLLER)]


def test_peers_that_share_an_address_are_kept_apart():
    packets = []
    for port, router_id, update in ((40000, "1.1.1.1", A), (40001, "2.2.2.2", B)):
        Link(packets, "127.0.0.1", "127.0.0.1", ports=(port, 1179)).establish((router_id, "3.3.3.3")).send(
            update
        )
    events, warnings = events_of(pcap(packets))
    assert story(events) == [("up", "127.0.0.1"), (A, "127.0.0.1"), ("up", "2.2.2.2"), (B, "2.2.2.2")]
    assert "is shown as 2.2.2.2" in warnings[0]


def test_until_stops_after_its_frame_and_applies_a_teardown_that_updates_follow():
    packets = Link([]).establish().send(A, B, SHUTDOWN).packets
    capture = pcap(Link(packets, first=9000).establish().send(C, C).packets)[:-3]
    assert story(events_of(capture, until=7)[0]) == [UP, (A, CONTROLLER)]
    events, warnings = events_of(capture, until=9)
    assert story(events)[-1] == DOWN
    assert not warnings


def test_enhanced_route_refresh_markers_are_events():
    markers = [bgp(5, bytes([0, 1, subtype, 1])) for subtype in (0, 1, 2)]
    events, _ = events_of(pcap(Link([]).establish().send(A, *markers).packets))
    peer = IPv4Address(CONTROLLER)
    assert events[2:] == [RefreshMarker(peer, Family.IPV4_UNICAST, begins) for begins in (True, False)]


def test_opens_settle_the_layout():
    link = Link([]).establish(four_octet_as=False, add_path=True).send(route("10.0.0.0/8", path_id=1))
    negotiated = events_of(pcap(link.packets))[0][0].session.negotiated
    assert negotiated.families == {Family.IPV4_UNICAST, Family.IPV4_SR_POLICY}
    assert (negotiated.add_path, negotiated.four_octet_as) == ({Family.IPV4_UNICAST}, False)


@pytest.mark.parametrize("path_id", [None, 0, 1, 70000])
@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("internal", [True, False])
def test_without_opens_the_layout_is_inferred_and_stated(internal, width, path_id):
    update = route("10.1.2.0/24", as_path=(64500, 64501), width=width, internal=internal, path_id=path_id)
    events, warnings = events_of(pcap(Link([]).send(KEEPALIVE, END_OF_RIB, update).packets))
    session = events[0].session
    assert session.negotiated.external == (not internal) == (session.peer_as != session.local_as)
    assert session.negotiated.four_octet_as == (width == 4)
    assert session.negotiated.add_path == (set() if path_id is None else {Family.IPV4_UNICAST})
    assert internal or session.peer_as == 64500
    assert f"no OPEN was captured; assuming {'iBGP' if internal else 'eBGP'}" in warnings[-1]


def test_one_open_gives_the_peer_but_does_not_prove_add_path():
    link = Link([]).send(open_message("1.1.1.1", 64999, add_path=True), KEEPALIVE, A)
    session = events_of(pcap(link.packets))[0][0].session
    assert (str(session.peer_id), session.peer_as, session.local_as) == ("1.1.1.1", 64999, 64999)
    assert not session.negotiated.add_path


def test_events_carry_frame_and_time_and_progress_rises_to_the_size(tmp_path):
    path = tmp_path / "many.pcap"
    path.write_bytes(pcap(Link([]).establish().send(*routes(2000)).packets))
    seen = []
    *_, last = read_events(path, warn=print, progress=seen.append)
    assert (last.frame, last.time) == (2006, pytest.approx(1002.005))
    assert seen == sorted(seen)
    assert seen[0] < seen[-1] == path.stat().st_size


def test_a_receiver_does_not_take_the_router_id_of_a_sender_on_the_same_address():
    link = Link([], "127.0.0.1", "127.0.0.1").send(open_message("1.1.1.1"), KEEPALIVE, A)
    assert str(events_of(pcap(link.packets))[0][0].session.local_id) == "0.0.0.0"
