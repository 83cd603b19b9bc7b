"""What the kernel keeps when a session restarts, refreshes or is reconfigured."""

import signal

import pytest

from bgpsrte.wire.family import Family
from tests.support.plain import KEPT, NEW, STALE, coloured, load, steered
from tests.support.router import installed, ours, passive
from tests.support.seen import comes_to, established
from tests.support.yang import found

pytestmark = pytest.mark.live


@pytest.fixture
def graceful(router):
    def build(restart_time, **more):
        built = router(exabgp_conf=passive(more="capability { graceful-restart 120; }"), **more)
        every = frozenset(Family)
        built.peer = built.speaker(restart_time=restart_time, restart_families=every, forwarding_kept=every)
        return built

    return build


def test_a_gracefully_restarting_peers_paths_stay_until_its_end_of_rib(graceful):
    with graceful(restart_time=600) as running:
        load(running)
        before = ours(running.node, "route")
        running.peer.hang_up()
        comes_to(established, running.daemon, set())
        assert found(running.daemon.state(), "candidate-path/status/stale") == [True]
        running.peer.forget(coloured(STALE))
        running.peer.connect().repeat()
        running.peer.settle()
        assert ours(running.node, "route") == before
        running.peer.end_of_rib()
        running.comes_to(steered(KEPT))
        assert ours(running.node, "route") == before[:1]


def test_stale_paths_go_when_the_peer_does_not_finish_or_return_in_time(graceful):
    with graceful(restart_time=2, config="headend: {bgp: {stale-time: 1}}") as running:
        load(running)
        running.peer.forget(coloured(STALE))
        running.peer.connect().repeat()
        running.comes_to(steered(KEPT))
        running.peer.hang_up()
        running.comes_to({})
        assert running.daemon.log.count("stale ipv4-unicast paths removed: their timer ran out") == 2


def test_an_enhanced_refresh_sweeps_at_its_end_and_a_lost_session_at_once(router):
    with router() as running:
        load(running)
        running.peer.forget(coloured(STALE))
        running.peer.begin_refresh()
        running.peer.settle()
        assert installed(running.node) == steered(KEPT, STALE)
        running.peer.end_refresh()
        running.comes_to(steered(KEPT))
        running.peer.hang_up()
        running.comes_to({})


def test_an_exabgp_reload_keeps_an_unchanged_sessions_routes(router):
    with router() as running:
        load(running)
        before = ours(running.node, "route")
        running.daemon.exabgp_conf.write_text(passive() + passive("127.0.0.3"))
        for each in signal.SIGHUP, signal.SIGUSR1:  # As the systemd unit reloads.
            running.daemon.process.send_signal(each)
        running.speaker("127.0.0.3").connect().announce(coloured(NEW))
        running.comes_to(steered(KEPT, STALE, NEW))
        assert ours(running.node, "route")[:2] == before

        running.daemon.exabgp_conf.write_text(passive())
        running.daemon.process.send_signal(signal.SIGUSR1)
        running.comes_to(steered(KEPT, STALE))
        assert not running.peer.disconnected
