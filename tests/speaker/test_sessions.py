import asyncio
import os
import signal
from ipaddress import IPv4Address, ip_address

import pytest

from bgpsrte.engine.events import Neighbor, Neighbors, RefreshMarker, SessionDown, SessionUp, Updates
from bgpsrte.engine.reasons import ReasonCode
from bgpsrte.wire.encoder import encode_end_of_rib
from bgpsrte.wire.family import Family
from bgpsrte.wire.message import MARKER, MessageType, frame
from tests.speaker.harness import PEER, Speaker, neighbor
from tests.support.bgp_peer import BgpPeer, Listener, free_port, peer_open
from tests.support.waiting import eventually

pytestmark = pytest.mark.live

POLICY = Family.IPV4_SR_POLICY
POLICIES = frozenset({POLICY, Family.IPV6_SR_POLICY})
POLICY_BLOCK = "family { ipv4 sr-policy; ipv6 sr-policy; }"


def numbered(count, size=8):
    """Bodies that ExaBGP's own parser would refuse."""
    return [number.to_bytes(size) for number in range(1, count + 1)]


async def test_a_bare_neighbor_negotiates_every_headend_family(speaker, listener):
    speaker.start(neighbor(listener.port))
    peer = await listener.accept()
    session = (await speaker.event(SessionUp)).session
    assert peer.remote.families == session.negotiated.families == frozenset(Family)
    assert (session.peer, session.peer_id, session.route_refresh) == (PEER, IPv4Address("192.0.2.100"), True)
    assert session.local_address.is_loopback
    assert speaker.journal[1] == Neighbors((Neighbor(PEER, 65000, 65000, IPv4Address("192.0.2.1")),))
    assert speaker.stderr == "shutdown\n"
    assert (speaker.directory / "stdout").read_text() == ""


async def test_add_path_and_graceful_restart_cover_sr_policy(speaker, listener):
    speaker.start(
        neighbor(listener.port, POLICY_BLOCK + "capability { add-path receive; graceful-restart 90; }")
    )
    peer = await listener.accept(
        peer_open(add_path_send=POLICIES, restart_time=30, restart_families=POLICIES)
    )
    session = (await speaker.event(SessionUp)).session
    assert peer.remote.families == peer.remote.add_path_receive == peer.remote.restart_families == POLICIES
    assert (peer.remote.restart_time, peer.remote.enhanced_refresh) == (90, True)
    assert session.negotiated.add_path == POLICIES
    assert session.graceful_restart[:2] == (30, POLICIES)


async def test_updates_arrive_whole_and_in_order_however_tcp_splits_them(speaker, listener):
    speaker.start(neighbor(listener.port))
    peer = await listener.accept(peer_open(extended_message=True))
    bodies = [*numbered(20), bytes(65535 - 19), *numbered(30_000)]
    octets = b"".join(
        frame(MessageType.UPDATE, body) + frame(MessageType.KEEPALIVE, b"") * (n % 999 == 0)
        for n, body in enumerate(bodies)
    )
    for at in range(0, 700, 7):
        await peer.send_raw(octets[at : at + 7])
        await asyncio.sleep(0)
    await peer.send_raw(octets[700:])
    await eventually(lambda: len(speaker.bodies) >= len(bodies))
    assert speaker.bodies == bodies
    turns = [updates.bodies for updates in speaker.events(Updates)]
    assert max(map(len, turns)) > 100
    # One read of the pipe, and the rest of a record: one read of the socket and the rest of a message.
    assert max(sum(19 + len(body) for body in turn) for turn in turns) <= 2**18 + 2 * 2**16


@pytest.mark.parametrize(
    ("message", "error"),
    [
        (bytes(16) + b"\0\x17\2" + bytes(4), (1, 1)),
        (MARKER + b"\0\x16\2" + bytes(3), (1, 2)),
        (MARKER + b"\x10\x01\2", (1, 2)),
        (MARKER + b"\0\x13\x09", (1, 3)),
    ],
    ids=["marker", "short", "long", "type"],
)
async def test_a_bad_header_is_notified_after_the_updates_before_it(speaker, listener, message, error):
    speaker.start(neighbor(listener.port))
    peer = await listener.accept()
    await peer.send_raw(frame(MessageType.UPDATE, b"good") + message)
    assert (await speaker.event(SessionDown)).reason.code is ReasonCode.NOTIFICATION
    assert speaker.bodies == [b"good"]
    assert tuple((await eventually(lambda: peer.bodies(MessageType.NOTIFICATION)))[0][:2]) == error


async def test_a_closed_connection_is_not_notified_and_is_reopened(speaker, listener):
    speaker.start(neighbor(listener.port))
    await (await listener.accept()).close()
    assert (await speaker.event(SessionDown)).reason.code is ReasonCode.CONNECTION_CLOSED
    await listener.accept()
    await speaker.event(SessionUp, 2)


async def test_a_notification_is_reported_as_printable_text(speaker, listener):
    speaker.start(neighbor(listener.port))
    peer = await listener.accept()
    await peer.send(b"\6\2\5bye\x1b\n", kind=MessageType.NOTIFICATION)
    down = await speaker.event(SessionDown)
    assert down.reason.code is ReasonCode.NOTIFICATION
    assert down.reason.text.isprintable()
    assert "administrative shutdown" in down.reason.text


async def test_a_reset_is_notified_even_with_graceful_restart(speaker, listener):
    speaker.start(neighbor(listener.port, "capability { graceful-restart; }"))
    peer = await listener.accept(peer_open(restart_time=30))
    await speaker.event(SessionUp)
    await speaker.do(f"link.reset(ip('{PEER}'), 'why')")
    assert await eventually(lambda: peer.bodies(MessageType.NOTIFICATION)) == [b"\6\4\3why"]
    assert (await speaker.event(SessionDown)).reason.code is ReasonCode.NOTIFICATION


async def test_refresh_markers_keep_their_place_and_unknown_subtypes_are_ignored(speaker, listener):
    speaker.start(neighbor(listener.port))
    peer = await listener.accept(peer_open(enhanced_refresh=True))
    await peer.send_refresh(POLICY, 1)
    await peer.send_refresh(POLICY, 9)
    await peer.send(b"body")
    await peer.send_refresh(POLICY, 2)
    await speaker.event(RefreshMarker, 2)
    assert speaker.journal[-3:] == [
        RefreshMarker(PEER, POLICY, True),
        Updates(PEER, [b"body"]),
        RefreshMarker(PEER, POLICY, False),
    ]


@pytest.mark.slow
async def test_a_stalled_plugin_slows_the_peer_and_loses_nothing(speaker, listener):
    speaker.start(neighbor(listener.port, "hold-time 3;"))
    peer = await listener.accept()
    await speaker.event(SessionUp)
    await speaker.begin("block()")
    await eventually(lambda: "blocked" in speaker.journal)
    bodies, enough = [], asyncio.Event()

    async def flood():
        # A little at a time: making it all at once can keep this loop from its keepalives for the hold time.
        while not enough.is_set():
            bodies.append((len(bodies) + 1).to_bytes(4000))
            await peer.send(bodies[-1])
            await asyncio.sleep(0)

    sending = asyncio.create_task(flood())
    stalled_at = None
    while stalled_at != len(bodies):  # Until nothing more went out for longer than the hold time.
        stalled_at, wanted = len(bodies), len(peer.bodies(MessageType.KEEPALIVE)) + 5
        await eventually(
            lambda wanted=wanted: len(peer.bodies(MessageType.KEEPALIVE)) >= wanted or peer.closed
        )
    assert not (sending.done() or peer.closed)
    enough.set()
    speaker.release()
    await sending
    await eventually(lambda: asyncio.to_thread(lambda: len(speaker.bodies) == len(bodies)))
    assert speaker.bodies == bodies
    assert not speaker.events(SessionDown)


@pytest.mark.slow
async def test_a_pause_of_the_launcher_does_not_expire_a_peer_whose_keepalives_wait(speaker, listener):
    speaker.start(neighbor(listener.port, "hold-time 3;"))
    peer = await listener.accept()
    await speaker.event(SessionUp)
    speaker.process.send_signal(signal.SIGSTOP)
    await asyncio.sleep(4)  # The pause is the input.
    speaker.process.send_signal(signal.SIGCONT)
    wanted = len(peer.bodies(MessageType.KEEPALIVE)) + 2
    await eventually(lambda: len(peer.bodies(MessageType.KEEPALIVE)) >= wanted or peer.closed)
    assert not peer.closed


@pytest.mark.slow
async def test_a_silent_peer_still_expires(speaker, listener):
    speaker.start(neighbor(listener.port, "hold-time 3;"))
    (await listener.accept()).fall_silent()
    assert "hold timer expired" in (await speaker.event(SessionDown)).reason.text


async def test_a_new_plugin_relearns_by_refresh_and_learns_when_that_ends(speaker, listener):
    speaker.start(neighbor(listener.port, "family { ipv4 sr-policy; }"))
    peer = await listener.accept(peer_open(enhanced_refresh=True))
    await speaker.event(SessionUp)
    os.kill(speaker.plugin_pid, signal.SIGKILL)
    assert await eventually(lambda: peer.bodies(MessageType.ROUTE_REFRESH)) == [bytes([0, 1, 0, 73])]
    await peer.send(encode_end_of_rib(POLICY))
    await peer.send_refresh(POLICY, 1)
    await peer.send(b"again")
    await peer.send_refresh(POLICY, 2)
    await eventually(lambda: len(speaker.events(RefreshMarker)) == 2)
    assert speaker.bodies == [b"again"]
    assert [marker.end_of_rib for marker in speaker.events(RefreshMarker)] == [False, True]
    assert len(speaker.events(SessionUp)) == len(speaker.events(Neighbors)) == 2
    assert not peer.closed


async def test_a_new_plugin_resets_a_peer_without_route_refresh(speaker, listener):
    speaker.start(neighbor(listener.port))
    peer = await listener.accept(peer_open(route_refresh=False))
    await speaker.event(SessionUp)
    os.kill(speaker.plugin_pid, signal.SIGKILL)
    assert await eventually(lambda: peer.bodies(MessageType.NOTIFICATION)) == [b"\6\4"]
    await (await listener.accept()).send(b"again")
    assert await eventually(lambda: speaker.bodies) == [b"again"]


async def test_exabgp_settings_make_it_listen_and_a_range_admits_a_peer(speaker):
    port = free_port()
    conf = neighbor(port, "passive;", peer="127.0.0.0/24")
    speaker.start(conf, exabgp_tcp_bind="127.0.0.1", exabgp_tcp_port=str(port))
    async with await BgpPeer.connect("127.0.0.1", port, source="127.0.0.9") as peer:
        await peer.send(b"body")
        assert await speaker.event(Updates) == Updates(ip_address("127.0.0.9"), [b"body"])


async def test_ebgp_runs_over_ipv6(speaker):
    try:
        listener = await Listener.start("::1")
    except OSError:
        pytest.skip("no IPv6 on loopback")
    async with listener:
        speaker.start(neighbor(listener.port, peer="::1", local="::1", peer_as=4200000000))
        await listener.accept(peer_open(asn=4200000000))
        session = (await speaker.event(SessionUp)).session
    assert (str(session.peer), session.peer_as, session.negotiated.external) == ("::1", 4200000000, True)


async def test_a_flooding_peer_does_not_starve_another(speaker, listener):
    async with await Listener.start("127.0.0.3") as second:
        speaker.start(neighbor(listener.port) + neighbor(second.port, peer="127.0.0.3"))
        peers = [await listener.accept(), await second.accept()]
        await speaker.event(SessionUp, 2)
        await speaker.begin("block()")
        await eventually(lambda: "blocked" in speaker.journal)
        sending = asyncio.gather(*(peer.send(*numbered(4000, size=4000)) for peer in peers))
        await asyncio.sleep(0)
        speaker.release()
        await sending
        await eventually(lambda: len(speaker.bodies) == 8000)
    order = [updates.peer for updates in speaker.events(Updates) for _ in updates.bodies]
    assert len(set(order[1000:2000])) == 2


async def test_two_speakers_that_both_connect_and_listen_meet_with_md5(speaker, tmp_path_factory):
    other, port = Speaker(tmp_path_factory.mktemp("other")), free_port()
    extra = f'listen {port}; md5-password "secret";'
    speaker.start(neighbor(port, extra))
    other.start(neighbor(port, extra, peer="127.0.0.1", local=PEER).replace("192.0.2.1", "192.0.2.2"))
    try:
        await eventually(lambda: speaker.events(SessionUp) or speaker.process.poll())
        if "MD5" in speaker.stderr:
            pytest.skip("no TCP MD5 in this kernel")
        route = "routes: {prefix: 10.0.0.0/8, next-hop: '2001:db8::1'}"
        await other.do(f"announce('f', {route!r})")
        await eventually(lambda: any(ip_address("2001:db8::1").packed in body for body in speaker.bodies))
    finally:
        other.stop()
