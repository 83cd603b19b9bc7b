"""RFC 4271 6 and 8, RFC 4724 and RFC 9687, against a peer whose every message the test chooses."""

import asyncio
import glob
import signal
import socket

import pytest

from bgpsrte.engine.events import Neighbors, SessionDown, SessionFailed, SessionUp, StateChanged
from bgpsrte.engine.reasons import ReasonCode
from bgpsrte.wire.family import Family
from bgpsrte.wire.message import MARKER, MessageType, frame
from bgpsrte.wire.open import decode_open
from tests.speaker.harness import PEER, neighbor
from tests.support.bgp_peer import KEEPALIVE, BgpPeer, RawConnection, free_port, open_message, peer_open
from tests.support.waiting import eventually

pytestmark = pytest.mark.live

OPEN = open_message()
UPDATE = frame(MessageType.UPDATE, bytes(4))
UNICAST = frozenset({Family.IPV4_UNICAST})
RESTARTABLE = peer_open(restart_time=120, restart_families=UNICAST, forwarding_kept=UNICAST)
GRACEFUL = "capability { graceful-restart 120; }"
UP = OPEN + KEEPALIVE


async def listen(speaker, extra="passive;", connect=1, **environment):
    port = free_port()
    speaker.start(neighbor(connect, f"listen {port}; {extra}"), **environment)
    await speaker.event(Neighbors)
    return port


def with_parameters(parameters):
    return frame(MessageType.OPEN, OPEN[19:28] + bytes([len(parameters)]) + parameters)


ERRORS = [
    (OPEN[:19] + b"\3" + OPEN[20:], b"\2\1\0\4", "expected version 4, got 3"),
    (open_message(64511), b"\2\2", "expected AS 65000, got 64511"),
    (open_message(4200000000), b"\2\2", "expected AS 65000, got 4200000000"),
    (open_message(router_id="0.0.0.0"), b"\2\3", "0.0.0.0"),
    (open_message(router_id="192.0.2.1"), b"\2\3", "the peer has our router ID, 192.0.2.1"),
    (with_parameters(b"\x09\0"), b"\2\4", "unsupported optional parameter"),
    (with_parameters(b"\2\3\x41\4\0"), b"\2\0", "(2/0)"),
    (open_message(hold_time=2), b"\2\6", "(2)"),
    (
        open_message(families=frozenset({Family.IPV6_UNICAST})),
        b"\2\7" + bytes([1, 4, 0, 1, 0, 1]),
        "no common family: we offer ipv4 unicast; the peer offers ipv6 unicast",
    ),
    (MARKER + b"\0\x1c\1" + bytes(9), b"\1\2\0\x1c", "28 octets for type 1"),
    (KEEPALIVE, b"\5\1\4", "in OpenSent (5/1): type 4"),
    (UPDATE, b"\5\1\2", "in OpenSent (5/1): type 2"),
    (OPEN + UPDATE, b"\5\2\2", "in OpenConfirm (5/2): type 2"),
    (OPEN + OPEN, b"\5\2\1", "in OpenConfirm (5/2): type 1"),
    (UP + OPEN, b"\5\3\1", "in Established"),
    (UP + frame(MessageType.KEEPALIVE, b"\0"), b"\1\2\0\x14", "20 octets for type 4"),
    (UP + MARKER + b"\0\x13\x09", b"\1\3\x09", "type 9"),
    (
        open_message(enhanced_refresh=True) + KEEPALIVE + frame(MessageType.ROUTE_REFRESH, b"\0\1\1\1\0"),
        b"\7\1" + MARKER,
        "24 octets",
    ),
    (frame(MessageType.NOTIFICATION, b"\2\2"), None, "bad peer AS (2/2); our AS is 65000"),
    (UP + frame(MessageType.NOTIFICATION, b"\6"), None, "without an error code"),
]


async def test_each_error_gets_its_notification_and_is_reported_with_its_values(speaker):
    port = await listen(speaker, "passive; family { ipv4 unicast; }")
    for number, (sent, notification, words) in enumerate(ERRORS, 1):
        connection = await RawConnection.open(port)
        connection.send(sent)
        answer = await connection.notification()
        assert (answer and answer[: len(notification)]) == notification, words
        assert words in (await speaker.event(SessionFailed, number)).detail


async def test_the_states_are_reported_in_order(speaker, listener):
    speaker.start(neighbor(listener.port))
    connection = await listener.accept_raw()  # Python 3.13 closes one that nothing refers to.
    connection.send(UP)
    await speaker.event(SessionUp)
    assert [each.state for each in speaker.events(StateChanged)] == ["connect", "opensent", "openconfirm"]


async def test_a_peer_that_names_no_family_has_ipv4_unicast_and_gets_end_of_rib(speaker):
    connection = await RawConnection.open(await listen(speaker))
    connection.send(with_parameters(b""), KEEPALIVE)
    assert [await connection.read() for _ in range(3)][2] == (MessageType.UPDATE, bytes(4))
    assert (await speaker.event(SessionUp)).session.negotiated.families == UNICAST


async def test_keepalives_on_a_session_without_a_hold_time_do_no_harm(speaker):
    connection = await RawConnection.open(await listen(speaker))
    connection.send(open_message(hold_time=0), KEEPALIVE * 4, UPDATE)
    await eventually(lambda: speaker.bodies)
    assert not speaker.events(SessionDown)


@pytest.mark.slow
async def test_the_hold_timer_runs_before_the_session_is_established(speaker):
    port = await listen(speaker, exabgp_bgp_openwait="2")
    assert await (await RawConnection.open(port)).notification() == b"\4\0"
    await speaker.failure("no OPEN came in 2 s")
    connection = await RawConnection.open(port)
    connection.send(open_message(hold_time=3))
    assert [(await connection.read())[0] for _ in range(3)] == [1, 4, 4]
    assert await connection.notification() == b"\4\0"


async def test_an_unanswered_connection_is_given_up_and_tried_again(speaker):
    # A listener whose queue is full drops every SYN.
    with (
        socket.create_server((str(PEER), 0), backlog=0) as server,
        socket.create_connection(server.getsockname()),
    ):
        speaker.start(neighbor(server.getsockname()[1]), CONNECT_RETRY_SECONDS="0.3")
        assert (await speaker.event(SessionFailed, 2)).cause == "timed-out"
        server.accept()[0].close()
        await eventually(lambda: "opensent" in [each.state for each in speaker.events(StateChanged)])


@pytest.mark.parametrize(("router_id", "survivor"), [("192.0.2.100", "inbound"), ("10.0.0.1", "outbound")])
@pytest.mark.parametrize("order", [("inbound", "outbound"), ("outbound", "inbound")], ids="-then-".join)
async def test_a_collision_keeps_the_connection_of_the_higher_router_id(
    speaker, listener, router_id, survivor, order
):
    port = await listen(speaker, "", connect=listener.port)
    connections = {"outbound": await listener.accept_raw()}
    await connections["outbound"].read()
    connections["inbound"] = await RawConnection.open(port)
    await connections["inbound"].read()
    connections[order[0]].send(open_message(router_id=router_id))
    assert await connections[order[0]].read() == (MessageType.KEEPALIVE, b"")
    connections[order[1]].send(open_message(router_id=router_id))
    kept = connections.pop(survivor)
    assert await connections.popitem()[1].notification() == b"\6\7"
    kept.send(KEEPALIVE, UPDATE)
    await eventually(lambda: speaker.bodies)
    assert not speaker.events(SessionFailed)


async def test_without_graceful_restart_a_second_connection_is_refused(speaker):
    port = await listen(speaker)
    async with await BgpPeer.connect("127.0.0.1", port, source=str(PEER)) as first:
        await speaker.event(SessionUp)
        second = await RawConnection.open(port)
        second.send(UP)
        assert await second.notification() == b"\6\7"
        await first.send(b"body")
        assert await eventually(lambda: speaker.bodies) == [b"body"]


async def test_a_restarted_peer_replaces_its_session_but_a_stray_connection_does_not(speaker):
    port = await listen(speaker, "passive;" + GRACEFUL)
    old = await BgpPeer.connect("127.0.0.1", port, RESTARTABLE, str(PEER))
    await speaker.event(SessionUp)
    stray = await RawConnection.open(port)
    stray.send(open_message(64511))
    await stray.notification()
    await speaker.event(SessionFailed)
    assert not speaker.events(SessionDown)
    async with old, await BgpPeer.connect("127.0.0.1", port, RESTARTABLE, str(PEER)):
        await speaker.event(SessionUp, 2)
        await eventually(lambda: old.closed)
        assert not old.bodies(MessageType.NOTIFICATION)
        assert [down.reason.code for down in speaker.events(SessionDown)] == [ReasonCode.CONNECTION_CLOSED]


async def test_only_the_first_open_has_the_restart_state_bit(speaker):
    port = await listen(speaker, "passive;" + GRACEFUL)
    for number, flags in (1, 0x80), (2, 0):
        connection = await RawConnection.open(port)
        _, body = await connection.read()
        assert bytes([64, 2 + 4 * len(decode_open(body).families), flags, 120]) in body
        connection.send(UP)
        await speaker.event(SessionUp, number)
        connection.close()
        await speaker.event(SessionDown, number)


async def test_a_stop_sends_cease_with_a_message_even_to_a_peer_that_is_sending(speaker, listener):
    speaker.start(neighbor(listener.port, GRACEFUL))
    peer = await listener.accept(RESTARTABLE)
    await speaker.event(SessionUp)
    sending = asyncio.create_task(peer.send(*[bytes(4000)] * 2000))
    await eventually(lambda: speaker.bodies)
    speaker.process.send_signal(signal.SIGTERM)
    await eventually(lambda: peer.closed)
    await asyncio.wait([sending])
    assert peer.bodies(MessageType.NOTIFICATION) == [b"\6\2\x13bgpsrte is stopping"]


@pytest.mark.slow
async def test_a_peer_that_sends_keepalives_but_reads_nothing_is_dropped(speaker):
    port = await listen(speaker, "passive; hold-time 3;", SEND_HOLD_SECONDS="1")
    with socket.socket() as tcp:
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
        tcp.bind((str(PEER), 0))
        tcp.connect(("127.0.0.1", port))
        tcp.sendall(UP)
        await speaker.event(SessionUp)
        await speaker.begin(f"link.send(ip('{PEER}'), [bytes(4000)] * 10)")
        await eventually(lambda: speaker.events(SessionDown) or not tcp.send(KEEPALIVE))
    assert (
        "send hold timer expired (8/0): the peer read nothing for 6 s"
        in speaker.events(SessionDown)[0].reason.text
    )


@pytest.mark.slow
async def test_steps_of_the_wall_clock_neither_expire_a_peer_nor_stop_keepalives(speaker, listener):
    if not (libraries := glob.glob("/usr/lib/*/faketime/libfaketime.so.1")):
        pytest.skip("needs libfaketime")
    offset = speaker.directory / "offset"
    offset.write_text("+0")
    faked = {"FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_NO_CACHE": "1", "DONT_FAKE_MONOTONIC": "1"}
    speaker.start(neighbor(listener.port, "hold-time 4;"), LD_PRELOAD=libraries[0], **faked)
    peer = await listener.accept()
    await speaker.event(SessionUp)
    for step in "+1d", "-1d":
        offset.write_text(step)
        wanted = len(peer.bodies(MessageType.KEEPALIVE)) + 2
        await eventually(lambda n=wanted: len(peer.bodies(MessageType.KEEPALIVE)) >= n or peer.closed)
    assert not peer.closed
    speaker.process.kill()  # An orderly stop sleeps, and Python's sleep fails under libfaketime 0.9.10.
